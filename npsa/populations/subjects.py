"""The subjects of a data set, ready to have their posteriors sampled.

- *Beta* is the vector of the unknowns that all subjects share: the fixed effects, and then each gamma or lambda of the
  residual error that is estimated.
- *Transformed values* are parameters on an unbounded scale, which is mostly their logarithm. *Points* are parameters in
  their own units. Arrays of either are draws x parameters.
- If the subjects' parameters vary in time, a row of either may go on with a *path*: the deviation of each varying
  quantity in each of the subject's periods. A row that has none is solved with no deviation.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.base import Likelihood
from npsa.likelihood.error_families.registry import families_of
from npsa.likelihood.pk import shared_values
from npsa.likelihood.ranks import Ranks
from npsa.likelihood.residual_error import ResidualError
from npsa.likelihood.samples import sample_table
from npsa.likelihood.team import Team
from npsa.populations.posterior_sampler import Effort, PosteriorSampler, RowFunction, Sampler, Scorer
from npsa.populations.scale import Scale
from npsa.populations.within.paths import path_factor
from npsa.populations.within.sampler import PathSampler, PosteriorGuess
from npsa.populations.within.solving import VaryingAccuracy, bind, bind_in_periods, rows_with_multipliers
from pkmodels.arrays import Floats, Records
from pkmodels.errors import Faults
from pkmodels.model import Model
from pkmodels.periods import Periods
from pkmodels.solvers.solver import Solver
from pkmodels.solvers.state import SOLVED
from pkmodels.variation import NO_VARIATION, Variation

SubjectResult = TypeVar("SubjectResult")
"""Whatever some work gives for one subject."""

# What one subject's work is taken to cost, in solves, when the subjects are shared out among the threads.
_COST_OF_A_SUBJECT = 1 << 15


class Subjects:
    """The subjects of a data set with a model, and the means to predict and score the samples of each, on threads.

    `accuracy` is the model joined to the data, from which solvers are made. `samples` has a table for each subject,
    with a record for each of its observation rows. `scale` turns transformed values into points, and `beta` has the
    values that the model states. `variation` is that within subjects, and if there is any, `periods` has each
    subject's. `solve_counts` has a row for each subject, with the number of its solves and of those that failed.
    `bound_variation` is the variation that the periods were cut for, and `ranks` are those that share a fit's sampling.
    """

    def __init__(self, accuracy: Accuracy, threads: int) -> None:
        """`accuracy` is a model joined to its data. It makes solvers, here at the quick tolerance that searches use."""
        system = accuracy.system
        self.accuracy = accuracy
        self.model = system.model
        self.data = system.data
        self.scale = Scale(self.model.parameters)

        faults = Faults()
        all_samples = sample_table(self.data, self.model, faults)
        faults.raise_any()
        subject_ends = np.cumsum(system.samples)  # The system has each subject's number of observation rows.
        self.samples = np.split(all_samples, subject_ends[:-1])

        self.variation = NO_VARIATION
        self.periods: list[Periods] = []
        to_solve = accuracy
        if isinstance(accuracy, VaryingAccuracy):
            self.variation = accuracy.variation
            self.periods = accuracy.periods_for_posteriors()
            to_solve = bind_in_periods(accuracy, self.variation.quantities, self.periods)

        # A closed form is solved so quickly that threads would mostly wait for each other's Python.
        self.threads = 1 if accuracy.exact else threads
        self.solvers = [to_solve.for_search() for _ in range(self.threads)]
        self._team = Team(self.solvers)
        self.beta = shared_values(self.model)
        self._families = families_of(self.model)
        self.solve_counts = np.zeros((len(self.samples), 2), np.int64)
        self.bound_variation = self.variation
        self.ranks = Ranks()

    def under(self, model: Model, variation: Variation, threads: int) -> "Subjects":
        """The same subjects under another residual error or variation. Their solves are counted together."""
        others = Subjects(bind(self.data, model, self.accuracy.solver, variation), threads)
        others.solve_counts = self.solve_counts
        others.ranks = self.ranks
        return others

    def __len__(self) -> int:
        return len(self.samples)

    def new_sampler(
        self, number: int, rng: np.random.Generator, effort: Effort, guess: PosteriorGuess | None = None
    ) -> Sampler:
        """A sampler of this subject's posterior, with no draws yet. Only one with a path takes a `guess` at it."""
        if not self.variation.terms:
            return PosteriorSampler(rng, effort)
        return PathSampler(rng, effort, path_factor(self.periods[number], self.variation), guess)

    def each(
        self, work: Callable[[int, RowFunction], SubjectResult], beta: Floats, numbers: Sequence[int] | None = None
    ) -> list[SubjectResult]:
        """Call `work(number, solve)` for every subject, on the threads, and return the results in the subjects' order.

        `solve` takes points, and gives that subject's predictions at this beta, as points x observation rows. With
        `numbers`, only those subjects are worked on.
        """
        if numbers is None:
            numbers = range(len(self))

        def work_on(solver: Solver, part: slice) -> list[SubjectResult]:
            return [work(number, self._solve_function(solver, number, beta)) for number in numbers[part]]

        results = []
        for results_of_a_part in self._team.map(work_on, len(numbers), cost=_COST_OF_A_SUBJECT):
            results.extend(results_of_a_part)
        return results

    def _solve_function(self, solver: Solver, number: int, beta: Floats) -> RowFunction:
        """The function from points to the predictions of the subject with this number."""
        sample_count = len(self.samples[number])

        parameter_count = len(self.model.parameters)
        fixed_effects = beta[: len(self.model.fixed_effects)]

        def solve(points: Floats) -> Floats:
            if self.variation.terms:
                unknowns = Likelihood.rows(points[:, :parameter_count], fixed_effects)
                rows = rows_with_multipliers(solver, number, unknowns, paths=points[:, parameter_count:])
            else:
                rows = Likelihood.rows(points, beta)  # Each point is followed by beta.
            predictions, outcomes = solver.solve(np.full(len(rows), number), rows)
            self.solve_counts[number] += (len(rows), np.count_nonzero(outcomes != SOLVED))
            # The solver's rows are padded to the length that the subject with the most samples needs.
            return np.ascontiguousarray(predictions[:, :sample_count])

        return solve

    def of_transformed(self, solve: RowFunction) -> RowFunction:
        """Turn a function that takes points into one that takes their transformed values."""
        return self.scale.taking_transformed(solve)

    def residual_error(self, samples: Records, beta: Floats) -> ResidualError:
        """The residual error of one subject's samples, which can score predictions and simulate measurements.

        `beta` has the gamma that multiplies the assay's SD, or the lambda that is added to it in quadrature.
        """
        # It reads beta from its place after the parameters in a solver's row, so any parameters will do.
        row = np.concatenate([self.scale.lower, beta])
        return ResidualError(self._families, samples, row)

    def scoring(self, samples: Records, beta: Floats) -> Scorer:
        """A function that gives the log-likelihood of one subject's samples, for each row of predictions."""
        return Scorer(self.residual_error(samples, beta))
