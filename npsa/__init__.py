"""Nonparametric population PK/PD modelling with Pmetrics' files.

The names in `__all__` are the public interface. They load on first use, so that `npsa --help` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from npsa.likelihood.ranks import end_all_on_uncaught_error as _end_all_on_uncaught_error
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.analyses.analysis import Analysis
    from npsa.analyses.attainment import pta
    from npsa.analyses.dosing import dose
    from npsa.analyses.simulation import exposure, simulate
    from npsa.analyses.validation import validate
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
    from npsa.reporting import report
    from npsa.result import Result, load
    from pkmodels.builder import ModelBuilder

__all__ = [
    "NPAG",
    "NPSA",
    "OSAT",
    "Analysis",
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
    "dose",
    "evaluate",
    "exposure",
    "fit",
    "load",
    "predict",
    "pta",
    "read_data",
    "read_model",
    "report",
    "simulate",
    "validate",
]
_MODULES = {
    "npsa.analyses.analysis": "Analysis",
    "npsa.analyses.attainment": "pta",
    "npsa.analyses.dosing": "dose",
    "npsa.analyses.simulation": "exposure simulate",
    "npsa.analyses.validation": "validate",
    "npsa.api": "CustomLikelihood Hybrid NPAG NPSA OSAT evaluate fit predict",
    "npsa.checking": "Check check",
    "npsa.comparing": "Comparison compare",
    "npsa.conversion": "convert",
    "npsa.inputs": "read_data read_model",
    "npsa.reporting": "report",
    "npsa.result": "Result load",
    "pkmodels.builder": "ModelBuilder",
}

_end_all_on_uncaught_error()


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("npsa")
    for module, names in _MODULES.items():
        if name in names.split():
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'npsa' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
