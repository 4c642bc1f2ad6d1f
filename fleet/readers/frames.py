"""A pandas DataFrame as a sheet of cells. Nothing here imports pandas."""

import math
from datetime import datetime
from numbers import Integral, Real
from typing import Any, Protocol, runtime_checkable

import numpy as np

from . import limits
from .sheets import Exact, Workbook, kept_rows


@runtime_checkable
class Frame(Protocol):
    """What is used of a DataFrame."""

    @property
    def index(self) -> Any: ...

    def itertuples(self, *args: Any, **kwargs: Any) -> Any: ...


def as_sheet(frame: Any) -> Workbook:
    """Rows are numbered from 0, as `iloc` has them. An index that has a name is a column too."""
    limits.check(len(frame), limits.TABLE_ROWS, "rows")
    if all(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    rows = zip(frame.itertuples(index=False, name=None), frame.isna().to_numpy(), strict=True)
    cells = (["" if blank else _cell(value) for value, blank in zip(*row, strict=True)] for row in rows)
    heading = [str(column).strip() for column in frame.columns]
    return Workbook({"": list(kept_rows(enumerate([heading, *cells], start=-1)))})


def _cell(value: object) -> str:
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
        return Exact(" ".join(map(_cell, value)))
    if isinstance(value, datetime) and value.tzinfo:
        value = value.timestamp()
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value).strip()
    # A column of whole numbers turns to floats as soon as one is missing.
    whole = isinstance(value, Integral) or (math.isfinite(value) and float(value).is_integer())
    return Exact(int(value) if whole else value)  # pyright: ignore[reportArgumentType]
