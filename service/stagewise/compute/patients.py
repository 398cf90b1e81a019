"""The checks that turn patients into histories."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import compress

import numpy as np

from stagewise import stats
from stagewise.compute.cautions import caution, cautions_about
from stagewise.compute.strata import plain, spelling_warnings, undeclared_stratum
from stagewise.errors import Fault, InvalidInput, escape, invalid, within
from stagewise.schemas.calendar import Calendar, Clock, TimeUnit, clock_of, tick
from stagewise.schemas.common import Caution
from stagewise.schemas.patients import Patient
from stagewise.settings import Limits
from stagewise.warning_codes import WarningCode

_MESSAGES: dict[WarningCode, str] = {
    "contact_after_final_state": "The last contact is after a final state such as death; follow-up ends there",
    "ambiguous_order": "Transitions at one time fit the model in several orders; the states' order was used",
    "no_follow_up": "There is no follow-up after entry",
    "future_date": "A date lies in the future",
    "long_follow_up": "Follow-up is longer than 100 years; check the dates and the unit",
    "starts_in_final_state": "The initial state is final, so there is no time at risk",
    "missing_stratum": "Others have a stratum and these have none; they form a stratum of their own",
    "cut_without_entry": "These have no entry time, so the cut-off was applied to their time on study, as if all had "
    "entered at time 0. For a cut on the calendar, give each `entry`",
}
_FAR_DAYS = 366


@dataclass(frozen=True)
class Cohort:
    """Checked patients. A patient without an arm is counted in the first, which pooled figures ignore."""

    ids: list[str]
    histories: stats.Histories
    calendar: Calendar
    without_arm: list[int]
    doubts: dict[WarningCode, list[int]]  # The rows of each warning. The field's name is the release's.
    records: Sequence[stats.History] = ()  # What `histories` was gathered from.
    without_entry: Sequence[int] = ()

    def warnings(self, cutoff: float = np.inf, other_strata: Iterable[str] = ()) -> list[Caution]:
        """`other_strata` are those of the patients whom these are to join."""
        entered = self.histories.entry <= cutoff
        found = {code: [self.ids[i] for i in rows if entered[i]] for code, rows in self.doubts.items()}
        strata = (record.stratum for record in compress(self.records, entered))
        return (
            cautions_about(found, _MESSAGES)
            + spelling_warnings(strata, other_strata)
            + self._about_cut(cutoff)
        )

    def _about_cut(self, cutoff: float) -> list[Caution]:
        if np.isinf(cutoff) or not self.ids:
            return []
        found = cautions_about({"cut_without_entry": [self.ids[i] for i in self.without_entry]}, _MESSAGES)
        # Only the patients in the cut, since they are all that a recorded stage answers for.
        seen, moment = self.histories.last_seen[self.histories.entry <= cutoff], self.calendar.moment
        if not len(seen):
            where = f"before the first entry, {moment(float(self.histories.entry.min()))}"
        elif cutoff > seen.max() + self.calendar.ticks_in(_FAR_DAYS):
            where = f"over a year after the last follow-up, {moment(float(seen.max()))}"
        else:
            return found
        check = "the origin of the file's dates" if self.calendar.clock == "dates" else "the unit of time"
        message = f"The cut-off {moment(cutoff)} is {where}. Check it, and {check}."
        return [*found, caution("cutoff_outside_data", message)]

    def stale(self, model: stats.Model, as_of: float, days: float) -> list[str]:
        """Those lost to follow-up for over `days`, longest unseen first."""
        last_seen = self.histories.last_seen
        found = np.flatnonzero(self.histories.lost(model, as_of, self.calendar.ticks_in(days)))
        return [self.ids[i] for i in found[np.argsort(last_seen[found], kind="stable")]]


def check_count(count: int, limits: Limits, pointer: str = "/patients") -> None:
    if count > limits.max_patients:
        raise invalid(
            pointer, f"A trial or request holds at most {limits.max_patients} patients, not {count}."
        )


def to_cohort(
    patients: Sequence[Patient],
    test: stats.LogRank,
    unit: TimeUnit,
    limits: Limits,
    *,
    clock: Clock | None = None,
    need_arms: bool = True,
) -> Cohort:
    """Check every patient and report every fault. The first patient sets the clock unless it is given."""
    check_count(len(patients), limits)
    calendar = Calendar(clock or (_clock_used(patients[0]) if patients else "numbers"), unit)
    histories, seen = [], set()
    faults: list[Fault] = []
    warned: dict[WarningCode, list[int]] = defaultdict(list)
    stratified = any(patient.stratum for patient in patients)
    declared = {plain(name): name for name in test.strata}
    for i, patient in enumerate(patients):
        found = _field_faults(patient, test, calendar, limits, need_arms)
        if declared and plain(patient.stratum or "") not in declared:
            found.append(("/stratum", undeclared_stratum(patient.stratum, test.strata)))
        if patient.id in seen:
            found.append(("/id", "This id is repeated. Give each patient once, with all their transitions."))
        seen.add(patient.id)
        if not found:
            try:
                histories.append(history := _history(patient, test, declared))
            except InvalidInput as error:
                found = [(fault.pointer or "", fault.message) for fault in error.faults]
            else:
                for code in _warning_codes(patient, history, test.model, calendar, stratified):
                    warned[code].append(i)
        faults += [Fault(message, f"/patients/{i}{pointer}", patient.id) for pointer, message in found]
    if faults:
        raise InvalidInput(faults)
    return Cohort(
        ids=[patient.id for patient in patients],
        histories=stats.gather(histories, calendar.ticks),
        calendar=calendar,
        without_arm=[i for i, patient in enumerate(patients) if patient.arm is None],
        doubts=dict(warned),
        records=histories,
        without_entry=[i for i, patient in enumerate(patients) if patient.entry is None],
    )


def _clock_used(patient: Patient) -> Clock:
    if patient.entry is None and (patient.last_contact or any(t.date for t in patient.transitions)):
        return "dates"
    return clock_of(patient.entry)


def unknown_arm(arm: str, test: stats.LogRank) -> str:
    return f"'{arm}' is not an arm of the design. Use one of: {', '.join(test.arms)}."


def _field_faults(
    patient: Patient, test: stats.LogRank, calendar: Calendar, limits: Limits, need_arms: bool
) -> list[tuple[str, str]]:
    faults = []
    if patient.arm is None:
        if need_arms:
            faults.append(("/arm", f"The arm is missing. Give one of: {', '.join(test.arms)}."))
    elif patient.arm not in test.arms:
        faults.append(("/arm", unknown_arm(patient.arm, test)))
    if len(patient.transitions) > limits.max_transitions:
        return [*faults, ("/transitions", f"A patient has at most {limits.max_transitions} transitions.")]
    states = [(f"/transitions/{i}/to", t.to) for i, t in enumerate(patient.transitions)]
    for pointer, state in [("/initial_state", patient.initial_state), *states]:
        if state is not None and state not in test.model.states:
            faults.append((pointer, f"'{state}' is not a state. Use one of: {', '.join(test.model.states)}."))
    return faults + _time_faults(patient, calendar)


def _time_faults(patient: Patient, calendar: Calendar) -> list[tuple[str, str]]:
    dated = calendar.clock == "dates"
    usage = (
        "This trial uses dates: give `entry`, each transition's `date` and `last_contact` as YYYY-MM-DD."
        if dated
        else "This trial uses numbers: give `entry`, each transition's `time` and `follow_up` "
        f"in {calendar.unit}."
    )
    if clock_of(patient.entry) != calendar.clock:
        return [("/entry", usage)]
    faults = []
    moments: list[tuple[str, date | float | None]] = [
        ("/last_contact", patient.last_contact),
        ("/follow_up", patient.follow_up),
        ("/state_known_until", patient.state_known_until),
    ]
    for i, transition in enumerate(patient.transitions):
        moments += [(f"/transitions/{i}/date", transition.date), (f"/transitions/{i}/time", transition.time)]
        if transition.date is None and transition.time is None:
            faults.append((f"/transitions/{i}", f"The transition has no time. {usage}"))
    for pointer, moment in moments:
        if moment is None:
            continue
        if clock_of(moment) != calendar.clock:
            faults.append((pointer, usage))
        elif _since_entry(patient, moment) < 0:
            faults.append((pointer, f"{moment} is before the patient's entry. Correct one of the two."))
    return faults


def _since_entry(patient: Patient, moment: date | float | None) -> float:
    if isinstance(moment, date) and isinstance(patient.entry, date):
        return float((moment - patient.entry).days)
    return tick(moment or 0.0)


def known_earlier(
    cohort: Cohort, patients: Sequence[Patient], known_until: Mapping[str, date | float]
) -> stats.Histories:
    """The cohort's histories, with `state_known_until` set back for the patients whose ids are given."""
    rows, then = (
        {patient.id: row for row, patient in enumerate(patients)},
        cohort.histories.known_until.copy(),
    )
    for name, moment in known_until.items():
        pointer = f"/{escape(name)}"
        if name not in rows:
            raise invalid(pointer, "No patient has this id. Correct it, or remove it.")
        if clock_of(moment) != cohort.calendar.clock:
            raise invalid(pointer, f"This trial uses {cohort.calendar.clock}. Give this in the same way.")
        since_entry = _since_entry(patients[rows[name]], moment)
        if not 0 <= since_entry <= then[rows[name]]:
            raise invalid(
                pointer, "Give a moment from the patient's entry to the present `state_known_until`."
            )
        then[rows[name]] = since_entry
    return replace(cohort.histories, known_until=then)


