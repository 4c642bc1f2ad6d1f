"""Writing a cooldown's tones, and moving what was filed under an ID that now means another resonator."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from sqlalchemy import select, update
from sqlalchemy.orm import Session

from ..catalog.calibrations import Deployment
from ..catalog.detectors import Cooldown, Identity, Resonator, Tone, ensure_feedlines, ensure_resonators
from ..catalog.identities import respellings
from ..catalog.runs import Run
from ..errors import FleetError
from ..readers.lists import ListedTone
from .report import ToneVerdict


def listed_id(tone: Tone) -> str:
    return tone.listed_as or tone.resonator.name


def kept_tones(present: Sequence[Tone], listed: Sequence[ListedTone]) -> list[Tone]:
    """The tones that these lists do not replace: other IDs, from other files, outside their bands."""
    bands: dict[tuple[str | None, str], list[float]] = defaultdict(list)
    for tone in listed:
        bands[tone.feedline, tone.file].append(tone.frequency_hz)
    spans = [(feedline, file, min(hz), max(hz)) for (feedline, file), hz in bands.items()]
    ids = {tone.id for tone in listed}
    ids |= respellings(map(listed_id, present), ids).keys()

    def replaced(tone: Tone) -> bool:
        own = tone.resonator.feedline.name if tone.resonator.feedline else None
        return listed_id(tone) in ids or (
            tone.listed_as is not None
            and any(
                own == feedline and (tone.source == file or low <= tone.frequency_hz <= high)
                for feedline, file, low, high in spans
            )
        )

    return [tone for tone in present if not replaced(tone)]


def write_tones(
    session: Session,
    cooldown: Cooldown,
    listed: Sequence[ListedTone],
    verdicts: Mapping[str, ToneVerdict],
    present: Sequence[Tone],
    kept: Sequence[Tone],
) -> list[str]:
    """Returns notes on what else had to change."""
    feedlines = ensure_feedlines(session, cooldown.array, (tone.feedline for tone in listed if tone.feedline))
    resonators = ensure_resonators(session, cooldown.array, (verdicts[tone.id].resonator for tone in listed))
    claimed = {resonators[verdicts[tone.id].resonator].id for tone in listed}
    kept = [tone for tone in kept if tone.resonator_id not in claimed]
    for tone in set(present).difference(kept):
        session.delete(tone)
    session.flush()

    lists: dict[tuple[int | None, str | None], list[Tone]] = defaultdict(list)
    for tone in sorted(
        (tone for tone in kept if tone.channel is not None), key=lambda tone: tone.channel or 0
    ):
        lists[tone.resonator.feedline_id, tone.source].append(tone)
    for tone in listed:
        resonator = resonators[verdicts[tone.id].resonator]
        if tone.feedline:
            resonator.feedline_id = feedlines[tone.feedline].id
        row = Tone(
            cooldown_id=cooldown.id,
            resonator_id=resonator.id,
            frequency_hz=tone.frequency_hz,
            attenuation_db=tone.attenuation_db,
            listed_as=tone.id,
            source=tone.file,
            identity=Identity(verdicts[tone.id].verdict),
        )
        session.add(row)
        if tone.played:
            lists[resonator.feedline_id, tone.file].append(row)
    # A feedline's lists follow each other by band, so its channels do not depend on how they were imported.
    channels: dict[int | None, int] = defaultdict(int)
    for (feedline_id, _), rows in sorted(
        lists.items(), key=lambda item: min(t.frequency_hz for t in item[1])
    ):
        for row in rows:
            row.channel = channels[feedline_id]
            channels[feedline_id] += 1
    session.flush()
    return _refile(session, cooldown, {tone.id: resonators[verdicts[tone.id].resonator] for tone in listed})


def _refile(session: Session, cooldown: Cooldown, resonators: Mapping[str, Resonator]) -> list[str]:
    """Runs follow their IDs. A model that was trained on another resonator's runs is withdrawn."""
    runs = session.execute(
        select(Run.id, Run.listed_as, Run.resonator_id).filter_by(cooldown_id=cooldown.id)
    ).all()
    spelling = respellings((run.listed_as for run in runs), resonators)
    claimed = {resonator.id: listed_as for listed_as, resonator in resonators.items()}
    moves, touched = [], set()
    for run in runs:
        target = resonators.get(spelling.get(run.listed_as) or run.listed_as)
        if target is None and run.resonator_id in claimed:
            listed_as = claimed[run.resonator_id]
            raise FleetError(
                f"Runs of cooldown {cooldown.number} were ingested with the ID {run.listed_as}, which these "
                f"lists do not have, but their resonator is now ID {listed_as}. Add the tone of "
                f"{run.listed_as} to a list, or override with {listed_as}=new. Nothing was imported."
            )
        if target and target.id != run.resonator_id:
            moves.append({"id": run.id, "resonator_id": target.id})
            touched |= {run.resonator_id, target.id}
    if not moves:
        return []
    session.execute(update(Run), moves)
    notes = [f"Runs that were ingested before, and move to the resonators of their IDs: {len(moves):,}."]
    deployments = session.scalars(select(Deployment).filter_by(cooldown_id=cooldown.id)).all()
    if stale := [deployment for deployment in deployments if deployment.resonator_id in touched]:
        for deployment in stale:
            session.delete(deployment)
        notes.append(
            f"Resonators that are pending again, as their runs are others now: {len(stale):,}. Recalibrate."
        )
    return notes
