"""The hardware: arrays, feedlines and resonators, and each resonator's tone in each cooldown."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import datetime
from enum import StrEnum

from sqlalchemy import Double, ForeignKey, String, UniqueConstraint, select
from sqlalchemy.orm import Mapped, Session, mapped_column, relationship

from ..errors import DEFAULT_ARRAY, FleetError, some
from .base import Base, now

NAME_LENGTH = 100


class Array(Base):
    __tablename__ = "arrays"

    id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(String(NAME_LENGTH), unique=True)


class Feedline(Base):
    __tablename__ = "feedlines"
    __table_args__ = (UniqueConstraint("array_id", "name"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    array_id: Mapped[int] = mapped_column(ForeignKey("arrays.id"))
    name: Mapped[str] = mapped_column(String(NAME_LENGTH))

    array: Mapped[Array] = relationship()


class Resonator(Base):
    """One physical detector, followed through every cooldown."""

    __tablename__ = "resonators"
    __table_args__ = (UniqueConstraint("array_id", "name"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    array_id: Mapped[int] = mapped_column(ForeignKey("arrays.id"))
    name: Mapped[str] = mapped_column(String(NAME_LENGTH))
    feedline_id: Mapped[int | None] = mapped_column(ForeignKey("feedlines.id"))
    pixel_x: Mapped[float | None] = mapped_column(Double)
    pixel_y: Mapped[float | None] = mapped_column(Double)
    # The beam map's verdict. The position was measured only where this is 0.
    beam_flag: Mapped[int | None]
    masked: Mapped[bool] = mapped_column(default=False)

    array: Mapped[Array] = relationship()
    feedline: Mapped[Feedline | None] = relationship()


class Cooldown(Base):
    __tablename__ = "cooldowns"
    __table_args__ = (UniqueConstraint("array_id", "number"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    array_id: Mapped[int] = mapped_column(ForeignKey("arrays.id"))
    number: Mapped[int]
    created_at: Mapped[datetime] = mapped_column(default=now)

    array: Mapped[Array] = relationship(lazy="joined")


class Identity(StrEnum):
    """How a tone was tied to its resonator."""

    NAMED = "named"
    MATCHED = "matched"
    AMBIGUOUS = "ambiguous"
    OVERRIDDEN = "overridden"
    NEW = "new"


class Tone(Base):
    """The probe tone of one resonator in one cooldown."""

    __tablename__ = "tones"

    cooldown_id: Mapped[int] = mapped_column(ForeignKey("cooldowns.id"), primary_key=True)
    resonator_id: Mapped[int] = mapped_column(ForeignKey("resonators.id"), primary_key=True, index=True)
    frequency_hz: Mapped[float] = mapped_column(Double)
    attenuation_db: Mapped[float | None] = mapped_column(Double)
    # Place in the feedline's channel order, from 0. None if no frequency list plays this tone.
    channel: Mapped[int | None]
    # The ID in this cooldown's files, which after a match need not be the resonator's name.
    listed_as: Mapped[str | None] = mapped_column(String(NAME_LENGTH))
    # The name of the frequency list that it came from.
    source: Mapped[str | None]
    identity: Mapped[Identity] = mapped_column(default=Identity.NAMED)

    cooldown: Mapped[Cooldown] = relationship()
    resonator: Mapped[Resonator] = relationship()


def natural_order(name: str) -> list[tuple[int, str]]:
    """Sort key that puts `r2` before `r10`."""
    return [(int(part), part) if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)]


def find_array(session: Session, name: str | None = None) -> Array:
    """The array of that name, or the only one."""
    arrays = {array.name: array for array in session.scalars(select(Array).order_by(Array.name))}
    if not arrays:
        raise FleetError("This home holds no data yet. Start with `venom-fleet ingest`.")
    if name is None and len(arrays) > 1:
        raise FleetError(f"This home holds several arrays ({', '.join(arrays)}). Choose one with --array.")
    if name is None:
        return next(iter(arrays.values()))
    if name not in arrays:
        raise FleetError(f"There is no array {name!r}. This home holds: {', '.join(arrays)}.")
    return arrays[name]


def find_cooldown(session: Session, number: int | None, array: str | None = None) -> Cooldown:
    """The cooldown of that number, or the latest."""
    owner = find_array(session, array)
    query = select(Cooldown).where(Cooldown.array_id == owner.id).order_by(Cooldown.number)
    cooldowns = {cooldown.number: cooldown for cooldown in session.scalars(query)}
    if not cooldowns:
        raise FleetError(f"Array {owner.name!r} has no cooldown yet. Start with `venom-fleet ingest`.")
    if number is None:
        return cooldowns[max(cooldowns)]
    if number not in cooldowns:
        known = ", ".join(map(str, cooldowns))
        raise FleetError(
            f"Array {owner.name!r} has no cooldown {number}. It has: {known}. "
            f"`venom-fleet ingest MANIFEST --cooldown {number}` would create it."
        )
    return cooldowns[number]


def as_names(given: Iterable[str]) -> list[str]:
    """Each name once. A script may give one name for a list of them, or numbers for names."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    return list(dict.fromkeys(map(str, given if several else [given])))


