"""The scheduled look. It asks what is due and not done, so a lost or repeated run is harmless."""

import logging
from collections.abc import Callable
from typing import Any, Literal

from sqlalchemy import select

from stagewise.errors import Refusal
from stagewise.registry import audit, interim
from stagewise.registry.access import OpenTrial, open_trial
from stagewise.registry.database import DATABASE_AWAY, Database
from stagewise.registry.keys import SYSTEM
from stagewise.registry.looks import next_number, timing
from stagewise.registry.plans import is_stopped, plan_in_force, released_plan
from stagewise.registry.stages import record_stage, recorded_stages
from stagewise.registry.tables import AssessmentRow, StageRow, TrialRow, now
from stagewise.registry.versions import cohort_of, present, stored_patients
from stagewise.registry.webhooks import announce
from stagewise.schemas.calendar import Calendar
from stagewise.schemas.interim import TrialRecalculationRequest
from stagewise.schemas.status import Blocked
from stagewise.schemas.trials import StageRequest
from stagewise.settings import Settings

log = logging.getLogger(__name__)

Outcome = Literal["recorded", "not_due", "awaiting_recommendation", "finished", "blocked", "failed"]


def scheduled_trials(database: Database) -> dict[str, str]:
    """Each with a mark that stays the same for as long as the job's answer would."""
    found = {}
    with database.reading() as session:
        for row in session.scalars(
            select(TrialRow).where(TrialRow.scheduled == 1).order_by(TrialRow.created_at)
        ).all():
            found[row.id] = f"{audit.head(session, row.id)[0]}-{now().date()}"
    return found


def run_look(database: Database, settings: Settings, trial_id: str) -> Outcome:
    """One trial's fault stays its own. Only a database that is away raises."""

    def change(work: Callable[[OpenTrial], Any]) -> Any:
        with database.writing() as session:
            return work(open_trial(session, settings, SYSTEM, trial_id, write=True))

    try:
        try:
            # First without the lock, which would hold up the EDC for nothing.
            with database.reading() as session:
                due = _due(open_trial(session, settings, SYSTEM, trial_id, write=False))
            outcome: Outcome = due if isinstance(due, str) else change(_record)
            change(_unblock)
        except Refusal as refusal:
            blocked, outcome = Blocked(code=refusal.code, message=refusal.message), "blocked"
            change(lambda trial: _block(trial, blocked))
        change(_assess)
    except DATABASE_AWAY:
        raise
    except Exception:
        log.exception("look failed", extra={"fields": {"trial": trial_id}})
        return "failed"
    if outcome == "recorded":
        log.info("look recorded", extra={"fields": {"trial": trial_id}})
    return outcome


def _due(trial: OpenTrial) -> Outcome | StageRequest:
    (number, awaits), plan = next_number(trial), plan_in_force(trial)
    if number is None or plan is None or not trial.row.scheduled:
        return "finished"
    if awaits:
        return "awaiting_recommendation"
    found = timing(trial, plan, number, cohort_of(trial, present(stored_patients(trial))))
    if found.state != "due" or found.cutoff is None:
        return "not_due"
    calendar = Calendar(trial.clock or "dates", trial.protocol.design.time_unit)
    return StageRequest(number=number, cutoff=calendar.moment(found.cutoff))


def _record(trial: OpenTrial) -> Outcome:
    """Asks again under the lock, since another replica may have been first."""
    if isinstance(due := _due(trial), str):
        return due
    record_stage(trial, due)
    return "recorded"


def _unblock(trial: OpenTrial) -> None:
    """To lift a block under a plan that has not been released would reveal that the plan was changed."""
    if plan_in_force(trial) == released_plan(trial):
        trial.row.blocked = None


def _block(trial: OpenTrial, blocked: Blocked) -> None:
    number, awaits = next_number(trial)
    if awaits or number is None:
        return
    # To show the block would reveal a plan that has not been released, or that a bound was crossed.
    is_public = plan_in_force(trial) == released_plan(trial) and not is_stopped(trial, recorded_stages(trial))
    shown = trial.row.blocked and Blocked.model_validate_json(trial.row.blocked).code
    if is_public:
        trial.row.blocked = blocked.model_dump_json()
    else:
        _unblock(trial)
    details = {"number": number, "code": blocked.code}
    if audit.last_details(trial.session, trial.id, "look.blocked") != details:
        trial.log("look.blocked", reason=blocked.message, details=details)
    if is_public and blocked.code != shown:
        announce(trial, "look.blocked", stage=number)


def _assess(trial: OpenTrial) -> None:
    """For the committee, after each interim stage that the job recorded. It never adapts the trial."""
    stages = trial.signed(StageRow)
    if (
        not stages
        or stages[-1][1].author_id != SYSTEM.author.id
        or len(stages) == trial.design.sequential.stages
    ):
        return
    done = trial.signed(AssessmentRow, AssessmentRow.after_stage == len(stages))
    if any(entry.author_id == SYSTEM.author.id for _, entry in done):
        return
    planned, estimated = (
        TrialRecalculationRequest.model_validate({"assumptions": a}) for a in ("planned", "estimated")
    )
    wanted = [(planned, False)] * bool(trial.protocol.assumptions) + [(estimated, False)]
    for request, by_rule in wanted + [(estimated, True)] * bool(trial.protocol.rule):
        try:
            if by_rule:
                interim.store_recalculation(trial, interim.trial_recalculation(trial, request))
            else:
                power = interim.trial_conditional_power(trial, request)
                interim.store_assessment(trial, len(stages), conditional_power=power.model_dump(mode="json"))
        except Refusal as refusal:
            interim.store_assessment(trial, len(stages), problem=refusal.message)
