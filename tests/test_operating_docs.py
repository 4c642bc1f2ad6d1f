import re
from pathlib import Path

import venom_fleet
from venom_fleet.fleet.outcomes import REASONS
from venom_fleet.fleet.settings import Settings
from venom_fleet.fleet.settings.recipes import read_recipe
from venom_fleet.fleet.settings.sections import GateSettings

DOCS = Path(__file__).parents[1] / "docs"
SETTINGS, RECIPES, API, OUTCOMES = (
    (DOCS / "reference" / f"{name}.md").read_text()
    for name in ("settings", "recipes", "python-api", "outcomes")
)


def example(language, page):
    [block] = re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)
    return block


def test_every_public_name_is_listed_and_no_other():
    first_cells = re.findall(r"^\| (`.*?) \|", API, re.MULTILINE)
    assert sorted(re.findall(r"\w+", " ".join(first_cells))) == venom_fleet.__all__


def test_every_setting_is_listed_with_its_default():
    for name, field in (Settings.model_fields | GateSettings.model_fields).items():
        default = f"{field.default:g} |" if isinstance(field.default, int | float) else ""
        assert f"| `{name}` | {default}" in SETTINGS or f"`[{name}]`" in SETTINGS


def test_the_nightly_settings_shown_are_the_defaults(tmp_path):
    shown = example("toml", (DOCS / "how-to/nightly.md").read_text())
    (tmp_path / "settings.toml").write_text(shown)
    nightly = Settings.read(tmp_path).nightly
    assert nightly.model_dump() == type(nightly)().model_dump()
    assert [name for name in type(nightly).model_fields if name not in shown] == []


def test_every_key_of_a_recipe_is_explained():
    keys = re.findall(r'"(\w+)":', venom_fleet.Recipe().model_dump_json())
    assert [key for key in keys if f"`{key}`" not in RECIPES and f"`[{key}]`" not in RECIPES] == []


def test_every_reason_is_explained():
    assert [reason for reason in REASONS if f"`{reason}`" not in OUTCOMES] == []


def test_the_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("settings.toml").write_text(example("toml", SETTINGS))
    Path("recipe.toml").write_text(example("toml", RECIPES))
    assert Settings.read(tmp_path).gate.max_bias == 0.02
    assert read_recipe("recipe.toml").training.warm_pulses == 48_000

    exec(example("python", API), names := {})
    assert names["result"].summary.calibrated == venom_fleet.verify("image").channels == 2
    assert len(names["clean_ev"]) > 40
