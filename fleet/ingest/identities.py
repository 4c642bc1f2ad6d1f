"""Which resonator an ID in a cooldown's files stands for."""

from collections.abc import Collection

from sqlalchemy import select
from sqlalchemy.orm import Session

from ..catalog.detectors import Cooldown, Identity, Resonator, Tone
from ..readers.errors import InputError


def respellings(written: Collection[str], known: Collection[str]) -> dict[str, str]:
    """The known IDs that some of `written` stand for, having lost or gained leading zeros."""
    candidates: dict[str, list[str]] = {}
    for name in known:
        if name.isdecimal() and name not in written:
            candidates.setdefault(name.lstrip("0"), []).append(name)
    found = {}
    for name in written:
        if name.isdecimal() and name not in known and (same := candidates.get(name.lstrip("0"))):
            if len(same) > 1:
                raise InputError(f"The ID {name} could be {' or '.join(sorted(same))}. Write it in full.")
            found[name] = same[0]
    return found


def tones_by_id(session: Session, cooldown: Cooldown) -> dict[str, float]:
    query = select(Tone.listed_as, Resonator.name, Tone.frequency_hz).join(Resonator)
    tones = session.execute(query.where(Tone.cooldown_id == cooldown.id))
    return {tone.listed_as or tone.name: tone.frequency_hz for tone in tones}


def resolve(
    session: Session, cooldown: Cooldown, written: Collection[str]
) -> tuple[dict[str, str], list[str]]:
    """Each ID's resonator, and notes on those that are not simply the resonator's name."""
    names = set(session.scalars(select(Resonator.name).filter_by(array_id=cooldown.array_id)))
    query = select(Tone.listed_as, Resonator.name, Tone.identity).join(Resonator)
    tones = session.execute(query.where(Tone.cooldown_id == cooldown.id)).all()
    listed = {tone.listed_as: tone.name for tone in tones if tone.listed_as}
    renamed = {name: listed_as for listed_as, name in listed.items() if listed_as != name}
    matched = any(tone.identity is not Identity.NAMED for tone in tones)

    spelling = respellings(written, listed if matched else names | set(listed))
    resolved = {}
    for name in written:
        spelt = spelling.get(name, name)
        if spelt not in listed and spelt in renamed:
            raise InputError(
                f"This cooldown's frequency lists have no ID {name}, and resonator {spelt} is listed there as "
                f"{renamed[spelt]}. Use the IDs of those lists."
            )
        resolved[name] = listed.get(spelt, spelt)
    notes = []
    if spelling:
        name, known = next(iter(spelling.items()))
        notes.append(
            f"{len(spelling):,} IDs were known with other leading zeros: {name} is taken as {known}."
        )
    if followed := sum(spelling.get(name, name) != resolved[name] for name in written):
        notes.append(
            f"{followed:,} IDs stand for resonators of other names, as this cooldown's tones matched."
        )
    return resolved, notes
