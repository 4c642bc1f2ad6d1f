"""Importing a cooldown's frequency lists."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from sqlalchemy import select, union
from sqlalchemy.orm import Session, joinedload

from ..catalog.detectors import Cooldown, Identity, Resonator, Tone, ensure_array, ensure_cooldown
from ..catalog.identities import resonator_names, respellings
from ..catalog.runs import Run
from ..errors import FleetError
from ..home import Home
from ..jobs import exclusive
from ..readers.cells import identifier
from ..readers.errors import InputError, together
from ..readers.formats import naming
from ..readers.lists import ListedTone, read_frequency_lists
from ..readers.sheets import read_sheet, require_known_spelling
from ..readers.tables import find_table
from .history import load_histories
from .report import TonesReport
from .storing import kept_tones, listed_id, write_tones
from .verdicts import NEW, Names, by_match, by_name, seems_renumbered

# Matching weighs every pair of tones. A feedline has about 2,000.
MOST_MATCHED_TONES = 10_000


def import_tones(
    home: Home,
    files: Sequence[Path | str],
    cooldown: int,
    array: str | None = None,
    *,
    match: bool = False,
    overrides: Mapping[str, str] | Path | str | None = None,
    dry_run: bool = False,
) -> TonesReport:
    """Record each resonator's tone and channel in a cooldown.

    An ID is a resonator's name unless `match` is set: then tones are tied to the resonators of earlier
    cooldowns by frequency. `overrides` settles some by hand. It maps an ID to a resonator's name or to "new",
    or is a table with the columns id and resonator.
    """
    if overrides and not match:
        raise FleetError("Overrides apply to a match. Add --match.")
    if isinstance(overrides, Path | str):
        overrides = read_overrides(Path(overrides).expanduser())
    everything = read_frequency_lists([Path(file).expanduser() for file in files])
    listed = [tone for tone in everything if math.isfinite(tone.frequency_hz)]
    if not listed:
        raise InputError("No row of these lists has a frequency. Nothing was imported.")
    notes = [f"Rows without a frequency, passed over: {n:,}." for n in [len(everything) - len(listed)] if n]

    with home.lock("ingest", wait=True), ExitStack() as locks, home.session() as session:
        owner = ensure_array(session, array)
        known = session.scalar(select(Cooldown).filter_by(array_id=owner.id, number=cooldown))
        if known and not dry_run:
            locks.enter_context(exclusive(home, known))
        found = ensure_cooldown(session, owner, cooldown)
        report = _import(session, found, listed, overrides or {} if match else None)
        if dry_run:
            session.rollback()
    return replace(report, dry_run=dry_run, notes=notes + report.notes)


def read_overrides(path: Path) -> dict[str, str]:
    overrides, problems = {}, []
    with naming(str(path)):
        table = find_table(sheet := read_sheet(path), ("id", "resonator"))
    for number, row in table.rows:
        try:
            with naming(f"{path.name}, row {number}"):
                cells = table.by_column(row)
                listed_as, name = (
                    identifier(require_known_spelling(sheet, cells[column]), column)
                    for column in ("id", "resonator")
                )
                if overrides.setdefault(listed_as, name) != name:
                    raise InputError(f"ID {listed_as} is given to {overrides[listed_as]} already.")
        except InputError as error:
            problems.append(error)
    if problems:
        raise together(problems, "Nothing was imported.")
    return overrides


def _import(
    session: Session, cooldown: Cooldown, listed: list[ListedTone], overrides: Mapping[str, str] | None
) -> TonesReport:
    """Tones are matched unless `overrides` is None."""
    with_feedline = joinedload(Tone.resonator).joinedload(Resonator.feedline)
    present = session.scalars(select(Tone).filter_by(cooldown_id=cooldown.id).options(with_feedline)).all()
    existing, histories = resonator_names(session, cooldown.array), load_histories(session, cooldown)
    if len(histories) == 1 and len({tone.feedline for tone in listed}) == 1:
        # Where one side names no feedline, there is still only one that can be meant.
        [(earlier, history)] = histories.items()
        if None in (earlier, listed[0].feedline):
            listed = [replace(tone, feedline=tone.feedline or earlier) for tone in listed]
            histories = {listed[0].feedline: history}
    feedlines: dict[str | None, list[ListedTone]] = defaultdict(list)
    for tone in listed:
        feedlines[tone.feedline].append(tone)
    kept = kept_tones(present, listed)
    if overrides is not None:
        if not feedlines.keys() & histories.keys():
            raise FleetError(
                f"No cooldown before {cooldown.number} has tones on these feedlines to match with. Import "
                "the earlier lists first, or leave out --match."
            )
        overrides = _earlier_overrides(present, listed, overrides) | _checked(overrides, listed, existing)

    spelling = respellings((tone.id for tone in listed), existing)
    others = {tone.resonator.name for tone in kept if tone.listed_as}
    names = Names(cooldown.number, _with_a_past(session, cooldown) | others, _mapped(session, cooldown))
    verdicts, reports, notes = [], [], []
    for feedline, tones in feedlines.items():
        history = histories.get(feedline)
        if overrides is not None and history:
            if (count := max(len(tones), len(history.names))) > MOST_MATCHED_TONES:
                raise FleetError(
                    f"Feedline {feedline} has {count:,} tones; {MOST_MATCHED_TONES:,} can be matched."
                )
            found, report = by_match(tones, history.without(others), overrides, names)
        else:
            found, report = by_name(tones, spelling)
            if overrides is not None:
                notes.append(f"Feedline {feedline} has no earlier tones, so its IDs were taken as names.")
            elif history and seems_renumbered(found, history):
                notes.append(
                    f"Warning: feedline {feedline} seems renumbered since cooldown {history.cooldown}. "
                    "Import it again with --match."
                )
        verdicts += found
        reports.append(report)

    by_id = {verdict.listed_as: verdict for verdict in verdicts if verdict.listed_as}
    if twice := [name for name, count in Counter(v.resonator for v in by_id.values()).items() if count > 1]:
        ids = " and ".join(listed_as for listed_as, verdict in by_id.items() if verdict.resonator == twice[0])
        raise FleetError(f"Resonator {twice[0]} would have two tones, {ids}. Nothing was imported.")
    if dropped := len(
        {listed_id(tone) for tone in present} - {listed_id(tone) for tone in kept} - set(by_id)
    ):
        notes.append(f"Tones of an earlier import that these lists no longer have: {dropped:,}.")
    notes += write_tones(session, cooldown, listed, by_id, present, kept)
    return TonesReport(cooldown.array.name, cooldown.number, False, reports, verdicts, notes)


def _checked(
    overrides: Mapping[str, str], listed: Sequence[ListedTone], existing: Collection[str]
) -> dict[str, str]:
    ids = {tone.id for tone in listed}
    id_spelling, name_spelling = respellings(overrides, ids), respellings(overrides.values(), existing)
    checked, owners, problems = {}, {}, []
    for written_id, written_name in overrides.items():
        listed_as = id_spelling.get(written_id, written_id)
        name = NEW if written_name.casefold() == NEW else name_spelling.get(written_name, written_name)
        override = f"Override {written_id}={written_name}"
        if listed_as not in ids:
            problems.append(InputError(f"{override}: the lists have no ID {listed_as}."))
        elif name != NEW and name not in existing:
            problems.append(
                InputError(f"{override}: there is no resonator {name}. For a new one, write new.")
            )
        elif name != NEW and owners.setdefault(name, listed_as) != listed_as:
            problems.append(
                InputError(f"{override}: resonator {name} is given to ID {owners[name]} already.")
            )
        checked[listed_as] = name
    if problems:
        raise together(problems, "Nothing was imported.")
    return checked


def _earlier_overrides(
    present: Sequence[Tone], listed: Sequence[ListedTone], overrides: Mapping[str, str]
) -> dict[str, str]:
    """What a person has settled stays settled while the tone is the same."""
    same = {(tone.id, tone.frequency_hz) for tone in listed}
    return {
        listed_id(tone): tone.resonator.name
        for tone in present
        if tone.identity is Identity.OVERRIDDEN
        and (tone.listed_as, tone.frequency_hz) in same
        and tone.resonator.name not in overrides.values()
    }


def _with_a_past(session: Session, cooldown: Cooldown) -> set[str]:
    earlier = select(Cooldown.id).where(
        Cooldown.array_id == cooldown.array_id, Cooldown.number < cooldown.number
    )
    ids = union(*(select(table.resonator_id).where(table.cooldown_id.in_(earlier)) for table in (Tone, Run)))
    return set(session.scalars(select(Resonator.name).where(Resonator.id.in_(ids))))


def _mapped(session: Session, cooldown: Cooldown) -> set[str]:
    query = select(Resonator.name).where(
        Resonator.array_id == cooldown.array_id, Resonator.beam_flag.is_not(None)
    )
    return set(session.scalars(query))
