import re
from pathlib import Path

import venom_fleet
from venom_fleet.fleet.outcomes import REASONS
from venom_fleet.fleet.recipes import read_recipe
from venom_fleet.fleet.settings import GateSettings, Settings

DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "reference/settings.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_every_public_name_is_listed_and_no_other():
    first_cells = re.findall(r"^\| (`.*?) \|", PAGE.partition("## Python API")[2], re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(first_cells))) == venom_fleet.__all__


def test_every_setting_is_listed_with_its_default():
    for name, field in (Settings.model_fields | GateSettings.model_fields).items():
        default = f"{field.default:g} |" if isinstance(field.default, int | float) else ""
        assert f"| `{name}` | {default}" in PAGE or f"`[{name}]`" in PAGE


def test_every_reason_is_explained():
    page = (DOCS / "how-to/recalibrate.md").read_text()
    assert [reason for reason in REASONS if f"`{reason}`" not in page] == []


def test_the_examples_run(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for file, text in zip(("settings.toml", "recipe.toml"), blocks("toml"), strict=True):
        Path(file).write_text(text)
    assert Settings.read(tmp_path).gate.max_bias == 0.02
    assert read_recipe("recipe.toml").training.warm_pulses == 48_000

    [script] = blocks("python")
    exec(script, names := {})
    assert names["result"].summary.calibrated == venom_fleet.verify("image").channels == 2
    assert len(names["clean_ev"]) > 40
