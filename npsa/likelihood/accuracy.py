"""Which solver serves which purpose under each choice of `solver`, and how accurately."""

from pkmodels.errors import InputError
from pkmodels.model import Model
from pkmodels.notes import Kind, Note, noted
from pkmodels.solvers.python_cvode import ScikitsOdes
from pkmodels.solvers.solver import Solver, System, Tolerance
from pkmodels.solvers.sundials import load_sundials
from pkmodels.subjects import Data

SOLVERS = ("auto", "cvode", "scikits-odes")

# These are relative tolerances. In the search, CVODE needs a tighter one than Runge-Kutta to be as accurate.
SEARCH, CVODE_SEARCH, PREDICTION, RESULT = 1e-6, 1e-8, 1e-9, 1e-10
ROUGH = 1e-4
"""For climbs that only find starts for the search."""

# These are finite-difference steps in unit coordinates. CVODE needs the longer one, because its results are noisy at
# the size of its tolerance, whereas those of the other solvers are smooth.
SMOOTH_STEP, NOISY_STEP = 1e-7, 1e-4

_NO_SUNDIALS = (
    "No SUNDIALS that npsa can use is installed, so SciPy's LSODA took CVODE's place, at the same tolerance. It is "
    "slower. To have CVODE, install SUNDIALS 6 or 7 (on Debian 12: apt install libsundials-cvode6)."
)


class Accuracy:
    """Makes solvers for a model and its data. A closed form uses its tolerance for steady states alone."""

    def __init__(self, data: Data, model: Model, solver: str) -> None:
        if solver not in SOLVERS:
            raise InputError(f"the solver is '{solver}', but must be one of: {', '.join(SOLVERS)}.")
        self.solver = solver
        self.system = System(data, model, ScikitsOdes if solver == "scikits-odes" else None)
        self.exact = self.system.closed_form and solver == "auto"
        self.notes = noted(Kind.INPUT, [*data.notes, *model.notes, *self.system.notes])
        if not self.exact and self.system.binding is None and load_sundials() is None:
            self.notes.append(Note(_NO_SUNDIALS, Kind.SOLVER))

    def for_search(self) -> Solver:
        return Solver(self.system, *self.tolerances(SEARCH, CVODE_SEARCH))

    def for_prediction(self) -> Solver:
        return Solver(self.system, *self.tolerances(PREDICTION, RESULT))

    def for_result(self) -> Solver:
        return Solver(self.system, *self.tolerances(None, RESULT))

    def tolerances(self, vectorised: float | None, cvode: float) -> tuple[Tolerance | None, Tolerance | None]:
        """Those of our own steppers and of CVODE, from these relative ones. One that is not to be used has None."""
        tolerance = self.system.tolerance
        if self.exact:
            return tolerance(RESULT), None
        first = None if self.solver != "auto" or vectorised is None else tolerance(vectorised)
        return first, tolerance(cvode)
