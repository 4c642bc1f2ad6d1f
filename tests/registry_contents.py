"""All that a registry holds, as MLflow's client tells it, what people add to one, and an older one."""

import mlflow
from alembic import command
from alembic.script import ScriptDirectory
from mlflow.store.db.utils import _get_alembic_config
from mlflow.store.tracking.dbmodels.initial_models import Base


def make_older_schema(engine):
    """MLflow's own tables as they were three revisions ago. Returns that revision."""
    config = _get_alembic_config(str(engine.url))
    revision = list(ScriptDirectory.from_config(config).walk_revisions())[3].revision
    Base.metadata.create_all(engine)
    with engine.begin() as config.attributes["connection"]:
        command.upgrade(config, revision)
    return revision


def annotate(client, model="array.10000"):
    version = client.get_model_version(model, "1")
    client.set_registered_model_alias(model, "paper", "1")
    client.set_registered_model_tag(model, "checked by", "Zoë")
    client.update_registered_model(model, "Our best pixel.")
    client.set_model_version_tag(model, "1", "figure", "3b")
    client.update_model_version(model, "1", "It's 100% fine.")
    client.set_tag(version.run_id, "mlflow.note.content", "The laser was warm.")
    own = client.create_run(client.get_run(version.run_id).info.experiment_id, tags={"uid": "by hand"})
    client.log_metric(own.info.run_id, "temperature", 0.1)


def contents(uri, ids=True):
    """Times of writing are left out, and without `ids` so are the IDs that MLflow chooses."""
    client, shown = mlflow.MlflowClient(uri, uri), {}
    for experiment in client.search_experiments():
        shown[experiment.name] = [experiment.tags, ids and experiment.experiment_id]
        for run in client.search_runs([experiment.experiment_id]):
            info, key = run.info, f"{experiment.name}/{run.data.tags['uid']}"
            assert key not in shown
            facts = [info.run_name, info.status, info.start_time, info.end_time, ids and info.run_id]
            files = sorted(file.path for file in client.list_artifacts(info.run_id))
            shown[key] = [facts, run.data.to_dictionary(), files]
    for model in client.search_registered_models():
        shown[model.name] = [model.description, model.tags, model.aliases]
    for version in client.search_model_versions():
        run = client.get_run(version.run_id)
        assert version.source == run.info.artifact_uri
        facts = [version.description, version.tags, version.status, version.current_stage]
        shown[f"{version.name}/{version.version}"] = [*facts, run.data.tags["uid"]]
    return shown
