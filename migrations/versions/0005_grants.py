"""Grants, and the sign-ins through the provider that have been used."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    required = ("id", "issuer", "subject", "name", "role", "created_at")
    op.create_table(
        "grants",
        *(sa.Column(name, sa.Text, nullable=False) for name in required),
        *(sa.Column(name, sa.Text) for name in ("trials", "expires", "revoked_at")),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("ix_grants_subject", "grants", ["subject"])
    op.create_table(
        "spent_sign_ins",
        sa.Column("state", sa.Text, primary_key=True),
        sa.Column("spent_at", sa.Text, nullable=False),
    )
