"""The likelihood of a PK/PD model: a solver's predictions under the error model."""

from collections.abc import Sequence

import numpy as np

from npsa.likelihood.base import Likelihood
from npsa.likelihood.box import Box, Range
from npsa.likelihood.error_families.registry import families_of
from npsa.likelihood.error_families.standard_deviation import scale_range
from npsa.likelihood.pk_worker import PKWorker
from npsa.likelihood.residual_error import ResidualError
from npsa.likelihood.samples import LOW_LEVEL_REMEDY, sample_table
from pkmodels.arrays import Floats, Records
from pkmodels.error_model import ErrorModel
from pkmodels.errors import Faults, InputError, located
from pkmodels.model import Model
from pkmodels.solvers.solver import Solver, System
from pkmodels.solvers.state import FAILURES
from pkmodels.subjects import Data, Subject


class PKLikelihood(Likelihood):
    """Beta is the model's fixed effects, and then each gamma or lambda that is estimated."""

    def __init__(self, solvers: Sequence[Solver]) -> None:
        system = solvers[0].system
        model = system.model
        self.system = system
        self._solver = solvers[0]
        faults = Faults()
        self.samples = sample_table(system.data, model, faults)
        faults.raise_any()
        _require_measurements(system, self.samples)
        self._families = families_of(model)

        theta = Box([Range.natural(item) for item in model.parameters])
        beta = _shared_ranges(model, self.samples)
        start = np.clip(shared_values(model), beta.lower, beta.upper)
        error = ResidualError(self._families, self.samples, np.concatenate([theta.lower, start]))
        workers = [PKWorker(solver, error) for solver in solvers]
        ids = [subject.id for subject in system.data.subjects]
        super().__init__(ids, theta, beta, start, len(model.fixed_effects), workers)

        measured = self._by_subject(1.0 - np.isnan(self.samples["value"]))
        self.can_be_rough = not (system.closed_form or self._solver.cvode_only)
        self.is_sparse = bool(np.mean(measured < len(theta)) > 0.25)
        self._column_order = np.argsort(system.schedule.subjects["design"], kind="stable")

    def error_unknowns(self, beta: Floats) -> dict[str, float]:
        """The part of beta that belongs to the residual error, by name."""
        names = self.beta.names[self.fixed_effects :]
        return dict(zip(names, beta[self.fixed_effects :].tolist(), strict=True))

    def residual_error(self, beta: Floats) -> ResidualError:
        """The residual error of all the data's observation rows, at these shared unknowns."""
        return ResidualError(self._families, self.samples, np.concatenate([self.theta.lower, beta]))

    def perfect_fits(self, beta: Floats) -> Floats:
        return self._by_subject(self.residual_error(beta).perfect_log_densities())

    def _by_subject(self, of_samples: Floats) -> Floats:
        return np.add.reduceat(of_samples, np.cumsum(self.system.samples) - self.system.samples)

    def why_failures(self) -> str:
        data = self.system.data
        for subject in data.subjects:
            if words := _low_level_words(data, subject, self.system.model.error):
                return f"One cause is at {words} {LOW_LEVEL_REMEDY}"
        return super().why_failures()

    def why_impossible(self, subject: int, points: Floats, beta: Floats) -> str:
        data = self.system.data
        if words := _low_level_words(data, data.subjects[subject], self.system.model.error):
            return f"{words} No point explains this subject. {LOW_LEVEL_REMEDY}"
        tried = self.rows(points[:32], beta)
        outcomes = self._solver.solve(np.full(len(tried), subject), tried).outcomes
        cause = FAILURES.get(int(np.bincount(outcomes).argmax()), "an SD is not above 0 (raise C0)")
        message = (
            f"no point explains this subject: its likelihood is zero at every point tried, mostly because {cause}. "
            f"Check its doses and covariates, and the formulae and ranges in {self.system.model.source}."
        )
        return located(message, data.source, data.subjects[subject].observations[0].line, self.subjects[subject])


def _low_level_words(data: Data, subject: Subject, error: ErrorModel) -> str | None:
    """Words for a level of 0 or less that follows one of the subject's doses, if its error is plainly log-normal."""
    if error.blunder_share:
        return None
    for occasion in subject.occasions:
        first_dose = min((dose.time for dose in occasion.doses), default=-np.inf)
        for sample in occasion.observations:
            if sample.value is None or sample.value > 0 or sample.time <= first_dose:
                continue
            if error.family_name(sample.output) == "lognormal":
                words = f"OUT is {sample.value:g}, which log-normal error allows only if the prediction is close to 0."
                return located(words, data.source, sample.line, subject.id)
    return None


def _require_measurements(system: System, samples: Records) -> None:
    if np.isnan(samples["value"]).all():
        raise InputError(located("no row has a measured OUT, so there is nothing to fit.", system.data.source))


def shared_values(model: Model) -> Floats:
    """Beta at the values that the model has."""
    effects = [effect.start for effect in model.fixed_effects]
    return np.array([*effects, *model.error.unknowns.values()])


def _shared_ranges(model: Model, samples: Records) -> Box:
    """The name and the range of each of the shared unknowns."""
    ranges = [Range.natural(effect) for effect in model.fixed_effects]
    for column, name in enumerate(model.error.unknowns, start=len(model.unknowns)):
        uses_it = (samples["column"] == column) | (samples["lambda_column"] == column)
        ranges.append(scale_range(name, model.error.named_scales[name], samples["value"][uses_it]))
    return Box(ranges)
