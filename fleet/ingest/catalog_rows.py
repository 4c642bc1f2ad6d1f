"""The catalog's side of an ingest: what is there already, and the rows to add."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import delete, insert, select, update
from sqlalchemy.orm import Session

from ...model.readout.low_pass import is_board_rate, is_capture
from ..catalog.base import now
from ..catalog.detectors import Cooldown, Resonator, Tone, ensure_feedlines, ensure_resonators
from ..catalog.laser_sets import span_columns
from ..catalog.runs import Run, loop_column
from ..catalog.timeline import date_again
from ..readers.errors import InputError
from ..readers.gen3 import is_gen3
from ..readers.manifest import Entry
from ..store import Kind, RunRef
from ..store.runs import TracesChecksum
from .checking import Examined, place_of
from .repeats import Listed, Repeats

_RATE_TOLERANCE = 1e-6
_IDS_AT_ONCE = 10_000


@dataclass(slots=True)
class _Known:
    ref: RunRef
    traces_checksum: str
    id: int | None = None  # None until it is committed
    superseded: bool = False
    earlier: bool = False
    left_out: bool = False
    listed: bool = False  # by this ingest
    outgrown: bool = False  # this ingest has the same records and more


class CatalogRows:
    """The runs of a cooldown's resonators, as they will be after this ingest."""

    def __init__(self, replace: bool, revive: bool) -> None:
        self._replace, self._revive = replace, revive
        self._runs: dict[str, list[_Known]] = defaultdict(list)
        self._rows: list[tuple[str, dict[str, Any]]] = []
        self._moves: list[dict[str, Any]] = []
        self._dates: list[dict[str, Any]] = []
        self._redated: set[str] = set()  # resonators
        self._obsolete: list[int] = []
        self._repeats = Repeats()

    def load(self, session: Session, cooldown: Cooldown, names: set[str]) -> None:
        query = select(Run, Resonator.name).join(Resonator).where(Run.cooldown_id == cooldown.id)
        for run, name in session.execute(query.execution_options(yield_per=2000)):
            if run.kind is Kind.PULSES and run.records and not run.superseded:
                self._repeats.add(run.traces_checksum, Listed(name, run.source, tuple(run.lines_ev), run.id))
            if name in names:
                self._runs[name].append(
                    _Known(run.ref, run.traces_checksum, run.id, run.superseded, run.earlier, run.left_out)
                )

    def admit(self, name: str, run: Examined) -> bool:
        """Whether the run must be stored. Refuses one that conflicts with the resonator's others."""
        copy = self._copy(name, run)
        if copy and (copy.listed or self._stays_retired(copy)):
            return False
        # Earlier lasers are still in use, for the data of their own time.
        stored = copy is not None and (not copy.superseded or (copy.earlier and not self._revives_earlier))
        for known in self._runs[name]:
            if known is not copy and (known.listed or not (stored or known.superseded)):
                self._check(name, run, known)
        if copy and stored:
            copy.listed = True
            if run.span and run.span != (copy.ref.start_unix_s, copy.ref.end_unix_s):
                self._dates.append({"id": copy.id, **span_columns(run.span)})
                self._redated.add(name)
        return not stored

    @property
    def _revives_earlier(self) -> bool:
        return self._replace and self._revive

    def _stays_retired(self, known: _Known) -> bool:
        return known.left_out or (known.superseded and not (known.earlier or self._revive))

    def why_retired(self, name: str, run: Examined) -> str:
        """Empty for a run that will be used."""
        copy = self._copy(name, run)
        if copy is None or not self._stays_retired(copy):
            return ""
        return "it was left out, until `bring-back`" if copy.left_out else "it was superseded, and stays so"

    def _copy(self, name: str, run: Examined) -> _Known | None:
        return next((known for known in self._runs[name] if known.ref.checksum == run.checksum), None)

    def _check(self, name: str, run: Examined, known: _Known) -> None:
        same_samples = known.traces_checksum == run.traces_checksum
        if same_samples and known.listed and run.recording.records and not _is_flat(run):
            raise InputError(
                f"{place_of(run.entry)}: resonator {name} has the same records in {known.ref.source}, "
                "described differently. List them once; several lines go in one cell, as in 808 920."
            )
        known.outgrown = known.outgrown or (not known.listed and _has_grown_from(run, known))
        stays = known.listed or not (same_samples or known.outgrown or self._replace)
        if stays and (conflict := clash(run, known.ref)):
            advice = "" if known.listed else " To use the new runs alone, add --replace."
            raise InputError(f"{place_of(run.entry)}: resonator {name} has {conflict}.{advice}")

    def listed_again(self) -> dict[tuple[str, str], RunRef]:
        """The runs of earlier ingests that this one lists, by resonator and checksum."""
        return {
            (name, known.ref.checksum): known.ref
            for name, runs in self._runs.items()
            for known in runs
            if known.id and known.listed
        }

    def move(self, name: str, run: Examined, path: str, first_record: int) -> None:
        """Point a run at a new copy. Its row stays, so that nothing takes it for new data."""
        if copy := self._copy(name, run):
            self._moves.append({"id": copy.id, "path": path, "first_record": first_record})

    def add(self, name: str, run: Examined, path: str, first_record: int) -> None:
        recording, ref = run.recording, run.ref(path, first_record)
        # A superseded run that comes back gets a new row, and so counts as new data.
        for known in [known for known in self._runs[name] if known.ref.checksum == run.checksum]:
            self._runs[name].remove(known)
            self._obsolete += [known.id] if known.id else []
        self._runs[name].append(_Known(ref, run.traces_checksum, listed=True))
        row = {
            "traces_checksum": run.traces_checksum,
            "lines_ev": list(run.lines_ev) if len(run.lines_ev) <= 100 else [],
            "listed_as": run.entry.resonator,
            "loop": run.loop and loop_column(run.loop),
        }
        self._rows.append((name, vars(ref) | row))
        pulses = recording.kind is Kind.PULSES and recording.records
        if pulses and not (self._repeats.has(run.traces_checksum) and _is_flat(run)):
            self._repeats.add(run.traces_checksum, Listed(name, run.entry.file, tuple(row["lines_ev"])))

    def notes(self) -> list[str]:
        dated = [f"Stored runs that take a new date: {len(self._dates):,}."] * bool(self._dates)
        return [*self._repeats.notes(set(self.superseded())), *dated]

    def superseded(self) -> list[int]:
        """Earlier runs that came again longer or with other labels or, when replacing, were not listed.

        A new sweep also takes the place of those that have no date.
        """
        ids = []
        for runs in self._runs.values():
            listed = [known for known in runs if known.listed]
            relabelled = {known.traces_checksum for known in listed}
            kinds = {known.ref.kind for known in listed if self._revive or known.id is None}
            replaced = set() if not self._replace else set(Kind) if kinds - {Kind.SWEEP} else kinds
            swept = any(known.id is None and known.ref.kind is Kind.SWEEP for known in listed)
            for known in runs:
                if known.id is None or known.listed or (known.superseded and not known.earlier):
                    continue
                old_sweep = swept and known.ref.kind is Kind.SWEEP and known.ref.start_unix_s is None
                unlisted = known.ref.kind in replaced and not known.earlier
                if unlisted or old_sweep or known.outgrown or known.traces_checksum in relabelled:
                    ids.append(known.id)
        return ids

    def write(
        self, session: Session, cooldown: Cooldown, entries: Sequence[Entry], names: Mapping[str, str]
    ) -> None:
        resonators = ensure_resonators(session, cooldown.array, names.values())
        _describe_resonators(
            session, cooldown, entries, {key: resonators[name] for key, name in names.items()}
        )
        changes = (
            (self._obsolete, delete(Run)),
            (self.superseded(), update(Run).values(superseded=True, earlier=False)),
        )
        for ids, statement in changes:
            for start in range(0, len(ids), _IDS_AT_ONCE):
                chosen = statement.where(Run.id.in_(ids[start : start + _IDS_AT_ONCE]))
                session.execute(chosen, execution_options={"synchronize_session": False})
        for changed in filter(None, (self._moves, self._dates)):
            session.execute(update(Run), changed)
        for name in self._redated:
            date_again(session, cooldown.id, resonators[name].id)
        common = {"cooldown_id": cooldown.id, "ingested_at": now()}
        rows = [row | common | {"resonator_id": resonators[name].id} for name, row in self._rows]
        if rows:
            session.execute(insert(Run).execution_options(render_nulls=True), rows)