def find_resonators(session: Session, array: Array, names: Iterable[str]) -> list[Resonator]:
    """The named resonators, each once, in the order asked for."""
    wanted = as_names(names)
    query = select(Resonator).where(Resonator.array_id == array.id)
    if len(wanted) == 1:
        query = query.where(Resonator.name == wanted[0])
    known = {resonator.name: resonator for resonator in session.scalars(query)}
    if unknown := [repr(name) for name in wanted if name not in known]:
        raise FleetError(
            f"Array {array.name!r} has no resonator {some(unknown)}. `venom-fleet status` lists them."
        )
    return [known[name] for name in wanted]


def find_resonator(session: Session, array: Array, name: str) -> Resonator:
    return find_resonators(session, array, [name])[0]


def ensure_array(session: Session, name: str | None = None) -> Array:
    """The array of that name, or the only one; created if it is missing."""
    if name is not None and not (0 < len(name) <= NAME_LENGTH and name.isprintable()):
        raise FleetError(f"An array's name must be 1 to {NAME_LENGTH} printable characters, not {name!r}.")
    names = session.scalars(select(Array.name)).all()
    if not names or (name is not None and name not in names):
        session.add(Array(name=name or DEFAULT_ARRAY))
        session.flush()
    return find_array(session, name)


def ensure_cooldown(session: Session, array: Array, number: int) -> Cooldown:
    if not 0 <= number < 2**31:
        raise FleetError(f"A cooldown's number must be from 0 to {2**31 - 1}, not {number}.")
    cooldown = session.scalar(select(Cooldown).filter_by(array_id=array.id, number=number))
    if cooldown is None:
        session.add(cooldown := Cooldown(array=array, number=number))
        session.flush()
    return cooldown


def ensure_feedlines(session: Session, array: Array, names: Iterable[str]) -> dict[str, Feedline]:
    """All of the array's feedlines by name, after adding those in `names` that are missing."""
    known = {row.name: row for row in session.scalars(select(Feedline).filter_by(array_id=array.id))}
    new = {name: Feedline(array_id=array.id, name=name) for name in names if name not in known}
    session.add_all(new.values())
    session.flush()
    return known | new


def ensure_resonators(session: Session, array: Array, names: Iterable[str]) -> dict[str, Resonator]:
    """All of the array's resonators by name, after adding those in `names` that are missing."""
    known = {row.name: row for row in session.scalars(select(Resonator).filter_by(array_id=array.id))}
    new = {name: Resonator(array_id=array.id, name=name) for name in names if name not in known}
    session.add_all(new.values())
    session.flush()
    return known | new
