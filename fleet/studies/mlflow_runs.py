"""A study in MLflow: one run with its files, and a child run for each row. No model is registered."""

import json
import math
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..catalog.base import now
from ..home import Home
from ..registry.connection import open_registry
from ..registry.entries import Experiment, RunEntry
from ..registry.writing import ClientWriter
from .findings import Findings


def log_study(home: Home, findings: Findings, files: Sequence[Path]) -> str:
    """Returns the ID of the study's run."""
    recipe = findings.recipe.model_dump(mode="json")
    parent = RunEntry(
        uid=uuid.uuid4().hex,
        experiment=Experiment(f"{findings.array} studies", "One run per study, with a child for each row."),
        name=f"{findings.study}: resonator {findings.resonator}, cooldown {findings.cooldown}",
        started_at=findings.started_at,
        ended_at=now(),
        tags={name: str(getattr(findings, name)) for name in ("study", "array", "cooldown", "resonator")},
        parameters={f"recipe.{section}": json.dumps(value) for section, value in recipe.items()},
        metrics={},
    )
    with open_registry(home) as registry:
        writer = ClientWriter(registry)
        run_id = writer.write_run(parent)
        registry.store_files(
            registry.client.get_run(run_id), {file.name: file.read_bytes() for file in files}
        )
        for row in findings.rows:
            numbers = {name: value for name, value in row.items() if isinstance(value, int | float)}
            child = replace(
                parent,
                uid=uuid.uuid4().hex,
                name=str(next(iter(row.values()))),
                tags=parent.tags | {"mlflow.parentRunId": run_id},
                parameters={name: str(value) for name, value in findings.provenance(row).items() if value},
                metrics={name: float(value) for name, value in numbers.items() if math.isfinite(value)},
            )
            writer.write_run(child)
    return run_id