def last_contact(patient: Patient) -> float:
    return _since_entry(patient, patient.last_contact or patient.follow_up)


def _history(patient: Patient, test: stats.LogRank, declared: Mapping[str, str]) -> stats.History:
    states = test.model.states
    initial = states.index(patient.initial_state) if patient.initial_state else 0
    moves = [(_since_entry(patient, t.date or t.time), states.index(t.to)) for t in patient.transitions]
    with within("/transitions"):
        path = stats.order_path(test.model, initial, moves)
    end = path.times[-1] if moves else 0.0
    if (path.targets[-1] if moves else initial) not in test.model.absorbing:
        end = max(end, last_contact(patient))
    known = patient.state_known_until
    return stats.History(
        arm=test.arms.index(patient.arm) if patient.arm else 0,
        path=path,
        end=end,
        entry=tick(patient.entry or 0.0),
        initial=initial,
        stratum=declared[plain(patient.stratum or "")] if declared else patient.stratum,
        known_until=np.inf if known is None else _since_entry(patient, known),
    )


def _warning_codes(
    patient: Patient, history: stats.History, model: stats.Model, calendar: Calendar, stratified: bool
) -> list[WarningCode]:
    checks: dict[WarningCode, bool] = {
        "contact_after_final_state": last_contact(patient) > history.end,
        "ambiguous_order": history.path.ambiguous,
        "no_follow_up": history.end == 0 and not history.path.times,
        # A day's grace, for sites east of here.
        "future_date": calendar.clock == "dates"
        and history.entry + history.end > date.today().toordinal() + 1,
        "long_follow_up": history.end > calendar.ticks_in(36_525),
        "starts_in_final_state": history.initial in model.absorbing,
        "missing_stratum": stratified and patient.stratum is None,
    }
    return [code for code, holds in checks.items() if holds]
