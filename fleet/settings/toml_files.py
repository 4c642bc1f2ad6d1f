"""Reading the TOML files that people write."""

import re
import tomllib
from itertools import accumulate
from pathlib import Path
from typing import Any

from ..errors import FleetError

MOST_PROBLEMS = 50  # that are listed

_MOST_BYTES = 2**18
_DEEPEST = (
    16  # brackets within brackets, or parts of a key. The parser recurses on one and squares the other.
)
_STRING_OR_COMMENT = re.compile(
    r"""(#[^\n]*|"{3}(?:\\.|[^\\])*?(?:"{3,5}|\\?\Z)|'{3}.*?(?:'{3,5}|\Z)|"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?"""
    r"|[“”„][^“”\n]*[“”]?|[‘’][^‘’\n]*[‘’]?)",
    re.DOTALL,
)
# What a web page or a word processor puts in place of a space or a minus, and what it adds unseen.
_PLAIN = str.maketrans(
    dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u202f\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\x1a", "")
    | {"\u2212": "-"}
)


def toml_text(file: Path) -> str:
    """A TOML file as any editor may have saved it. What is between plain quotes is left as it is."""
    with file.open("rb") as opened:
        content = opened.read(_MOST_BYTES + 1)
    if len(content) > _MOST_BYTES:
        raise FleetError(f"{file} is over {_MOST_BYTES // 1024} KiB, and so is no settings file or recipe.")
    text = content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    parts = _STRING_OR_COMMENT.split(re.sub(r"\r+\n?", "\n", text))
    parts[::2] = [part.translate(_PLAIN) for part in parts[::2]]
    parts[1::2] = [re.sub(r"^[“”„‘’]([^\"]*)[“”‘’]$", r'"\1"', part) for part in parts[1::2]]
    return "".join(parts)


def read_toml(file: Path) -> dict[str, Any]:
    try:
        text = toml_text(file)
        _check_depth(text)
        return tomllib.loads(text)
    except OSError as error:
        raise FleetError(f"{file} cannot be read: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise FleetError(f"{file} is not UTF-8 text. Save it as UTF-8.") from None
    except ValueError as error:
        raise FleetError(f"{file} is not valid TOML: {str(error)[:300]}.") from None


def _check_depth(text: str) -> None:
    bare = "".join(_STRING_OR_COMMENT.split(text)[::2])
    if (
        max(accumulate(1 if mark in "[{" else -1 for mark in re.findall(r"[][{}]", bare)), default=0)
        > _DEEPEST
    ):
        raise ValueError(f"its brackets are nested over {_DEEPEST} deep")
    if any(key.count(".") >= _DEEPEST for key in re.split(r"[=,\n]", bare)):
        raise ValueError(f"a key has over {_DEEPEST} dotted parts")