def _is_flat(run: Examined) -> bool:
    """A channel that is switched off gives the same records under every laser."""
    return all((block == block[0, 0]).all() for block in run.blocks())


def _has_grown_from(run: Examined, known: _Known) -> bool:
    """A file that was ingested while it was still being written must not count twice."""
    new, old = run.recording, known.ref
    if (run.entry.file, new.kind) != (old.source, old.kind) or not 0 < old.records < new.records:
        return False
    checksum, left = TracesChecksum(), old.records
    for block in run.blocks():
        checksum.add(block[:left])
        if (left := left - len(block)) <= 0:
            break
    return checksum.hexdigest() == known.traces_checksum


def clash(run: Examined, other: RunRef) -> str | None:
    """Why two runs cannot be calibrated on together."""
    new = run.recording
    if not (new.records and other.records):
        return None
    # Gen3's stamps have half the rate of its captures, which are brought to theirs when they are loaded.
    rates_hz, formats = sorted([run.sample_rate_hz, other.sample_rate_hz]), (new.format, other.source_format)
    both_taps = (
        is_board_rate(rates_hz[0]) and is_capture(rates_hz[1], new.signals) and any(map(is_gen3, formats))
    )
    if abs(run.sample_rate_hz / other.sample_rate_hz - 1) > _RATE_TOLERANCE and not both_taps:
        return (
            f"mixed sample rates: {run.sample_rate_hz:,.10g} Hz here, and {other.sample_rate_hz:,.10g} Hz in "
            f"{other.source}"
        )
    if new.signals != other.signals:
        return f"records of {new.signals} signals here, and of {other.signals} in {other.source}"
    both_pulses = new.kind is other.kind is Kind.PULSES
    if both_pulses and new.samples != other.samples and None in (new.trigger_index, other.trigger_index):
        return (
            f"records of {new.samples} samples here, and of {other.samples} in {other.source}, which can be "
            "aligned only if both have a trigger_index"
        )
    return None


def _describe_resonators(
    session: Session, cooldown: Cooldown, entries: Sequence[Entry], resonators: Mapping[str, Resonator]
) -> None:
    """Record feedlines and frequencies. A tone from a frequency list is left as it is."""
    feedlines = ensure_feedlines(session, cooldown.array, (e.feedline for e in entries if e.feedline))
    tones = {
        tone.resonator_id: tone for tone in session.scalars(select(Tone).filter_by(cooldown_id=cooldown.id))
    }
    for entry in entries:
        resonator = resonators[entry.resonator]
        if entry.feedline:
            resonator.feedline_id = feedlines[entry.feedline].id
        if entry.frequency_hz is None:
            continue
        if resonator.id not in tones:
            tones[resonator.id] = Tone(cooldown_id=cooldown.id, resonator_id=resonator.id)
            session.add(tones[resonator.id])
        if tones[resonator.id].listed_as is None:
            tones[resonator.id].frequency_hz = entry.frequency_hz
    session.flush()
