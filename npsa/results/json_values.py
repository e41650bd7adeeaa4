"""Python's and NumPy's values as JSON can hold them."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """The value with no NumPy types, and with None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_bytes(record: Mapping[str, Any]) -> bytes:
    return (json.dumps(plain(record), indent=2, allow_nan=False) + "\n").encode()
