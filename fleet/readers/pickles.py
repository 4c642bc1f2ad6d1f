"""Reading the data in a pickle without unpickling it.

Nothing that a pickle names is imported or called, not even NumPy. This module follows the instructions that
build plain data, stands in for the few globals on the allow-list, and refuses every other by name.
"""

import pickletools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import limits
from .arrays import StoredArray
from .errors import InputError, quoted

_LITERALS = {
    *("INT", "BININT", "BININT1", "BININT2", "LONG", "LONG1", "FLOAT", "BINFLOAT"),
    *("UNICODE", "BINUNICODE", "SHORT_BINUNICODE", "STRING", "BINSTRING", "SHORT_BINSTRING"),
    *("BINBYTES", "SHORT_BINBYTES", "NONE"),
}
_CONSTANTS = {"NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_MOST_ELEMENTS = 2**20


@dataclass
class _Dtype:
    code: str
    order: str = "<"

    def values(self, content: bytes | str | list[Any]) -> list[Any]:
        if isinstance(content, list):
            return content
        if not re.fullmatch(r"[biufcSU][1-9]\d{0,3}", self.code):
            return [None]
        raw = content.encode("latin-1") if isinstance(content, str) else content  # Python 2 had no bytes.
        if self.code[0] == "U":
            return [raw.decode("utf-32-be" if self.order == ">" else "utf-32-le").rstrip("\0")]
        return np.frombuffer(
            raw, np.dtype(self.code).newbyteorder(">" if self.order == ">" else "<")
        ).tolist()


@dataclass(frozen=True)
class _Global:
    stand_in: Callable[..., Any]


# An array becomes a flat list, and a NumPy scalar a Python one. Dates are of no use here.
_ALLOWED: dict[str, Callable[..., Any]] = {
    "numpy.ndarray": lambda *_: [],
    "numpy.dtype": lambda code, *_: _Dtype(code),
    **{f"numpy.{core}.multiarray._reconstruct": lambda *_: [] for core in ("core", "_core")},
    **{
        f"numpy.{core}.multiarray.scalar": lambda kind, raw: kind.values(raw[:4096])[0]
        for core in ("core", "_core")
    },
    "_codecs.encode": lambda text, _: text,
    "collections.OrderedDict": lambda: {},
    "datetime.datetime": lambda *_: None,
}


def load_object(array: StoredArray) -> Any:
    """The one object in an array of objects."""
    if not array.dtype.hasobject:
        raise InputError(f"{array.name} is an array of {array.dtype}, where a pickled object was expected.")
    content = b"".join(piece.tobytes() for piece in array.pieces(()))
    limits.check(len(content), limits.METADATA_BYTES, f"bytes or more in {array.name}")
    try:
        return _Machine(array.name).run(content)[0]
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError):
        raise InputError(f"it is damaged: the pickle in {array.name} cannot be read.") from None


class _Machine:
    def __init__(self, name: str) -> None:
        self._name = name
        self._stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[int, Any] = {}
        self._elements = 0

    def run(self, content: bytes) -> Any:
        for opcode, argument, _ in pickletools.genops(content):
            self._step(opcode.name, argument)
        return self._stack.pop()

    def _step(self, name: str, argument: Any) -> None:
        stack = self._stack
        match name:
            case _ if name in _LITERALS:
                stack.append(argument)
            case _ if name in _CONSTANTS:
                stack.append(_CONSTANTS[name])
            case "PROTO" | "FRAME" | "STOP":
                pass
            case "MARK":
                self._marks.append(len(stack))
            case "MEMOIZE" | "PUT" | "BINPUT" | "LONG_BINPUT":
                self._memo[len(self._memo) if argument is None else argument] = stack[-1]
            case "GET" | "BINGET" | "LONG_BINGET":
                stack.append(self._memo[argument])
            case "EMPTY_LIST" | "LIST":
                stack.append(self._marked() if name == "LIST" else [])
            case "EMPTY_DICT" | "DICT":
                stack.append(_pairs(self._marked() if name == "DICT" else []))
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3":
                stack.append(tuple(self._marked() if name == "TUPLE" else self._last(int(name[-1]))))
            case "APPEND" | "APPENDS":
                items = self._marked() if name == "APPENDS" else self._last(1)
                stack[-1].extend(items)
            case "SETITEM" | "SETITEMS":
                items = self._marked() if name == "SETITEMS" else self._last(2)
                stack[-1].update(_pairs(items))
            case "GLOBAL" | "INST" | "STACK_GLOBAL":
                stack.append(self._global(".".join(argument.split(" ") if argument else self._last(2))))
            case "REDUCE":
                function, arguments = self._last(2)
                stack.append(function.stand_in(*arguments[:4]))
            case "BUILD":
                state = stack.pop()
                self._build(stack[-1], state)
            case _:
                raise InputError(
                    f"the pickle in {self._name} uses the instruction {name}, which is not allowed."
                )

    def _global(self, name: str) -> _Global:
        if name not in _ALLOWED:
            raise InputError(f"the pickle in {self._name} refers to {quoted(name)}, which is not allowed.")
        return _Global(_ALLOWED[name])

    def _build(self, target: Any, state: tuple[Any, ...]) -> None:
        if isinstance(target, _Dtype):
            target.order = state[1]
            return
        kind, _, content = state[-3:]
        self._elements += len(content)
        limits.check(self._elements, _MOST_ELEMENTS, f"array elements in {self._name}")
        target.extend(kind.values(content))

    def _marked(self) -> list[Any]:
        return self._last(len(self._stack) - self._marks.pop())

    def _last(self, count: int) -> list[Any]:
        return [self._stack.pop() for _ in range(count)][::-1]


def _pairs(items: list[Any]) -> dict[str, Any]:
    """Only text keys are kept: hashing a nested tuple can take for ever."""
    return {key: value for key, value in zip(items[::2], items[1::2], strict=True) if isinstance(key, str)}
