from venom_fleet import Home, doctor
from venom_fleet.fleet.registry.connection import open_registry


def test_a_home_whose_path_looks_like_a_url_keeps_its_files_inside(tmp_path):
    with Home.open(tmp_path / "why? #1 50%20") as home, open_registry(home) as registry:
        assert registry.client.create_experiment("first") == "1"
        assert doctor(home).healthy
    assert all(file.is_relative_to(home.path) for file in tmp_path.rglob("*") if file.is_file())
    assert {file.name for file in home.path.rglob("*.db")} == {"catalog.db", "mlflow.db"}
