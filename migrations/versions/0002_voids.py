"""Voided stages."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "voids",
        sa.Column("trial_id", sa.Text, nullable=False),
        sa.Column("recording", sa.Integer, nullable=False, autoincrement=False),
        sa.Column("stage", sa.Integer, nullable=False),
        sa.Column("audit_number", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("trial_id", "recording"),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"]),
        sa.ForeignKeyConstraint(
            ["trial_id", "audit_number"], ["audit_entries.chain", "audit_entries.number"]
        ),
    )
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            "CREATE TRIGGER voids_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON voids "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
        )
        return
    refuse = "BEGIN SELECT RAISE(ABORT, 'voids is append-only'); END"
    for change in ("update", "delete"):
        op.execute(f"CREATE TRIGGER voids_no_{change} BEFORE {change} ON voids {refuse}")
    # SQLite's REPLACE deletes without firing the delete trigger.
    op.execute(
        "CREATE TRIGGER voids_no_replace BEFORE INSERT ON voids WHEN EXISTS "
        f"(SELECT 1 FROM voids WHERE trial_id = NEW.trial_id AND recording = NEW.recording) {refuse}"
    )
