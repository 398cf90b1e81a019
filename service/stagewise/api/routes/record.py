"""The record for an inspector."""

from stagewise.api.calls import Called
from stagewise.api.guard import guarded_router, operation
from stagewise.api.parameters import PAGE, Cursor, Limit, TrialId
from stagewise.registry import audit
from stagewise.schemas.common import Page
from stagewise.schemas.keys import UNBLINDED
from stagewise.schemas.trials import AuditEntry

router = guarded_router("/trials/{trial_id}", "Record")


@router.get("/audit", **operation(UNBLINDED))
def read_audit(
    trial_id: TrialId, call: Called, cursor: Cursor = None, limit: Limit = PAGE
) -> Page[AuditEntry]:
    """Who changed what, when and why, and who read unblinded data; oldest first. It cannot be edited."""
    with call.read_unblinded(trial_id, "audit.read") as trial:
        return audit.list_entries(trial.session, trial_id, cursor, limit)
