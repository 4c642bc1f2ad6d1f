"""What a study found, and the files that hold it."""

import csv
import io
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path

from ...model.recipe import Recipe
from ...model.studies import STUDIES
from ...model.studies.tables import Row, by_line
from ...model.studies.trials import Trials
from ...model.studies.variants import Variant
from ..errors import cooldown_name
from ..staging import staged_file
from .figures import draw


@dataclass(frozen=True)
class Findings:
    study: str
    array: str
    cooldown: int
    resonator: str
    recipe: Recipe  # with the budget, and before any variant's settings
    variants: Sequence[Variant]
    trials: Trials
    started_at: datetime

    @cached_property
    def rows(self) -> list[Row]:
        return STUDIES[self.study].tabulate(self.trials)

    def provenance(self, row: Row) -> Row:
        """The seeds behind a row, and the recipe's settings that would give it again."""
        name = str(row.get("variant", self.variants[0].name))
        variant = next(variant for variant in self.variants if variant.name == name)
        seeds = [str(trial.recipe.seed) for trial in self.trials[name] if not variant.classical]
        return {"seeds": " ".join(seeds), "settings": variant.toml(self.trials[name][0].recipe)}


def write_files(findings: Findings, folder: Path, stem: str) -> list[Path]:
    """The table, the table by line and the figure. Each appears whole, the tables first."""
    folder.mkdir(parents=True, exist_ok=True)
    title = (
        f"{STUDIES[findings.study].question}\n"
        f"resonator {findings.resonator} in {cooldown_name(findings.cooldown, findings.array)}"
    )
    return [
        _write(folder / f"{stem}.csv", _csv([row | findings.provenance(row) for row in findings.rows])),
        _write(folder / f"{stem}-lines.csv", _csv(by_line(findings.trials))),
        _write(folder / f"{stem}.png", draw(findings.study, findings.rows, findings.trials, title)),
    ]


def _csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(rows[0])
    writer.writerows([f"{v:.6g}" if isinstance(v, float) else v for v in row.values()] for row in rows)
    return text.getvalue().encode()


def _write(file: Path, content: bytes) -> Path:
    with staged_file(file) as staged:
        staged.write_bytes(content)
    return file
