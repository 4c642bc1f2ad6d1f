"""The files that `observe` is asked for: checking their names, and writing them all or none."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self
from urllib.parse import quote

from ..errors import FleetError, some
from ..readers.paths import files_of
from ..staging import refuse_overwriting, staged_file
from . import event_list, mkidpipeline, ogip, quick_look, tables
from .models import Models
from .photon_list import PhotonList
from .pixel_grid import Grid
from .result import Observation, ObservedResonator, Use

AnyPath = str | os.PathLike[str]
Writers = dict[Path, Callable[[Path], None]]  # Each is given where to write in place of its file.

SUFFIXES = (".csv", ".parquet", ".h5", ".fits")
RESONATOR = "{resonator}"  # in a response's name

_PROVENANCE = {".h5": mkidpipeline.h5_provenance, ".fits": event_list.fits_provenance}


@dataclass(frozen=True)
class Outputs:
    out: Path
    page: Path | None
    response: Path | None
    response_of: Sequence[str]
    spans: Sequence[tuple[float, float]]
    inputs: Sequence[Path] = ()

    @classmethod
    def asked(
        cls,
        out: AnyPath,
        look: AnyPath | None,
        response: AnyPath | None,
        response_of: Sequence[str],
        spans: Sequence[tuple[float, float]],
    ) -> Self:
        out = Path(out).expanduser()
        page, matrix = (None if each is None else Path(each).expanduser() for each in (look, response))
        if out.suffix.lower() not in SUFFIXES:
            raise FleetError(
                f"The suffix of {out} chooses the format, and must be one of {', '.join(SUFFIXES)}."
            )
        if page and page.suffix.lower() not in (".html", ".htm"):
            raise FleetError(f"The quick look is a web page, so {page} should end in .html.")
        if matrix and matrix.suffix.lower() not in (".rmf", ".rsp", ".fits"):
            raise FleetError(f"A response matrix is a FITS file, so {matrix} should end in .rmf.")
        if matrix and matrix.resolve() == out.resolve():
            raise FleetError(
                f"{out} cannot hold both the photons and their response. Give that another name."
            )
        if response_of and not matrix:
            raise FleetError(
                "--response-of chooses the resonators of a response. Name its file with --response."
            )
        if spans and out.suffix.lower() != ".h5":
            raise FleetError(f"Spans are for MKIDPipeline's tables, so {out} should end in .h5.")
        mkidpipeline.check_spans(spans)
        chosen = [response_of] if isinstance(response_of, str) else list(map(str, response_of))
        return cls(out, page, matrix, chosen, spans)

    def sparing(self, inputs: Iterable[Path]) -> Self:
        """With what must not be written over. The names that are known already are checked at once."""
        # A folder that is no Zarr store, such as an image's, may have outputs beside its own files.
        spared = replace(
            self, inputs=[file for path in inputs for file in files_of(path) if _is_read(path, file)]
        )
        spared._check([self.out, self.page, self.response, self.response and ogip.spectrum_of(self.response)])
        return spared

    def check_resonators(self, models: Models) -> None:
        if unknown := [name for name in self.response_of if models.names.get(name, name) not in models.keys]:
            raise FleetError(
                f"There is no response of {some(unknown)}, for want of a model or of a manifest's row."
            )

    def write(self, photons: PhotonList, observation: Observation, models: Models) -> Observation:
        """No file takes its place until all are written, and `out` is the last to do so."""
        observation, outdated = replace(observation, out=[self.out], quick_look=self.page), list[Path]()
        groups = self._response_groups(photons, models)
        observation = replace(
            observation, responses=list(groups), notes=[*observation.notes, *ogip.notes(groups.values())]
        )
        if self.out.suffix.lower() == ".h5":
            observation, writers, outdated = self._photon_tables(photons, observation, models)
        elif self.out.suffix.lower() == ".fits":
            observation = replace(observation, notes=[*observation.notes, *event_list.notes(photons)])
            writers = {self.out: partial(event_list.write_event_list, photons, observation)}
        elif self.out.suffix.lower() == ".parquet":
            writers = {self.out: partial(tables.write_parquet, photons, observation.provenance())}
        else:
            writers = {self.out: partial(tables.write_csv, photons)}
        if self.page:
            writers[self.page] = partial(quick_look.write_page, photons, observation)
        channels = ogip.Channels.of(photons)
        for file, resonators in groups.items():
            spectrum = ogip.Spectrum(photons, observation, channels, resonators)
            writers[file] = partial(spectrum.write_response, models)
            writers[ogip.spectrum_of(file)] = partial(spectrum.write, file.name)
        self._check([*writers, *outdated])
        with ExitStack() as stack:
            for file, write in writers.items():
                stack.enter_context(_blaming(file))
                file.parent.mkdir(parents=True, exist_ok=True)
                write(stack.enter_context(staged_file(file, locked=True)))
        for file in outdated:
            with _blaming(file):
                file.unlink(missing_ok=True)
        return observation

    def _photon_tables(
        self, photons: PhotonList, observation: Observation, models: Models
    ) -> tuple[Observation, Writers, list[Path]]:
        grid = Grid.of(photons.resonators, models.beam_map, models.array)
        pieces = mkidpipeline.pieces(photons, self.out, self.spans)
        notes = [*observation.notes, *grid.notes, *mkidpipeline.notes(photons, pieces)]
        observation = replace(observation, out=[piece.file for piece in pieces], notes=notes)
        write = partial(mkidpipeline.write_photon_table, photons, observation, grid)
        outdated = mkidpipeline.outdated_tables(self.out, pieces, observation)
        # The tables do not record this, so that a second run writes what the first did.
        removed = [f"Tables of an earlier run, which were removed: {some([file.name for file in outdated])}."]
        told = replace(observation, notes=notes + removed * bool(outdated))
        return told, {piece.file: partial(write, piece) for piece in pieces}, outdated

    def _response_groups(self, photons: PhotonList, models: Models) -> dict[Path, list[ObservedResonator]]:
        if not self.response:
            return {}
        names = {models.names.get(name, name) for name in self.response_of}
        chosen = [r for r in photons.resonators if r.state == Use.OBSERVED and (not names or r.id in names)]
        if RESONATOR not in self.response.name:
            return {self.response: chosen} if chosen else {}
        name = self.response.name
        return {self.response.with_name(name.replace(RESONATOR, quote(r.id, safe=""))): [r] for r in chosen}

    def _check(self, names: Iterable[Path | None]) -> None:
        """Raw data are often HDF5 too, and a spectrum's name is derived, so those replace only their like."""
        files = [file for file in names if file]
        refuse_overwriting(files, self.inputs)
        for file in files:
            if file.is_dir():
                raise FleetError(f"{file} is a folder. Name a file.")
            is_ours = {".h5": _has_provenance, ".pha": ogip.is_ours}.get(file.suffix.lower())
            if is_ours and file.is_file() and file.stat().st_size and not is_ours(file):
                raise FleetError(
                    f"{file} was not written by `observe`, and would be overwritten. Choose another name."
                )


def _is_read(source: Path, file: Path) -> bool:
    return file == source or not (source.is_dir() and file.suffix.lower() in (*SUFFIXES, ".html", ".htm"))


def _has_provenance(file: Path) -> bool:
    with suppress(FleetError):
        return bool(read_provenance(file))
    return False


def read_provenance(file: Path) -> Any:
    read = _PROVENANCE.get(file.suffix.lower(), tables.parquet_provenance)
    try:
        return json.loads(read(file.expanduser()))
    except FileNotFoundError:
        raise FleetError(f"{file}: there is no such file.") from None
    except (OSError, KeyError, ValueError):
        raise FleetError(
            f"{file} records no models. Name a .parquet, .fits or .h5 file that `observe` wrote."
        ) from None


def unwritten(file: Path, error: OSError) -> FleetError:
    advice = "What was measured is kept, so mend that and run this again."
    return FleetError(f"{file} cannot be written: {(error.strerror or str(error)).rstrip('.')}. {advice}")


@contextmanager
def _blaming(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritten(file, error) from error
