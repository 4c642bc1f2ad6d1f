"""Sizes far beyond real use, past which a file is refused before anything is allocated for it."""

from .errors import InputError

ARRAY_BYTES = 2**38  # one array, as its header declares it
WHOLE_BYTES = 2**30  # an array, or a compressed chunk of one, that cannot be read piece by piece
MATLAB_BYTES = 2**29  # a MATLAB file from before version 7.3, which is read whole
EXPANSION = 200  # decompressed over stored size, of an array above WHOLE_BYTES
RECORDS = 10_000_000  # in one run
RECORD_SAMPLES = 2**22
ARCHIVE_MEMBERS = 1000
METADATA_BYTES = 2**22  # a pickle, an LJH header, an SRON info file
TABLE_BYTES = 2**28  # a manifest or a list, after decompression
TABLE_ROWS = 1_000_000
FOLDER_FILES = 100_000  # that one row of a manifest stands for
TABLE_COLUMNS = 256
PROBLEMS = 5000  # bad rows, after which the rest of a manifest or a list is not read

BLOCK_BYTES = 2**23  # not a limit: how much of an array is read at once


def check(amount: int, limit: int, what: str) -> None:
    """`what` completes "the file has 12 ...", as in "records"."""
    if amount > limit:
        raise InputError(
            f"it has {amount:,} {what}, and the limit is {limit:,}. If it is not damaged, split it up."
        )
