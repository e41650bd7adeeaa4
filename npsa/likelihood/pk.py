"""The likelihood of a PK/PD model: a solver's predictions under the error model."""

from collections.abc import Sequence

import numpy as np

from npsa.likelihood import residual_error
from npsa.likelihood.accuracy import NOISY_STEP, SMOOTH_STEP
from npsa.likelihood.base import Likelihood, Scores, Worker
from npsa.likelihood.box import Box, Range
from npsa.likelihood.samples import sample_table
from pkmodels.arrays import Floats, Integers, Records
from pkmodels.errors import Faults, InputError, located
from pkmodels.model import ErrorScale
from pkmodels.native.jit import address_of
from pkmodels.solvers.solver import Solver, System
from pkmodels.solvers.state import FAILURES, SOLVED

_BUFFER = 1 << 16
"""Predictions held at once by a worker."""


class PKWorker(Worker):
    def __init__(self, solver: Solver, samples: Records, stride: int) -> None:
        self.solver = solver
        capacity = max(64, _BUFFER // solver.width)
        self._memory = {
            "samples": samples,
            "first_samples": np.append(0, np.cumsum(solver.system.samples)),
            "predictions": np.zeros(capacity * solver.width),
            "designs": solver.system.schedule.subjects["design"].copy(),
            "rows": np.zeros(capacity * stride),
            **{name: np.zeros(capacity, np.int64) for name in ("subjects", "ends", "outcomes")},
            "scratch": np.zeros(2 * stride),
        }
        self._record = np.zeros(1, residual_error.CONTEXT)
        fields = {
            "solve": solver.entry,
            "job": solver.job,
            "capacity": capacity,
            "width": solver.width,
            "stride": stride,
        }
        for name, value in (fields | {name: address_of(array) for name, array in self._memory.items()}).items():
            self._record[name] = value
        self.entry, self.context = residual_error.log_likelihoods.address, address_of(self._record)
        self._scores = residual_error.scores.compile()

    @property
    def counts(self) -> tuple[int, int, int]:
        return int(self._record["evaluations"][0]), int(self._record["failures"][0]), self.solver.handed_over

    def log_likelihoods(self, subjects: Integers, rows: Floats) -> Floats:
        values = np.empty(len(subjects))
        residual_error.log_likelihoods(self.context, len(subjects), subjects, rows, values)
        return values

    def scores(self, subjects: Integers, rows: Floats, steps: Floats) -> Scores:
        count, size = steps.shape
        centre, outcomes, by_cvode = self.solver.solve(subjects, rows)
        solved = outcomes == SOLVED
        lengths = np.where(by_cvode, NOISY_STEP, SMOOTH_STEP)[:, None]
        moved = np.repeat(rows[:, None], size + 1, axis=1)
        moved[:, np.arange(1, size + 1), np.arange(size)] += lengths * steps
        around = self.solver.solve(np.repeat(subjects[solved], size), moved[solved, 1:].reshape(-1, rows.shape[1]))
        predictions = np.full((count, size + 1, self.solver.width), np.nan)
        predictions[:, 0] = centre
        predictions[solved, 1:] = around.predictions.reshape(-1, size, self.solver.width)

        result = Scores(np.empty(count), np.zeros((count, size)), np.zeros((count, size, size)))
        signed = np.ascontiguousarray(lengths * np.sign(steps))
        self._scores(self.context, count, size, subjects, moved, predictions, signed, *result)
        result.value[~solved] = -np.inf
        self._record["evaluations"] += count + len(around.outcomes)
        self._record["failures"] += np.isinf(result.value).sum() + (around.outcomes != SOLVED).sum()
        return result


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
        self._solver, self._column_order = solvers[0], np.argsort(system.schedule.subjects["design"], kind="stable")

    def error_values(self, beta: Floats) -> list[float]:
        """Gamma or lambda, by output."""
        error = self.system.model.error
        fitted = dict(zip(error.estimated, beta[self.fixed_effects :].tolist(), strict=True))
        return [fitted.get(error.scale_number(output), scale.value) for output, scale in enumerate(error.by_output)]

    def standard_deviations(self, predictions: Floats, beta: Floats) -> Floats:
        """The likelihood's SD for each observation row of the data, given a prediction for each."""
        row, sd = np.concatenate([self.theta.lower, beta]), np.empty(len(self.samples))
        residual_error.standard_deviations(self.samples, len(sd), np.array(predictions).reshape(len(sd)), row, sd)
        return sd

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
