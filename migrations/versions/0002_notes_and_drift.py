"""Keep notes, rate curves and a flag's suspect run and picture, and let any job measure drift."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.add_column("calibrations", sa.Column("notes", sa.JSON(), nullable=False, server_default="[]"))
    op.add_column("calibrations", sa.Column("count_rate", sa.JSON(), nullable=True))
    op.add_column("outcomes", sa.Column("run", sa.Text(), nullable=True))
    op.add_column("outcomes", sa.Column("picture", sa.JSON(), nullable=True))

    op.add_column("drifts", sa.Column("cooldown_id", sa.Integer(), nullable=True))
    op.execute("UPDATE drifts SET cooldown_id = (SELECT cooldown_id FROM nights WHERE id = drifts.night_id)")
    with op.batch_alter_table("drifts") as drifts:
        drifts.alter_column("cooldown_id", existing_type=sa.Integer(), nullable=False)
        drifts.alter_column("night_id", existing_type=sa.Integer(), nullable=True)
        drifts.create_foreign_key(op.f("fk_drifts_cooldown_id"), "cooldowns", ["cooldown_id"], ["id"])
