"""Which resonator an ID in a cooldown's files stands for."""

from collections.abc import Iterable

from sqlalchemy import select
from sqlalchemy.orm import Session

from ..errors import FleetError
from .detectors import Array, Cooldown, Identity, Resonator, Tone


def respellings(written: Iterable[str], known: Iterable[str]) -> dict[str, str]:
    """The known IDs that some of `written` stand for, having lost or gained leading zeros."""
    written, known = dict.fromkeys(written), set(known)
    candidates: dict[str, list[str]] = {}
    for name in known:
        if name.isdecimal() and name not in written:
            candidates.setdefault(name.lstrip("0"), []).append(name)
    found = {}
    for name in written:
        if name.isdecimal() and name not in known and (same := candidates.get(name.lstrip("0"))):
            if len(same) > 1:
                raise FleetError(f"The ID {name} could be {' or '.join(sorted(same))}. Write it in full.")
            if same[0] in found.values():
                raise FleetError(f"The ID {same[0]} is written in two other ways. Write it in one.")
            found[name] = same[0]
    return found


def resonator_names(session: Session, array: Array) -> set[str]:
    return set(session.scalars(select(Resonator.name).filter_by(array_id=array.id)))


def tones_by_id(session: Session, cooldown: Cooldown) -> dict[str, float]:
    query = select(Tone.listed_as, Resonator.name, Tone.frequency_hz).join(Resonator)
    tones = session.execute(query.where(Tone.cooldown_id == cooldown.id))
    return {tone.listed_as or tone.name: tone.frequency_hz for tone in tones}


def resolve_ids(
    session: Session,
    array: Array,
    cooldown: Cooldown | None,
    written: Iterable[str],
    skip_stale: bool = False,
) -> tuple[dict[str, str], list[str]]:
    """Each ID's resonator, and notes on those that are not simply the resonator's name.

    An ID is stale if the cooldown's lists do not have it, and list the resonator of that name as another.
    """
    written = dict.fromkeys(written)
    query = select(Tone.listed_as, Resonator.name, Tone.identity).join(Resonator)
    tones = session.execute(query.where(Tone.cooldown_id == cooldown.id)).all() if cooldown else []
    listed = {tone.listed_as: tone.name for tone in tones if tone.listed_as}
    renamed = {name: listed_as for listed_as, name in listed.items() if listed_as != name}
    matched = any(tone.identity is not Identity.NAMED for tone in tones)
    spelling = respellings(written, listed if matched else resonator_names(session, array) | set(listed))

    resolved, followed = {}, 0
    for name in written:
        spelt = spelling.get(name, name)
        if spelt in listed or spelt not in renamed:
            resolved[name] = listed.get(spelt, spelt)
            followed += resolved[name] != spelt
        elif not skip_stale:
            raise FleetError(
                f"This cooldown's frequency lists have no ID {name}, and resonator {spelt} is listed there "
                f"as {renamed[spelt]}. Use the IDs of those lists."
            )
    notes = []
    if spelling:
        name, known = next(iter(spelling.items()))
        notes.append(f"IDs known with other leading zeros: {len(spelling):,}. {name} is taken as {known}.")
    if followed:
        notes.append(f"IDs that this cooldown's match tied to resonators of other names: {followed:,}.")
    if stale := len(written) - len(resolved):
        notes.append(f"IDs passed over, as this cooldown's frequency lists do not have them: {stale:,}.")
    return resolved, notes
