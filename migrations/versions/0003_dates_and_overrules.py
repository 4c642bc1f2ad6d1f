"""Date runs, calibrations and checks for drift, and keep sweeps and what a person has overruled."""

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

_NUMBERS = {
    "runs": ("start_unix_s", "end_unix_s", "rotation_rad", "centre_i", "centre_q"),
    "calibrations": ("start_unix_s", "end_unix_s", "scale_error", "stock_r"),
    "drifts": ("start_unix_s", "end_unix_s"),
}


def upgrade() -> None:
    for table, names in _NUMBERS.items():
        for name in names:
            op.add_column(table, sa.Column(name, sa.Double(), nullable=True))
    for table, name in (("runs", "earlier"), ("runs", "left_out"), ("outcomes", "earlier")):
        op.add_column(table, sa.Column(name, sa.Boolean(), nullable=False, server_default=sa.false()))
    op.add_column("runs", sa.Column("loop", sa.JSON(), nullable=True))
    op.add_column("calibrations", sa.Column("estimator", sa.Text(), nullable=False, server_default="venom"))

    op.create_table(
        "overrules",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column("action", sa.String(length=16), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("calibration_id", sa.Integer(), nullable=True),
        sa.Column("outcome_id", sa.Integer(), nullable=True),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        *(
            sa.ForeignKeyConstraint([f"{name}_id"], [f"{name}s.id"], name=op.f(f"fk_overrules_{name}_id"))
            for name in ("cooldown", "resonator", "calibration", "outcome")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_overrules")),
    )
    op.create_index(op.f("ix_overrules_resonator_id"), "overrules", ["resonator_id"])
