"""One board's fixed-point image, built from its channels' models."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..board import Assignment, BoardImage, Deployed, build_board
from ..budget import Budget
from ..errors import ImageError
from ..fixed.core_image import CoreImage, weights_key
from ..fixed.fitting import plan_core
from ..fixed.model import IntegerModel
from ..fixed.stages import COUNTS
from ..manifest import FixedPoint
from ..records import RecordFormat
from ..settings import FirmwareSettings
from .golden import FixedGolden
from .loss import DISABLED, NAMED, Loss, measure_loss

_LEAST_NOISE = 0.5  # counts, of data that came from a converter
_BOUNDLESS: dict[str, int] = dict.fromkeys(("bram36", "uram", "dsp", "shared_bram36"), 1 << 30)


def build_fixed_board(
    name: str,
    feedline: str | None,
    assignments: Mapping[int, Assignment],
    format_: RecordFormat,
    settings: FirmwareSettings,
) -> tuple[BoardImage, FixedGolden, dict[str, str]]:
    """The image, its golden vectors, and what is to be said of each resonator that loses too much.

    An image whose core would not fit is still made, since software can run it.
    """
    deployed = {channel: each.deployed for channel, each in assignments.items() if each.deployed}
    scale = _counts_per_unit(list(deployed.values()), settings.counts_per_unit)
    models, losses, lossy, assignments = {}, dict[int, Loss](), {}, dict(assignments)
    for channel, each in deployed.items():
        model = IntegerModel.of(replace(each.model, counts_per_unit=scale))
        loss = losses[channel] = measure_loss(each, model)
        if loss.exceeds(DISABLED):
            assignments[channel] = replace(
                assignments[channel], deployed=None, reason=f"in fixed point {loss}"
            )
        else:
            models[channel] = model
        if loss.exceeds(NAMED):
            lossy[assignments[channel].resonator] = (
                f"{'enabled' if channel in models else 'disabled'}: {loss}"
            )
    if deployed and not models:
        raise ImageError(
            f"No channel survives fixed point. Resonator {min(lossy)} is {lossy[min(lossy)]}. "
            "Check --counts-per-unit, or export with --arithmetic float."
        )

    keys = {channel: weights_key(model) for channel, model in models.items()}
    slots = {key: slot for slot, (key, _) in enumerate(Counter(keys.values()).most_common())}
    plan = plan_core(format_, max(assignments, default=0) + 1, len(slots), settings)
    core = CoreImage.of(plan, models, {channel: slots[key] for channel, key in keys.items()})
    # The host's copy of the models takes no room on the chip.
    host = build_board(name, feedline, assignments, format_, settings.model_copy(update=_BOUNDLESS))
    channels = list(host.board.channels)
    for channel, loss in losses.items():
        facts: dict[str, object] = {"r_lost": round(loss.r, 5), "line_moved": round(loss.line, 5)}
        facts |= {"core_crc32": core.crc32(channel)} if channel in models else {}
        channels[channel] = channels[channel].model_copy(update=facts)
    fixed = FixedPoint(counts_per_unit=scale, map_id=plan.map_id, core=plan.size, memories=plan.memories)
    budget = Budget.of_core(plan, settings.free())
    board = host.board.model_copy(update={"fixed": fixed, "channels": tuple(channels), "budget": budget})
    return BoardImage(board, host.words, core), FixedGolden.make(board, assignments, models), lossy


def _counts_per_unit(deployed: list[Deployed], stated: float | None) -> float:
    """The median channel decides. An odd one shows in what it loses."""
    if not deployed:
        return stated or 1.0
    noise = float(np.median([each.noise for each in deployed]))
    reach = float(np.median([np.abs(each.mean_records).max() + 3 * each.noise for each in deployed]))
    most = f"Up to {COUNTS.high / reach:.3g} would fit."
    if stated is None and (noise < _LEAST_NOISE or reach > COUNTS.high):
        raise ImageError(
            f"Fixed point takes signed 16-bit counts, but these pulses reach {reach:.5g} with a noise of "
            f"{noise:.3g}, so they are in other units. Say how many of the converter's counts make one of "
            f"those, with --counts-per-unit. {most}"
        )
    if stated and stated * reach > COUNTS.high:
        raise ImageError(
            f"At {stated:g} counts per unit, these pulses would reach {stated * reach:.5g} counts, and "
            f"16 bits end at {COUNTS.high}. Lower --counts-per-unit. {most}"
        )
    return stated or 1.0
