"""`observe`: every resonator's model, applied to a manifest's files."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from pathlib import Path

from ...firmware_export.listing import target_of
from ...model.measuring.estimators import ESTIMATORS
from ..cluster.runner import Cluster, OwnProcess, available_cores
from ..cluster.task import Failure
from ..errors import FleetError, UnavailableError, some
from ..home import Home
from ..outcomes import Fault
from ..readers.errors import InputError, together
from ..readers.manifest import AnyManifest, Listing, read_manifest
from ..readers.paths import printable
from ..settings import Settings
from ..store import Kind
from .filter_models import from_filters
from .measuring import FileTask, measure_file
from .models import Models, from_catalog, from_image
from .outputs import Outputs, read_provenance, unwritten
from .parts import ChannelPart, Part, parts_folder
from .photon_list import PhotonList
from .plan import PlannedFile, divide, plan_files
from .result import Observation, ObservedFile, ObservedResonator, Use
from .short_files import with_short_files_together

AnyPath = str | os.PathLike[str]
Progress = Callable[[int, int], None]

# One core gets through this much in about the time that Ray and its workers need to start.
SMALL_JOB_BYTES = 2**31
_CLUSTER_WORKERS = 32  # that a file is divided among, where the settings do not say how many there are
_MOST_NAMED = 20


def observe(
    home: Home | None,
    manifest: AnyManifest,
    cooldown: int | None,
    out: AnyPath,
    array: str | None = None,
    *,
    estimator: str | None = None,
    image: AnyPath | None = None,
    models_from: AnyPath | None = None,
    look: AnyPath | None = None,
    response: AnyPath | None = None,
    response_of: Sequence[str] = (),
    spans: Sequence[tuple[float, float]] = (),
    encoding: str | None = None,
    progress: Progress = lambda done, total: None,
) -> Observation:
    """Write the photons in a manifest's files to `out`: CSV, Parquet, FITS, or MKIDPipeline's `.h5`.

    The models are those of the data's dates, those of an `image`, which needs no home, or those that the
    earlier result `models_from` was made with. Without an `estimator`, each resonator has its best.

    `look` names a page for a quick look. `response` names an OGIP response matrix, summed over the resonators
    `response_of`, or over all. `spans` are the Unix starts and stops of MKIDPipeline's tables.

    A bad file or resonator raises nothing while another can be observed: see the result's `problems`.
    `progress` counts megabytes.
    """
    outputs = Outputs.asked(out, look, response, response_of, spans)
    _check_request(estimator, image, models_from, response)
    listing = read_manifest(manifest, encoding)
    others = [Path(each).expanduser() for each in (listing.source, image, models_from) if each is not None]
    outputs = outputs.sparing([*others, *dict.fromkeys(entry.path for entry in listing.entries)])
    if not listing.entries:
        raise together(
            listing.problems or [InputError(f"{listing.source} lists no files.")], "Nothing was written."
        )
    ids = list(dict.fromkeys(e.resonator for e in listing.entries if e.request.kind is not Kind.SWEEP))
    with home.models_lock() if home else nullcontext():
        if image is not None:
            from_export = from_image if target_of(Path(image).expanduser()) == "image" else from_filters
            models = from_export(Path(image).expanduser(), home, ids, cooldown, array)
        elif home is not None:
            earlier = models_from and read_provenance(Path(models_from))
            models = from_catalog(home, ids, cooldown, array, earlier, estimator)
        else:
            raise FleetError("Without a home, there must be an image to take the models from.")
        if outdated := [id for id in ids if id not in models.names]:
            cause = (
                "This cooldown's frequency lists do not have these IDs, and list their resonators as others"
            )
            listing.problems.append(InputError(f"{cause}: {some(outdated, _MOST_NAMED)}."))
        if not models.keys:
            raise _nothing(list(models.resonators.values()), listing)
        outputs.check_resonators(models)
        return _observe(listing, models, estimator, outputs, home.settings if home else Settings(), progress)


def _observe(
    listing: Listing,
    models: Models,
    estimator: str | None,
    outputs: Outputs,
    settings: Settings,
    progress: Progress,
) -> Observation:
    files = plan_files(listing, models, estimator, settings.limits)
    files = with_short_files_together(files, models, settings.limits)
    if _is_worth_sharing(divided := divide(files, _workers(settings)), settings):
        files = divided
    try:
        with parts_folder(outputs.out, {file.key for file in files}) as folder:
            parts = {file.key: part for file in files if (part := Part.read(folder / file.key))}
            resumed = len(parts)
            parts |= _measure(files, parts, models, folder.absolute(), settings, progress)
            photons = PhotonList.of(models, files, parts, folder)
            if any(resonator.state == Use.OBSERVED for resonator in photons.resonators):
                inputs = [ObservedFile(file.name, parts[file.key].sha256, file.bytes) for file in files]
                observation = _observation(
                    photons, listing, models, estimator, [i for i in inputs if i.sha256]
                )
                return replace(outputs.write(photons, observation, models), resumed=resumed)
    except OSError as error:
        raise unwritten(outputs.out, error) from error
    raise _nothing(photons.resonators, listing)


def _workers(settings: Settings) -> int:
    return settings.workers or (_CLUSTER_WORKERS if settings.ray_address else available_cores())


def _is_worth_sharing(files: Iterable[PlannedFile], settings: Settings) -> bool:
    """By what others could do while one works on the largest."""
    alone = not settings.ray_address and _workers(settings) == 1
    return not alone and sum(sorted(file.cost for file in files)[:-1]) >= SMALL_JOB_BYTES


def _check_request(estimator: str | None, image: object, models_from: object, response: object) -> None:
    if estimator not in (None, *ESTIMATORS):
        raise FleetError(f"There is no estimator {estimator!r}. Choose from {', '.join(ESTIMATORS)}.")
    if image is not None and (estimator not in (None, "venom") or models_from is not None):
        raise FleetError(
            "An image holds only its own networks. Leave out --image, or the other choice of model."
        )
    if image is not None and response is not None:
        raise FleetError(
            "An image does not hold what a response is made from. Leave out --image or --response."
        )


def _measure(
    files: Sequence[PlannedFile],
    done: dict[str, Part],
    models: Models,
    folder: Path,
    settings: Settings,
    progress: Progress,
) -> dict[str, Part]:
    """The parts that are not yet done. The largest go first, so that no worker is left alone with one."""
    waiting = {file.key: file for file in sorted(files, key=lambda f: -f.cost) if file.key not in done}
    size = {file.key: file.measured_bytes / 1e6 for file in files}
    total_mb, done_mb = int(sum(size.values())) + 1, sum(size[key] for key in done)

    def tasks() -> Iterator[FileTask]:
        for file in waiting.values():
            loaded = iter(models.load_chosen([choice for choice in file.choices if choice]))
            chosen = [choice and next(loaded) for choice in file.choices]
            yield FileTask(
                file.path,
                [e.request for e in file.entries],
                chosen,
                folder / file.key,
                settings.limits,
                file.checksummed,
                file.beside,
            )

    def here(task: FileTask) -> Part:
        return measure_file(
            task, lambda share: progress(int(done_mb + share * size[task.part.name]), total_mb)
        )

    parts = {}
    progress(int(done_mb), total_mb)
    with ExitStack() as stack:
        if not _is_worth_sharing(waiting.values(), settings):
            results = OwnProcess(settings).map(here, tasks())
        else:
            results = stack.enter_context(Cluster.start(settings)).map(measure_file, tasks())
        for task, result in stack.enter_context(closing(results)):
            if isinstance(result, Failure) and result.fault == Fault.IO:
                raise OSError(re.sub(r"^\w+: \[Errno \d+\] ", "", result.message))
            if isinstance(result, Failure):
                lost = f"{task.path}: it could not be measured ({result.fault}). {result.message}"
                result = Part([ChannelPart(lost, request.start_unix_s) for request in task.requests], {})
            elif not task.part.is_dir():
                raise UnavailableError(
                    f"What a worker wrote in {folder} is not there. Put --out on a shared disk."
                )
            parts[task.part.name], done_mb = result, done_mb + size[task.part.name]
            progress(int(done_mb), total_mb)
    progress(total_mb, total_mb)
    return parts


def _observation(
    photons: PhotonList,
    listing: Listing,
    models: Models,
    estimator: str | None,
    inputs: list[ObservedFile],
) -> Observation:
    resonators = photons.resonators
    problems = [*map(str, listing.problems), *_grouped(resonators, lambda resonator: resonator.problems)]
    mismatched = sum(resonator.mismatched for resonator in resonators)
    if mismatched > max(1, sum(resonator.state == Use.OBSERVED for resonator in resonators) / 2):
        problems.append(
            f"Most resonators' data do not match their models. Are they of cooldown {models.cooldown}?"
        )
    notes = [*listing.notes, *models.notes, *_grouped(resonators, lambda resonator: resonator.notes)]
    notes += photons.coincidences.notes
    first_s, last_s = photons.span_s
    used = {name for each in resonators if each.estimator for name in each.estimator.split(", ")}
    return Observation(
        array=models.array,
        cooldown=models.cooldown,
        estimator=estimator or ", ".join(sorted(used)),
        image_sha256=models.image_sha256,
        manifest=listing.source.absolute(),
        manifest_sha256=listing.sha256,
        start_unix_s=photons.start_unix_s,
        duration_s=last_s - first_s,
        photons=sum(resonator.photons for resonator in resonators),
        kept=sum(resonator.kept for resonator in resonators),
        complete=not problems,
        problems=list(map(printable, problems)),
        notes=list(map(printable, notes)),
        resonators=resonators,
        inputs=inputs,
        coincidences_s=photons.coincidences.times_s.tolist(),
        crosstalk=photons.crosstalk,
    )


def _grouped(
    resonators: Sequence[ObservedResonator], texts: Callable[[ObservedResonator], list[str]]
) -> list[str]:
    """A sentence for each cause, with the details of the first resonator that has it."""
    groups: dict[str, dict[str, str]] = {}
    for resonator in resonators:
        for text in texts(resonator):
            groups.setdefault(text.partition(": ")[0], {}).setdefault(resonator.id, text)
    sentences = []
    for cause, members in groups.items():
        (first, text), *_ = members.items()
        if len(set(members.values())) > 1:
            text = f"{cause}. For {first}{text.removeprefix(cause)}"
        who = f"Resonator{'s' * (len(members) > 1)} {some(list(members), _MOST_NAMED)}"
        sentences.append(f"{who}: {text}{'.' * (not text.endswith(('.', '?')))}")
    return sentences


def _nothing(resonators: Sequence[ObservedResonator], listing: Listing) -> FleetError:
    causes = [*map(str, listing.problems), *_grouped(resonators, lambda each: each.problems or each.notes)]
    return FleetError(
        "\n  ".join(["No resonator could be observed, and nothing was written.", *causes[:_MOST_NAMED]])
    )
