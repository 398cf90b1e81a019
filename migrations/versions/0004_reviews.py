"""Reviews."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "reviews",
        sa.Column("trial_id", sa.Text, nullable=False),
        sa.Column("number", sa.Integer, nullable=False, autoincrement=False),
        sa.Column("after_stage", sa.Integer, nullable=False),
        sa.Column("content", sa.Text, nullable=False),
        sa.Column("software_version", sa.Text, nullable=False),
        sa.Column("data_hash", sa.Text, nullable=False),
        sa.Column("audit_number", sa.Integer, nullable=False),
        sa.PrimaryKeyConstraint("trial_id", "number"),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"]),
        sa.ForeignKeyConstraint(
            ["trial_id", "audit_number"], ["audit_entries.chain", "audit_entries.number"]
        ),
    )
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            "CREATE TRIGGER reviews_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON reviews "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
        )
        return
    refuse = "BEGIN SELECT RAISE(ABORT, 'reviews is append-only'); END"
    for change in ("update", "delete"):
        op.execute(f"CREATE TRIGGER reviews_no_{change} BEFORE {change} ON reviews {refuse}")
    # SQLite's REPLACE deletes without firing the delete trigger.
    op.execute(
        "CREATE TRIGGER reviews_no_replace BEFORE INSERT ON reviews WHEN EXISTS "
        f"(SELECT 1 FROM reviews WHERE trial_id = NEW.trial_id AND number = NEW.number) {refuse}"
    )
