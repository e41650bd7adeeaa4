"""Nonparametric population PK/PD modelling with Pmetrics' files.

The names in `__all__` are the public interface. They load on first use, so that `npsa --help` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.api import evaluate, fit, load, predict
    from npsa.fitters.hybrid import Hybrid
    from npsa.fitters.osat import OSAT
    from npsa.inputs import read_data, read_model
    from npsa.result import Result

__all__ = [
    "OSAT",
    "Hybrid",
    "InputError",
    "Result",
    "evaluate",
    "fit",
    "load",
    "predict",
    "read_data",
    "read_model",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("npsa")
    if name in __all__:
        return getattr(importlib.import_module("npsa.api"), name)
    raise AttributeError(f"module 'npsa' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
