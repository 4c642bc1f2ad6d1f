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
        "exports",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("folder", sa.Text(), nullable=False),
        sa.Column("device", sa.Text(), nullable=False),
        sa.Column("checksum", sa.Text(), nullable=False),
        sa.Column("boards", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_exports_cooldown_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_exports")),
    )
    op.create_index(op.f("ix_exports_cooldown_id"), "exports", ["cooldown_id"], unique=False)
    op.create_table(
        "geometries",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_geometries_cooldown_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_geometries")),
        sa.UniqueConstraint("cooldown_id", "key", name=op.f("uq_geometries_cooldown_id_key")),
    )
    op.create_table(
        "jobs",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.String(length=16), nullable=False),
        sa.Column("state", sa.String(length=16), nullable=False),
        sa.Column("request", sa.Text(), nullable=False),
        sa.Column("recipe_name", sa.Text(), nullable=True),
        sa.Column("recipe", sa.JSON(), nullable=True),
        sa.Column("shared_backbone", sa.Boolean(), nullable=False),
        sa.Column("host", sa.Text(), nullable=False),
        sa.Column("pid", sa.Integer(), nullable=False),
        sa.Column("started_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("costs", sa.JSON(), nullable=True),
        sa.Column("mlflow_run_id", sa.Text(), nullable=True),
        sa.Column("published", sa.Boolean(), nullable=False),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_jobs_cooldown_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_jobs")),
    )
    op.create_index(op.f("ix_jobs_cooldown_id"), "jobs", ["cooldown_id"], unique=False)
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
        "priors",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("array_id", sa.Integer(), nullable=False),
        sa.Column("job_id", sa.Integer(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("backbone_key", sa.Text(), nullable=False),
        sa.Column("inputs", sa.Text(), nullable=False),
        sa.Column("members", sa.JSON(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("uid", sa.Text(), nullable=False),
        sa.Column("registration_begun", sa.Boolean(), nullable=False),
        sa.Column("mlflow_run_id", sa.Text(), nullable=True),
        sa.Column("version", sa.Integer(), nullable=True),
        sa.ForeignKeyConstraint(["array_id"], ["arrays.id"], name=op.f("fk_priors_array_id")),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_priors_job_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_priors")),
    )
    op.create_table(
        "runs",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column("kind", sa.String(length=16), nullable=False),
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
        sa.Column("labels", sa.String(length=16), nullable=False),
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
        sa.Column("source", sa.Text(), nullable=True),
        sa.Column("identity", sa.String(length=16), nullable=False),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_tones_cooldown_id")),
        sa.ForeignKeyConstraint(["resonator_id"], ["resonators.id"], name=op.f("fk_tones_resonator_id")),
        sa.PrimaryKeyConstraint("cooldown_id", "resonator_id", name=op.f("pk_tones")),
    )
    op.create_index(op.f("ix_tones_resonator_id"), "tones", ["resonator_id"], unique=False)
    op.create_table(
        "calibrations",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("job_id", sa.Integer(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("run_checksums", sa.JSON(), nullable=False),
        sa.Column("validation_fraction", sa.Double(), nullable=False),
        sa.Column("weights_key", sa.Text(), nullable=False),
        sa.Column("start", sa.String(length=16), nullable=False),
        sa.Column("start_calibration_id", sa.Integer(), nullable=True),
        sa.Column("start_prior_id", sa.Integer(), nullable=True),
        sa.Column("backbone_id", sa.Integer(), nullable=True),
        sa.Column("training", sa.JSON(), nullable=False),
        sa.Column("r", sa.Double(), nullable=True),
        sa.Column("r_error", sa.Double(), nullable=True),
        sa.Column("r_kde", sa.Double(), nullable=True),
        sa.Column("bias", sa.Double(), nullable=True),
        sa.Column("filter_r", sa.Double(), nullable=True),
        sa.Column("lines", sa.JSON(), nullable=False),
        sa.Column("decision", sa.String(length=16), nullable=False),
        sa.Column("decision_reason", sa.Text(), nullable=False),
        sa.Column("pruned", sa.Boolean(), nullable=False),
        sa.Column("uid", sa.Text(), nullable=False),
        sa.Column("registration_begun", sa.Boolean(), nullable=False),
        sa.Column("mlflow_run_id", sa.Text(), nullable=True),
        sa.Column("version", sa.Integer(), nullable=True),
        sa.ForeignKeyConstraint(["backbone_id"], ["priors.id"], name=op.f("fk_calibrations_backbone_id")),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_calibrations_cooldown_id")),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_calibrations_job_id")),
        sa.ForeignKeyConstraint(
            ["resonator_id"], ["resonators.id"], name=op.f("fk_calibrations_resonator_id")
        ),
        sa.ForeignKeyConstraint(
            ["start_calibration_id"], ["calibrations.id"], name=op.f("fk_calibrations_start_calibration_id")
        ),
        sa.ForeignKeyConstraint(
            ["start_prior_id"], ["priors.id"], name=op.f("fk_calibrations_start_prior_id")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_calibrations")),
    )
    op.create_index(op.f("ix_calibrations_job_id"), "calibrations", ["job_id"], unique=False)
    op.create_index(op.f("ix_calibrations_resonator_id"), "calibrations", ["resonator_id"], unique=False)
    op.create_index(
        op.f("ix_calibrations_version_decision"), "calibrations", ["version", "decision"], unique=False
    )
    op.create_table(
        "changes",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("job_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column("before_id", sa.Integer(), nullable=True),
        sa.Column("after_id", sa.Integer(), nullable=True),
        sa.Column("undone", sa.Boolean(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(["after_id"], ["calibrations.id"], name=op.f("fk_changes_after_id")),
        sa.ForeignKeyConstraint(["before_id"], ["calibrations.id"], name=op.f("fk_changes_before_id")),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_changes_job_id")),
        sa.ForeignKeyConstraint(["resonator_id"], ["resonators.id"], name=op.f("fk_changes_resonator_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_changes")),
    )
    op.create_index(op.f("ix_changes_job_id"), "changes", ["job_id"], unique=False)
    op.create_index(op.f("ix_changes_resonator_id"), "changes", ["resonator_id"], unique=False)
    op.create_table(
        "exported_models",
        sa.Column("export_id", sa.Integer(), nullable=False),
        sa.Column("calibration_id", sa.Integer(), nullable=False),
        sa.Column("board", sa.Text(), nullable=False),
        sa.Column("channel", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(
            ["calibration_id"], ["calibrations.id"], name=op.f("fk_exported_models_calibration_id")
        ),
        sa.ForeignKeyConstraint(["export_id"], ["exports.id"], name=op.f("fk_exported_models_export_id")),
        sa.PrimaryKeyConstraint("export_id", "calibration_id", name=op.f("pk_exported_models")),
    )
    op.create_index(
        op.f("ix_exported_models_calibration_id"), "exported_models", ["calibration_id"], unique=False
    )
    op.create_table(
        "outcomes",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("job_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("last_run_id", sa.Integer(), nullable=False),
        sa.Column("state", sa.String(length=16), nullable=False),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("detail", sa.Text(), nullable=False),
        sa.Column("traceback", sa.Text(), nullable=False),
        sa.Column("calibration_id", sa.Integer(), nullable=True),
        sa.Column("worker_s", sa.Double(), nullable=False),
        sa.Column("created_at", sa.DateTime(timezone=True), nullable=False),
        sa.ForeignKeyConstraint(
            ["calibration_id"], ["calibrations.id"], name=op.f("fk_outcomes_calibration_id")
        ),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_outcomes_job_id")),
        sa.ForeignKeyConstraint(["resonator_id"], ["resonators.id"], name=op.f("fk_outcomes_resonator_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_outcomes")),
    )
    op.create_index(op.f("ix_outcomes_calibration_id"), "outcomes", ["calibration_id"], unique=False)
    op.create_index(op.f("ix_outcomes_job_id"), "outcomes", ["job_id"], unique=False)
    op.create_index(op.f("ix_outcomes_resonator_id"), "outcomes", ["resonator_id"], unique=False)
    op.create_table(
        "stored_models",
        sa.Column("calibration_id", sa.Integer(), nullable=False),
        sa.Column("content", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["calibration_id"], ["calibrations.id"], name=op.f("fk_stored_models_calibration_id")
        ),
        sa.PrimaryKeyConstraint("calibration_id", name=op.f("pk_stored_models")),
    )
    op.create_table(
        "standings",
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column("outcome_id", sa.Integer(), nullable=False),
        sa.Column("calibration_id", sa.Integer(), nullable=True),
        sa.Column("pinned", sa.Boolean(), nullable=False),
        sa.Column("reserve_id", sa.Integer(), nullable=True),
        sa.Column("reserve_gain", sa.Double(), nullable=True),
        sa.Column("unpublished", sa.Integer(), nullable=False),
        sa.ForeignKeyConstraint(
            ["calibration_id"], ["calibrations.id"], name=op.f("fk_standings_calibration_id")
        ),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_standings_cooldown_id")),
        sa.ForeignKeyConstraint(["outcome_id"], ["outcomes.id"], name=op.f("fk_standings_outcome_id")),
        sa.ForeignKeyConstraint(["reserve_id"], ["calibrations.id"], name=op.f("fk_standings_reserve_id")),
        sa.ForeignKeyConstraint(["resonator_id"], ["resonators.id"], name=op.f("fk_standings_resonator_id")),
        sa.PrimaryKeyConstraint("cooldown_id", "resonator_id", name=op.f("pk_standings")),
    )
    op.create_index(op.f("ix_standings_resonator_id"), "standings", ["resonator_id"], unique=False)
    op.create_index(op.f("ix_standings_unpublished"), "standings", ["unpublished"], unique=False)
    op.create_table(
        "nights",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("started_at", sa.DateTime(timezone=True), nullable=False),
        sa.Column("finished_at", sa.DateTime(timezone=True), nullable=True),
        sa.Column("job_id", sa.Integer(), nullable=True),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_nights_cooldown_id")),
        sa.ForeignKeyConstraint(["job_id"], ["jobs.id"], name=op.f("fk_nights_job_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_nights")),
    )
    op.create_index(op.f("ix_nights_cooldown_id"), "nights", ["cooldown_id"], unique=False)
    op.create_table(
        "deliveries",
        sa.Column("path", sa.Text(), nullable=False),
        sa.Column("cooldown_id", sa.Integer(), nullable=False),
        sa.Column("checksum", sa.Text(), nullable=False),
        sa.Column("changed_ns", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(["cooldown_id"], ["cooldowns.id"], name=op.f("fk_deliveries_cooldown_id")),
        sa.PrimaryKeyConstraint("path", name=op.f("pk_deliveries")),
    )
    op.create_table(
        "drifts",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("night_id", sa.Integer(), nullable=False),
        sa.Column("resonator_id", sa.Integer(), nullable=False),
        sa.Column("calibration_id", sa.Integer(), nullable=False),
        sa.Column("run_ids", sa.JSON(), nullable=False),
        sa.Column("last_run_id", sa.Integer(), nullable=False),
        sa.Column("verdict", sa.String(length=16), nullable=False),
        sa.Column("detail", sa.Text(), nullable=False),
        sa.Column("severity", sa.Double(), nullable=False),
        sa.Column("pulses", sa.Integer(), nullable=False),
        sa.Column("gain_shift", sa.Double(), nullable=True),
        sa.Column("gain_error", sa.Double(), nullable=True),
        sa.Column("r", sa.Double(), nullable=True),
        sa.Column("r_ratio", sa.Double(), nullable=True),
        sa.Column("operating_point_shift", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(
            ["calibration_id"], ["calibrations.id"], name=op.f("fk_drifts_calibration_id")
        ),
        sa.ForeignKeyConstraint(["night_id"], ["nights.id"], name=op.f("fk_drifts_night_id")),
        sa.ForeignKeyConstraint(["resonator_id"], ["resonators.id"], name=op.f("fk_drifts_resonator_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_drifts")),
    )
    op.create_index(op.f("ix_drifts_night_id"), "drifts", ["night_id"], unique=False)
    op.create_index(op.f("ix_drifts_resonator_id"), "drifts", ["resonator_id"], unique=False)
