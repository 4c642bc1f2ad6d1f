"""The names that `vectors` has taken over."""

from .vectors import (  # noqa: F401
    WIDTH,
    Doubles,
    at_least,
    delayed,
    distance,
    equal,
    greater,
    last,
    load,
    maximum,
    store,
    total,
    zeros,
)
