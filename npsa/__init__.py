"""Nonparametric population PK/PD modelling with Pmetrics' files.

The names in `__all__` are the public interface. They load on first use, so that `npsa --help` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from npsa.likelihood.ranks import end_all_on_uncaught_error as _end_all_on_uncaught_error
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.api import evaluate, fit, predict
    from npsa.checking import Check, check
    from npsa.comparing import compare
    from npsa.comparison import Comparison
    from npsa.conversion import convert
    from npsa.fitters.hybrid import Hybrid
    from npsa.fitters.npag import NPAG
    from npsa.fitters.npsa import NPSA
    from npsa.fitters.osat import OSAT
    from npsa.inputs import read_data, read_model
    from npsa.likelihood.custom import CustomLikelihood
    from npsa.result import Result, load
    from pkmodels.builder import ModelBuilder

__all__ = [
    "NPAG",
    "NPSA",
    "OSAT",
    "Check",
    "Comparison",
    "CustomLikelihood",
    "Hybrid",
    "InputError",
    "ModelBuilder",
    "Result",
    "check",
    "compare",
    "convert",
    "evaluate",
    "fit",
    "load",
    "predict",
    "read_data",
    "read_model",
]
# Between them, these import every public name. The light ones come first.
_MODULES = ("pkmodels.builder", "npsa.conversion", "npsa.checking", "npsa.api", "npsa.comparing")

_end_all_on_uncaught_error()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("npsa")
    if name in __all__:
        return next(getattr(module, name) for module in map(importlib.import_module, _MODULES) if hasattr(module, name))
    raise AttributeError(f"module 'npsa' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
