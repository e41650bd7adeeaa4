"""The fitters by the name that a run records."""

from typing import Any

from npsa.fitters.given import Imported
from npsa.fitters.hybrid import HybridFitter
from npsa.fitters.method import Fitter
from npsa.fitters.npag import NPAGFitter
from npsa.fitters.npsa import NPSAFitter
from npsa.fitters.osat import OSATFitter

FITTERS: dict[str, type[Fitter[Any]]] = {
    fitter.name: fitter for fitter in (HybridFitter, OSATFitter, NPSAFitter, NPAGFitter)
}
REFITTERS = FITTERS | {Imported.name: HybridFitter}
"""The fitter that repeats a run's fit on some of its subjects."""
