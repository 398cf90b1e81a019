"""The registry."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def text(name: str, nullable: bool = False) -> sa.Column[str]:
    return sa.Column(name, sa.Text, nullable=nullable)


def integer(name: str) -> sa.Column[int]:
    return sa.Column(name, sa.Integer, nullable=False, autoincrement=False)


def evidence(table: str, key: list[sa.Column[Any]], *columns: sa.Column[Any]) -> None:
    op.create_table(
        table,
        text("trial_id"),
        *key,
        *columns,
        integer("audit_number"),
        sa.PrimaryKeyConstraint("trial_id", *(column.name for column in key)),
        sa.ForeignKeyConstraint(["trial_id"], ["trials.id"]),
        sa.ForeignKeyConstraint(
            ["trial_id", "audit_number"], ["audit_entries.chain", "audit_entries.number"]
        ),
    )
    append_only(table)


def append_only(table: str) -> None:
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            f"CREATE TRIGGER {table}_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON {table} "
            "FOR EACH STATEMENT EXECUTE FUNCTION refuse_change()"
        )
        return
    refuse = f"BEGIN SELECT RAISE(ABORT, '{table} is append-only'); END"
    for change in ("update", "delete"):
        op.execute(f"CREATE TRIGGER {table}_no_{change} BEFORE {change} ON {table} {refuse}")
    # SQLite's REPLACE deletes without firing the delete trigger.
    key = sa.inspect(op.get_bind()).get_pk_constraint(table)["constrained_columns"]
    same = " AND ".join(f"{column} = NEW.{column}" for column in key)
    op.execute(
        f"CREATE TRIGGER {table}_no_replace BEFORE INSERT ON {table} "
        f"WHEN EXISTS (SELECT 1 FROM {table} WHERE {same}) {refuse}"
    )


def upgrade() -> None:
    if op.get_bind().dialect.name == "postgresql":
        op.execute(
            "CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN RAISE EXCEPTION USING MESSAGE = TG_TABLE_NAME || ' is append-only'; END $$"
        )
    op.create_table(
        "api_keys",
        *map(text, ("id", "name", "role", "secret_hash", "created_at")),
        *(text(name, nullable=True) for name in ("trials", "expires", "revoked_at")),
        sa.PrimaryKeyConstraint("id"),
        sa.UniqueConstraint("secret_hash"),
    )
    op.create_table(
        "trials",
        text("id"),
        text("created_at"),
        text("clock", nullable=True),
        integer("patient_count"),
        integer("scheduled"),
        text("blocked", nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "audit_entries",
        text("chain"),
        integer("number"),
        *map(text, ("recorded_at", "author_id", "author_name", "author_role", "action")),
        text("reason", nullable=True),
        *map(text, ("details", "rows_hash", "previous_hash", "hash")),
        sa.PrimaryKeyConstraint("chain", "number"),
    )
    append_only("audit_entries")
    evidence("protocols", [integer("version")], text("content"))
    evidence("patient_versions", [text("patient_id"), integer("version")], text("content", nullable=True))
    evidence("allocations", [text("patient_id"), integer("version")], text("arm"))
    evidence(
        "stages",
        [integer("number")],
        text("result"),
        text("accept_sparse", nullable=True),
        text("software_version"),
        text("data_hash"),
    )
    evidence("assessments", [integer("number")], integer("after_stage"), text("content"))
    evidence(
        "adaptations",
        [integer("number")],
        integer("after_stage"),
        text("plan", nullable=True),
        integer("go_on"),
        sa.Column("assessment", sa.Integer),
    )
    op.create_table(
        "simulations",
        *map(text, ("id", "key_id", "created_at", "status", "request", "software_version")),
        integer("chunks"),
        text("result", nullable=True),
        text("error", nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("ix_simulations_key_id", "simulations", ["key_id"])
    op.create_index("ix_simulations_status", "simulations", ["status"])
    op.create_table(
        "simulation_chunks",
        text("simulation_id"),
        integer("number"),
        text("tally"),
        sa.PrimaryKeyConstraint("simulation_id", "number"),
        sa.ForeignKeyConstraint(["simulation_id"], ["simulations.id"]),
    )
    op.create_table("workers", text("id"), text("seen_at"), sa.PrimaryKeyConstraint("id"))
    evidence(
        "recommendations",
        [integer("number")],
        integer("after_stage"),
        text("recommendation"),
        text("message", nullable=True),
        text("plan", nullable=True),
    )
    op.create_table(
        "answers",
        *map(text, ("key_id", "name_hash", "created_at", "request_hash", "nonce", "answer")),
        sa.PrimaryKeyConstraint("key_id", "name_hash"),
    )
    op.create_index("ix_answers_created_at", "answers", ["created_at"])
    op.create_table(
        "webhooks",
        *map(text, ("id", "created_at", "request", "secret")),
        text("revoked_at", nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_table(
        "deliveries",
        *map(text, ("id", "webhook_id", "created_at", "payload", "status")),
        integer("attempts"),
        text("due_at", nullable=True),
        text("last_error", nullable=True),
        sa.PrimaryKeyConstraint("id"),
        sa.ForeignKeyConstraint(["webhook_id"], ["webhooks.id"]),
    )
    op.create_index("ix_deliveries_webhook_id", "deliveries", ["webhook_id"])
    op.create_index("ix_deliveries_due_at", "deliveries", ["due_at"])
