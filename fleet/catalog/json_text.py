"""Parsing the JSON of rows and stored models, which is most of the work of reading a large array."""

import json
from typing import Any

from pydantic_core import from_json


def parse_json(text: str | bytes) -> Any:
    """As `json.loads`, which is three times slower but also takes half of a surrogate pair."""
    try:
        return from_json(text)
    except (TypeError, ValueError):
        return json.loads(text)
