"""The subjects of a data set, ready to have their posteriors sampled."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.base import Likelihood
from npsa.likelihood.error_families import families_of
from npsa.likelihood.pk import shared_values
from npsa.likelihood.residual_error import ResidualError
from npsa.likelihood.samples import sample_table
from npsa.likelihood.team import Team
from npsa.populations.cloud import Function
from npsa.populations.scale import Scale
from pkmodels.arrays import Floats, Records
from pkmodels.errors import Faults
from pkmodels.solvers.solver import Solver

Found = TypeVar("Found")


class Subjects:
    """Beta is as in `PKLikelihood`: the fixed effects, and then each gamma or lambda that is estimated."""

    def __init__(self, accuracy: Accuracy, threads: int) -> None:
        self.accuracy, system, faults = accuracy, accuracy.system, Faults()
        self.model, self.data, self.scale = system.model, system.data, Scale(system.model.parameters)
        table = sample_table(self.data, self.model, faults)
        faults.raise_any()
        self.samples = np.split(table, np.cumsum(system.samples)[:-1])
        # A closed form is solved so quickly that threads would mostly wait for each other's Python.
        self.solvers = [accuracy.for_search() for _ in range(1 if accuracy.exact else threads)]
        self._team = Team(self.solvers)
        self.beta = shared_values(self.model)
        self._families = families_of(self.model)

    def __len__(self) -> int:
        return len(self.samples)

    def each(self, work: Callable[[int, Function], Found], beta: Floats) -> list[Found]:
        """Call `work(subject, solve)` for the subjects. `solve` gives a row of predictions for each point."""
        chosen = range(len(self))

        def work_on(solver: Solver, part: slice) -> list[Found]:
            return [work(number, self._solving(solver, number, beta)) for number in chosen[part]]

        return [found for piece in self._team.map(work_on, len(chosen), cost=1 << 15) for found in piece]

    def _solving(self, solver: Solver, subject: int, beta: Floats) -> Function:
        def solve(points: Floats) -> Floats:
            rows = Likelihood.rows(points, beta)
            predictions = solver.solve(np.full(len(rows), subject), rows).predictions
            return np.ascontiguousarray(predictions[:, : len(self.samples[subject])])

        return solve

    def of_transformed(self, solve: Function) -> Function:
        """The same predictions, from transformed on the unbounded scale."""
        return lambda transformed: solve(self.scale.points(transformed))

    def residual_error(self, samples: Records, beta: Floats) -> ResidualError:
        """The residual error of one subject's samples, at these shared unknowns."""
        return ResidualError(self._families, samples, np.concatenate([self.scale.lower, beta]))

    def scoring(self, samples: Records, beta: Floats) -> Function:
        """A function that gives the log-likelihood of one subject's samples, for each row of predictions."""
        return self.residual_error(samples, beta).scorer()
