"""Boards of many different models, made from one trained model by disturbing its weights."""

import subprocess
from dataclasses import replace

import numpy as np
from venom_fleet.firmware_export.board import Assignment, Deployed, build_board, common_format
from venom_fleet.firmware_export.golden import Golden
from venom_fleet.firmware_export.memory_map import Layout
from venom_fleet.firmware_export.quantising.board import build_fixed_board
from venom_fleet.firmware_export.settings import FirmwareSettings
from venom_fleet.firmware_export.writer import write_export
from venom_fleet.model.calibration.calibrate import calibrate
from venom_fleet.model.network.weights import Weights
from venom_fleet.model.recipe import Recipe

SMALL_BOARD = FirmwareSettings(channels_per_board=16)
# Room in BRAM for one channel's weights in each lane, so that the others go to URAM.
CRAMPED_BOARD = FirmwareSettings(channels_per_board=16, bram36=18, reserved_bram36=0, reserved_uram=0)


def train(pulses, synthetic_pulses=12_000):
    recipe = Recipe.from_settings({"training": {"pulses": synthetic_pulses, "escalate": False}})
    calibrated = calibrate(pulses, recipe)
    return Deployed(calibrated.estimator, calibrated.pulse_summary.mean_records, "trained", 1)


def with_weights(deployed, weights):
    return replace(deployed, estimator=replace(deployed.estimator, weights=weights))


def variant(deployed, seed, adapter_only=False):
    """A model whose constants and tensors, or only those of its adapter, are unlike any other seed's."""
    rng, old = np.random.default_rng(seed), deployed.estimator.weights
    flat = old.dequantise().flat
    new = Weights(old.architecture, np.float32(flat * rng.normal(1, 0.02, flat.size))).quantise()
    kept = [tensor.name for tensor in old.architecture.tensors if adapter_only and not tensor.adapter]
    tensors = new.tensors | {name: old.tensors[name] for name in kept}
    scales = new.scales | {name: old.scales[name] for name in kept if name in old.scales}
    scale = deployed.estimator.scale
    scale = replace(scale, constant_ev=float(np.float32(scale.constant_ev * rng.normal(1, 0.01))))
    estimator = replace(deployed.estimator, weights=replace(new, tensors=tensors, scales=scales), scale=scale)
    return replace(deployed, estimator=estimator, name=f"model-{seed}", version=seed + 1)


def assign(deployed, layout=Layout.PER_CHANNEL, channels=range(11), flagged=(5,), own=(2, 9)):
    """In the shared layout, the channels in `own` have full weights."""
    return {
        channel: Assignment(f"r{channel}", None, "flagged, no_pulses")
        if channel in flagged
        else Assignment(
            f"r{channel}", variant(deployed, channel, layout == Layout.SHARED and channel not in own)
        )
        for channel in channels
    }


def build(assignments, layout=Layout.PER_CHANNEL, settings=SMALL_BOARD, name="board0", feedline=None):
    return build_board(name, feedline, assignments, common_format(assignments.values(), layout), settings)


def write(folder, assignments, layout=Layout.PER_CHANNEL, settings=SMALL_BOARD, feedline=None, **labels):
    image = build(assignments, layout, settings, feedline=feedline)
    labels = {
        "array": "array",
        "cooldown": 12,
        "device": settings.device,
        "channel_order": "tone list",
    } | labels
    write_export(folder, [(image, Golden.make(image.board, assignments))], **labels)
    return folder


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def build_evaluator(folder, program, board="board0"):
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O1"]
    subprocess.run(
        ["gcc", *strict, "-I", folder / board, folder / "venom_eval.c", "-lm", "-o", program], check=True
    )
    return program


def golden_errors(folder, program, board="board0"):
    """The C evaluator's answers less the golden ones: rows of channel, energy, sigma and flag."""
    with (folder / board / "golden_input.txt").open() as vectors:
        answers = subprocess.check_output([program, folder / board / "image.bin"], stdin=vectors, text=True)
    return np.loadtxt(answers.splitlines()) - np.loadtxt(folder / board / "golden_output.txt")


def write_fixed(folder, assignments, settings=SMALL_BOARD):
    format_ = common_format(assignments.values(), Layout.SHARED)
    image, golden, _ = build_fixed_board("board0", None, assignments, format_, settings)
    write_export(
        folder, [(image, golden)], array="array", cooldown=12, device=settings.device, channel_order=""
    )
    return folder
