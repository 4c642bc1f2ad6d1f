import socket

import pytest
from venom_fleet import FleetError, Home, UnavailableError, status
from venom_fleet.fleet.errors import hide_passwords
from venom_fleet.fleet.settings import Settings
from venom_fleet.fleet.settings.recipes import read_recipe, recipe_name
from venom_fleet.fleet.settings.sections import GateSettings, NightlySettings
from venom_fleet.model.measuring.verdicts import Limits


def test_variables_win_over_the_file_key_by_key(tmp_path, monkeypatch):
    (tmp_path / "settings.toml").write_text(
        "workers = 3\nretries = 5\n[gate]\nmax_bias = 0.5\nr_tolerance = 0.2"
    )
    monkeypatch.setenv("VENOM_FLEET_WORKERS", "7")
    monkeypatch.setenv("VENOM_FLEET_GATE__MAX_BIAS", "0.25")
    settings = Settings.read(tmp_path)
    assert (settings.workers, settings.retries) == (7, 5)
    assert (settings.gate.max_bias, settings.gate.r_tolerance) == (0.25, 0.2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("worker = 2", "worker is not a setting; did you mean workers?"),
        ("[gate]\nmax_bais = 1", "did you mean gate.max_bias?"),
        ("workers = 0", "workers: Input should be greater than or equal to 1"),
        ("workers =", "is not valid TOML"),
        ('catalog_uri = "postgresql://me:hunter2@db/x"', "did you mean catalog_url?"),
        ('catalog_url = "mysql://me:hunter2@db/x"', "SQLite or PostgreSQL"),
        ('catalog_url = "hunter2"', "not a database URL"),
    ],
)
def test_a_bad_setting_is_named_without_its_value(tmp_path, text, message):
    (tmp_path / "settings.toml").write_text(text)
    with pytest.raises(FleetError) as refusal:
        Home.open(tmp_path)
    assert message in str(refusal.value)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "name",
    [
        *(f"gate.{name}" for name in GateSettings.model_fields),
        *(f"nightly.{name}" for name in NightlySettings.model_fields if name.startswith("max_")),
    ],
)
def test_a_percentage_is_refused_for_a_fraction(tmp_path, name):
    percent, meant = (80, 0.8) if name.endswith("ratio") else (2, 0.02)
    (tmp_path / "settings.toml").write_text(f"{name} = {percent}")
    with pytest.raises(FleetError, match=f"{name}: it is a fraction; for {percent}%, write {meant}"):
        Settings.read(tmp_path)


def test_passwords_stay_out_of_status_and_of_connection_errors(tmp_path, monkeypatch):
    pytest.importorskip("psycopg")
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        place = f"me:hunter2@127.0.0.1:{unused.getsockname()[1]}"
        monkeypatch.setenv("VENOM_FLEET_MLFLOW_URI", f"http://{place}")
        with Home.open(tmp_path) as home:
            assert status(home).mlflow_uri == f"http://{place}".replace("hunter2", "***")
            assert "hunter2" not in repr(home)
        monkeypatch.setenv("VENOM_FLEET_CATALOG_URL", f"postgresql://{place}/fleet")
        with pytest.raises(UnavailableError, match=r"me:\*\*\*@127") as refusal:
            Home.open(tmp_path)
    assert "hunter2" not in str(refusal.value)


def test_passwords_are_hidden_in_every_form():
    assert hide_passwords("at x://a:p@ss/w@host/db now") == "at x://a:***@host/db now"
    assert hide_passwords("x://host/db?password=p&user=a") == "x://host/db?password=***&user=a"
    assert hide_passwords("http://host:5000/path") == "http://host:5000/path"


def test_a_recipe_file_changes_its_base(tmp_path):
    (file := tmp_path / "r.toml").write_text('base = "paper"\n[training]\nbatch = 64')
    recipe = read_recipe(file)
    assert (recipe.training.batch, recipe.training.optimiser) == (64, "adamw")
    assert (recipe_name(recipe), recipe_name(read_recipe("paper"))) == ("custom", "paper")

    file.write_text("[training]\nbach = 64")
    with pytest.raises(FleetError, match=r"did you mean training\.batch"):
        read_recipe(file)
    with pytest.raises(FleetError, match="no recipe 'slow'"):
        read_recipe("slow")


def test_text_that_was_pasted_from_a_page_is_read(tmp_path):
    pasted = "\u200bbase\u00a0=\u00a0“PAPER_long”  # it’s slow\r\n[training]\r\n\u00a0 batch = 64\u00a0\r\n"
    (file := tmp_path / "r.toml").write_text(pasted, encoding="utf-8")
    assert read_recipe(file) == read_recipe("Paper-Long").with_settings({"training": {"batch": 64}})
    (tmp_path / "settings.toml").write_text('pulse_dir\u00a0= "/a\u00a0“b” [[[.#"', encoding="utf-8")
    assert str(Settings.read(tmp_path).pulse_dir) == "/a\u00a0“b” [[[.#"


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("a = " + "[" * 50_000 + "]" * 50_000, "nested over 16 deep"),
        ("a = " + "{a=" * 50_000, "nested over 16 deep"),
        ("a." * 40_000 + "a = 1", "over 16 dotted parts"),
        ("[" + '"a" . ' * 20_000 + "a]", "over 16 dotted parts"),
        ("a = " + "9" * 50_000, "not valid TOML"),
        ("a = " + '"""\\' * 50_000, "not valid TOML"),
        ("#" * 300_000, "over 256 KiB"),
        ("".join(f"key{n} = 1\n" for n in range(15_000)), "key0 is not a setting"),
        ("_env_file = 'x'", "_env_file is not a setting"),
    ],
    ids=range(9),
)
def test_absurd_toml_gets_a_short_refusal(tmp_path, text, why):
    (file := tmp_path / "settings.toml").write_text(text)
    for read in lambda: Settings.read(tmp_path), lambda: read_recipe(file):
        with pytest.raises(FleetError, match=why) as refusal:
            read()
        assert len(str(refusal.value)) < 3000


def test_the_limits_come_from_the_file_and_from_variables(tmp_path, monkeypatch):
    (tmp_path / "settings.toml").write_text("[limits]\nerror_widths = 0.5\nsigmas = 3\n")
    monkeypatch.setenv("VENOM_FLEET_LIMITS__SIGMAS", "5")
    assert Settings.read(tmp_path).limits == Limits(error_widths=0.5, sigmas=5)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gain_wander = 2", r"limits.gain_wander: it is a fraction; for 2%, write 0.02"),
        ("sigmas = 0", "limits.sigmas: Input should be greater than 0"),
        ("sigma = 3", "did you mean limits.sigmas"),
    ],
)
def test_a_bad_limit_is_named(tmp_path, line, message):
    (tmp_path / "settings.toml").write_text(f"[limits]\n{line}\n")
    with pytest.raises(FleetError, match=message):
        Settings.read(tmp_path)
