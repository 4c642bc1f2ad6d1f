"""Numba's disk cache, keyed on all the source that a compiled function can reach.

Numba stamps a cached function with its own file alone, so after an edit or an upgrade of anything that it
calls, the old machine code would still run.
"""

import ast
import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit
from numba.core import config
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.registry import cpu_target
from numba.core.runtime.nrt import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

# Parsing only these lines, and not whole files, takes a fifth of a second off every start.
_RELATIVE_IMPORT = re.compile(rb"^from \.[\w.]* import (?:\([^)]*\)|.*)", re.MULTILINE)


def cached_jit(**options: Any) -> Callable[[Function], Function]:
    """In place of `numba.njit(cache=True, **options)`."""

    def decorate(function: Function) -> Function:
        dispatcher: Any = njit(**options)(function)
        if not vars(config)["DISABLE_JIT"]:
            dispatcher._cache = _SourceKeyedCache(function)
        return cast(Function, dispatcher)

    return decorate


class _SourceKeyedCache(FunctionCache):
    """The key is in the files' names: machines or releases that share a folder never write the same file."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        key = hashlib.sha256(repr(cast(Any, cpu_target).target_context.codegen().magic_tuple()).encode())
        for file in sorted(_reached(Path(inspect.getfile(function)))):
            key.update(_read(file)[0])
        name = f"{self._impl.filename_base}.{key.hexdigest()[:16]}"
        self._cache_file = IndexDataCacheFile(self.cache_path, name, key.hexdigest())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Numba would first import all that its compiler knows, which finished code does not need."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def _reached(file: Path) -> set[Path]:
    """The file, and all that it imports from this project, however indirectly."""
    found, waiting = set(), [file]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += _read(file)[1]
    return found


@functools.cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """Its source, and the files of its relative imports."""
    source, modules = file.read_bytes(), []
    for node in ast.parse(b"\n".join(_RELATIVE_IMPORT.findall(source))).body:
        if isinstance(node, ast.ImportFrom):
            module = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            modules += [module, *(module / alias.name for alias in node.names)]
    files = [each for module in modules for each in (module.with_suffix(".py"), module / "__init__.py")]
    return source, [each for each in files if each.is_file()]
