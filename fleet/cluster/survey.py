"""Whether each node of a cluster could do a task."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Node:
    host: str
    cpus: float
    gpus: float
    fault: str | None


def survey_nodes(folders: Sequence[Path], timeout_s: float) -> list[Node]:
    """The nodes with a CPU of the Ray that is joined. Each must run this release, and see `folders`."""
    import ray
    from ray.exceptions import RayError
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    nodes = [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]
    # It asks for no CPU, so that it need not wait for a job that has them all.
    ask: Any = ray.remote(num_cpus=0, max_retries=0)(_fault)
    answers = [
        ask.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)).remote(
            version("venom-fleet"), folders
        )
        for node in nodes
    ]
    surveyed = []
    for node, answer in zip(nodes, answers, strict=True):
        try:
            fault: Any = ray.get(answer, timeout=timeout_s)
        except RayError as error:
            fault = f"does not answer ({str(error).strip().splitlines()[-1]})"
        resources = node["Resources"]
        surveyed.append(Node(node["NodeManagerHostname"], resources["CPU"], resources.get("GPU", 0), fault))
    return surveyed


def _fault(release: str, folders: Sequence[Path]) -> str | None:
    if (own := version("venom-fleet")) != release:
        return f"runs release {own}"
    return next((f"cannot see {folder}" for folder in folders if not folder.is_dir()), None)
