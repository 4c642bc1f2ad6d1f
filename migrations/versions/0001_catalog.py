"""Create the catalog."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "arrays",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("name", sa.String(length=100), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_arrays")),
        sa.UniqueConstraint("name", name=op.f("uq_arrays_name")),
    )
    op.create_table(
        "cooldowns",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("array_id", sa.Integer(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["array_id"], ["arrays.id"], name=op.f("fk_cooldowns_array_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_cooldowns")),
        sa.UniqueConstraint("array_id", "number", name=op.f("uq_cooldowns_array_id_number")),
    )
    op.create_table(
        "feedlines",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("array_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.String(length=100), nullable=False),
        sa.ForeignKeyConstraint(["array_id"], ["arrays.id"], name=op.f("fk_feedlines_array_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_feedlines")),
        sa.UniqueConstraint("array_id", "name", name=op.f("uq_feedlines_array_id_name")),
    )
    op.create_table(
        "resonators",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("array_id", sa.Integer(), nullable=False),
        sa.Column("name", sa.String(length=100), nullable=False),
        sa.Column("feedline_id", sa.Integer(), nullable=True),
        sa.Column("pixel_x", sa.Double(), nullable=True),
        sa.Column("pixel_y", sa.Double(), nullable=True),
        sa.Column("beam_flag", sa.Integer(), nullable=True),
        sa.Column("masked", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["array_id"], ["arrays.id"], name=op.f("fk_resonators_array_id")),
        sa.ForeignKeyConstraint(["feedline_id"], ["feedlines.id"], name=op.f("fk_resonators_feedline_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_resonators")),
        sa.UniqueConstraint("array_id", "name", name=op.f("uq_resonators_array_id_name")),
    )
    op.create_table(
        "runs",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column(
            "kind", sa.Enum("pulses", "noise", name="kind", native_enum=False, length=16), nullable=False
        ),
        sa.Column("checksum", sa.String(length=64), nullable=False),
        sa.Column("traces_checksum", sa.String(length=64), nullable=False),
        sa.Column("path", sa.String(length=200), nullable=False),
        sa.Column("first_record", sa.BigInteger(), nullable=False),
        sa.Column("records", sa.Integer(), nullable=False),
        sa.Column("samples", sa.Integer(), nullable=False),
        sa.Column("signals", sa.Integer(), nullable=False),
        sa.Column("sample_rate_hz", sa.Double(), nullable=False),
        sa.Column("trigger_index", sa.Integer(), nullable=True),
        sa.Column("lines_ev", sa.JSON(), nullable=False),
        sa.Column(
            "labels",
            sa.Enum("given", "inferred", "unresolved", "none", name="labels", native_enum=False, length=16),
            nullable=False,
        ),
        sa.Column("labels_detail", sa.Text(), nullable=False),
        sa.Column("source", sa.Text(), nullable=False),
        sa.Column("source_format", sa.String(length=40), nullable=False),
        sa.Column("listed_as", sa.String(length=100), nullable=False),
        sa.Column("ingested_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("superseded", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_runs_cooldown_id")),
        sa.ForeignKeyConstraint(["resonator_id"], ["resonators.id"], name=op.f("fk_runs_resonator_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_runs")),
        sa.UniqueConstraint(
            "cooldown_id", "resonator_id", "checksum", name=op.f("uq_runs_cooldown_id_resonator_id_checksum")
        ),
    )
    op.create_index(op.f("ix_runs_resonator_id"), "runs", ["resonator_id"], unique=False)
    op.create_table(
        "tones",
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column("frequency_hz", sa.Double(), nullable=False),
        sa.Column("attenuation_db", sa.Double(), nullable=True),
        sa.Column("channel", sa.Integer(), nullable=True),
        sa.Column("listed_as", sa.String(length=100), nullable=True),
        sa.Column(
            "identity",
            sa.Enum(
                "named",
                "matched",
                "ambiguous",
                "overridden",
                "new",
                name="identity",
                native_enum=False,
                length=16,
            ),
            nullable=False,
        ),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_tones_cooldown_id")),
        sa.ForeignKeyConstraint(["resonator_id"], ["resonators.id"], name=op.f("fk_tones_resonator_id")),
        sa.PrimaryKeyConstraint("cooldown_id", "resonator_id", name=op.f("pk_tones")),
    )
    op.create_index(op.f("ix_tones_resonator_id"), "tones", ["resonator_id"], unique=False)
