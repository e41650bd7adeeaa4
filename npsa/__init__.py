"""Nonparametric population PK/PD modelling with Pmetrics' files.

The names in `__all__` are the public interface. They load on first use, so that `npsa --help` is quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from npsa.likelihood.ranks import end_all_on_uncaught_error as _end_all_on_uncaught_error
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.analyses.attainment import pta
    from npsa.analyses.data_check import Check, check
    from npsa.analyses.dosing import dose
    from npsa.analyses.simulation import exposure, simulate
    from npsa.analyses.validation import validate
    from npsa.api.analysis import Analysis
    from npsa.api.compare import compare
    from npsa.api.comparison import Comparison
    from npsa.api.convert import convert
    from npsa.api.fit import evaluate, fit, predict
    from npsa.api.methods import NPAG, NPSA, OSAT, Hybrid
    from npsa.api.model_builder import ModelBuilder
    from npsa.api.report import report
    from npsa.api.result import Result, load
    from npsa.inputs.sources import read_data, read_model
    from npsa.likelihood.custom import CustomLikelihood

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
    "npsa.api.analysis": "Analysis",
    "npsa.analyses.attainment": "pta",
    "npsa.analyses.dosing": "dose",
    "npsa.analyses.simulation": "exposure simulate",
    "npsa.analyses.validation": "validate",
    "npsa.api.fit": "CustomLikelihood evaluate fit predict",
    "npsa.api.methods": "Hybrid NPAG NPSA OSAT",
    "npsa.analyses.data_check": "Check check",
    "npsa.api.compare": "Comparison compare",
    "npsa.api.convert": "convert",
    "npsa.inputs.sources": "read_data read_model",
    "npsa.api.report": "report",
    "npsa.api.result": "Result load",
    "npsa.api.model_builder": "ModelBuilder",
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
