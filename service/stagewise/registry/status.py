"""The blinded status. It is built from pooled data and the count of stages, never from a result."""

import numpy as np

from stagewise import stats
from stagewise.registry.access import OpenTrial
from stagewise.registry.tables import now
from stagewise.registry.trials import stages_recorded
from stagewise.registry.versions import cohort_of, present, stored_patients
from stagewise.schemas.calendar import tick
from stagewise.schemas.patients import Cohort
from stagewise.schemas.trials import StaleFollowUp, Status
from stagewise.stats.stays import count_events, stays_of


def trial_status(trial: OpenTrial) -> Status:
    cohort, test = cohort_of(trial, present(stored_patients(trial))), trial.design.test
    known = stats.cut(cohort.histories, np.inf, test.unknown_state).histories
    events = count_events(stays_of(known, test.model, test.hits), len(test.model.endpoints))
    return Status(
        patients=len(cohort.ids),
        patients_without_arm=len(cohort.without_arm),
        events=dict(zip(test.model.endpoints, events.tolist(), strict=True)),
        stages_recorded=stages_recorded(trial),
        stages_planned=trial.design.sequential.stages,
        stale_follow_up=_stale_follow_up(cohort, test.model, trial.settings.stale_after_days),
    )


def _stale_follow_up(cohort: Cohort, model: stats.Model, days: float) -> StaleFollowUp:
    if not cohort.ids:
        return StaleFollowUp(as_of=None, after_days=days, patients=0, ids=[])
    last_seen = cohort.histories.entry + cohort.histories.end
    latest = tick(now().date()) if cohort.calendar.clock == "dates" else float(last_seen.max())
    ongoing = ~np.isin(cohort.histories.last_state, list(model.absorbing))
    stale = np.flatnonzero(ongoing & (last_seen < latest - cohort.calendar.ticks_in(days)))
    longest = stale[np.argsort(last_seen[stale], kind="stable")][:100]
    return StaleFollowUp(
        as_of=cohort.calendar.moment(latest),
        after_days=days,
        patients=len(stale),
        ids=[cohort.ids[i] for i in longest],
    )
