"""The likelihood of a PK/PD model: a solver's predictions under the error model."""

from collections.abc import Sequence

import numpy as np

from npsa.likelihood import residual_error
from npsa.likelihood.base import Likelihood
from npsa.likelihood.box import Box, Range
from npsa.likelihood.pk_worker import PKWorker
from npsa.likelihood.samples import sample_table
from pkmodels.arrays import Floats, Records
from pkmodels.errors import Faults, InputError, located
from pkmodels.model import ErrorScale
from pkmodels.solvers.solver import Solver, System
from pkmodels.solvers.state import FAILURES


class PKLikelihood(Likelihood):
    """Beta is the model's fixed effects, and then each gamma or lambda that is estimated."""

    def __init__(self, solvers: Sequence[Solver]) -> None:
        self.system = system = solvers[0].system
        model, error, faults = system.model, system.model.error, Faults()
        self.samples = sample_table(system.data, model, faults)
        faults.raise_any()
        _require_measurements(system, self.samples)
        theta = Box([Range.natural(item) for item in model.parameters])
        shared = [(Range.natural(item), item.start) for item in model.fixed_effects]
        for column, number in enumerate(error.estimated, start=len(model.unknowns)):
            scale, observed = error.scales[number], self.samples["value"][self.samples["column"] == column]
            name = scale.kind if len(error.scales) == 1 else f"{scale.kind}_{number + 1}"
            shared.append((_error_range(name, scale, observed), scale.value))
        beta = Box([item for item, _ in shared])
        start = np.clip([value for _, value in shared], beta.lower, beta.upper)
        workers = [PKWorker(solver, self.samples, len(theta) + len(beta)) for solver in solvers]
        ids = [subject.id for subject in system.data.subjects]
        super().__init__(ids, theta, beta, start, len(model.fixed_effects), workers)
        measured = self._by_subject(1.0 - np.isnan(self.samples["value"]))
        self.can_be_rough = not (system.closed_form or solvers[0].cvode_only)
        self.is_sparse = bool(np.mean(measured < len(theta)) > 0.25)
        self._solver, self._column_order = solvers[0], np.argsort(system.schedule.subjects["design"], kind="stable")

    def error_values(self, beta: Floats) -> list[float]:
        """Gamma or lambda, by output."""
        error = self.system.model.error
        fitted = dict(zip(error.estimated, beta[self.fixed_effects :].tolist(), strict=True))
        return [fitted.get(error.scale_number(output), scale.value) for output, scale in enumerate(error.by_output)]

    def standard_deviations(self, predictions: Floats, beta: Floats) -> Floats:
        """The likelihood's SD for each observation row of the data, given a prediction for each."""
        return residual_error.standard_deviations(self.samples, predictions, np.concatenate([self.theta.lower, beta]))

    def noise_at_zero(self, beta: Floats) -> Floats:
        """For each observation row, the SD that a level of 0 would have."""
        samples = self.samples.copy()
        samples["value"] = 0
        row = np.concatenate([self.theta.lower, beta])
        return residual_error.standard_deviations(samples, np.zeros(len(samples)), row)

    def perfect_fits(self, beta: Floats) -> Floats:
        values = self.samples["value"]
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = -np.log(self.standard_deviations(values, beta) * np.sqrt(2 * np.pi))
        return self._by_subject(np.where(np.isnan(values) | (self.samples["censoring"] != 0), 0, terms))

    def _by_subject(self, of_samples: Floats) -> Floats:
        return np.add.reduceat(of_samples, np.cumsum(self.system.samples) - self.system.samples)

    def why_impossible(self, subject: int, points: Floats, beta: Floats) -> str:
        tried = self.rows(points[:32], beta)
        outcomes = self._solver.solve(np.full(len(tried), subject), tried).outcomes
        cause = FAILURES.get(int(np.bincount(outcomes).argmax()), "an SD is not above 0 (raise C0)")
        message = (
            f"no point explains this subject: its likelihood is zero at every point tried, mostly because {cause}. "
            f"Check its doses and covariates, and the formulae and ranges in {self.system.model.source}."
        )
        data = self.system.data
        return located(message, data.source, data.subjects[subject].observations[0].line, self.subjects[subject])


def _require_measurements(system: System, samples: Records) -> None:
    if np.isnan(samples["value"]).all():
        raise InputError(located("no row has a measured OUT, so there is nothing to fit.", system.data.source))


def _error_range(name: str, error: ErrorScale, observed: Floats) -> Range:
    """Gamma has no units; lambda has those of the observations."""
    if error.kind == "gamma":
        lower, upper = 1e-4 * min(error.value, 1), 1e4 * max(error.value, 1)
    else:
        sizes = np.abs(observed[np.abs(observed) > 0]) if (np.abs(observed) > 0).any() else np.ones(1)
        lower, upper = 1e-6 * float(np.median(sizes)), max(10 * float(sizes.max()), error.value)
    return Range(name, lower, upper, offset=lower)
