"""Numbers cut short to keep the report's files small, so that the page can round them again."""

from collections.abc import Iterable

_FIGURES = 4


def rounded(values: Iterable[float | None]) -> list[float | None]:
    """To about four figures, with None for NaN."""
    return [None if value is None or value != value else _shortened(value) for value in values]


def _shortened(value: float) -> float:
    """A last figure of 5 is a tie for the next rounding, which could go the wrong way: 7.4046 to 7.41."""
    text = f"{value:.{_FIGURES}g}"
    if text[-1] not in "05" and "e" not in text:
        return float(text)
    for figures in range(_FIGURES, 17):
        text = f"{value:.{figures - 1}e}"
        if not text.partition("e")[0].rstrip("0.").endswith("5"):
            return float(text)
    return value
