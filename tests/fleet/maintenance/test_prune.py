import json

from tiny_array import LIVE, cli, deployed_bytes, statuses
from venom_fleet import export, recalibrate, rollback
from venom_fleet.fleet.maintenance.doctor import doctor
from venom_fleet.fleet.maintenance.prune import prune
from venom_fleet.fleet.registry.connection import open_registry


def test_only_versions_that_nothing_needs_are_pruned(home, tiny_recipe, cluster, tmp_path):
    """Version 1 is exported, 3 has a person's alias, 5 is what a rollback restores and 6 is deployed."""
    name = LIVE[0]
    export(home, 1, tmp_path / "image")
    for _ in range(5):
        recalibrate(home, 1, recipe=tiny_recipe, resonators=[name], force=True, replace=True)
    assert statuses(home)[name].model_version == 6
    with open_registry(home) as registry:
        registry.client.set_registered_model_alias(f"array.{name}", "paper", "3")
    deployed, files = deployed_bytes(home), len(list(home.path.glob("mlflow/artifacts/*/*/MLmodel")))

    def versions(**options):
        return [(row.resonator, row.version) for row in prune(home, dry_run=True, **options).versions]

    assert versions() == [(name, 2)]
    assert versions(keep=0, older_than_days=1) == []
    assert versions(keep=0) == [(name, 2), (name, 4)]
    assert len(json.loads(cli(home, "prune", "--keep", 0, "--json").stdout)["versions"]) == 2
    assert versions(keep=0) == []

    with open_registry(home) as registry:
        left = registry.client.search_model_versions(f"name = 'array.{name}'")
    assert sorted(int(version.version) for version in left) == [1, 3, 5, 6]
    assert len(list(home.path.glob("mlflow/artifacts/*/*/MLmodel"))) == files - 2
    assert deployed_bytes(home) == deployed
    assert {finding.level for finding in doctor(home).findings} == {"ok"}
    assert "pruned" in cli(home, "history", name, "--json").stdout
    assert rollback(home, resonator=name).resonators[0].to_version == 5
