"""A model with its data: the likelihood to maximise, and what to report beside the distribution."""

import inspect
import io
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from io_pmetrics.models.writer import model_text
from npsa.engine.slowness import slowness
from npsa.fitters.numerics.mixture import Mixture, require_explained
from npsa.inputs.data_checks import odd_dose_warnings, unmeasured_notes
from npsa.inputs.labels import labelled
from npsa.inputs.variation import unused_variation_notes
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.base import Likelihood
from npsa.likelihood.custom import FunctionModel, custom_likelihood
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import for_each_subject
from npsa.results import tables
from npsa.results.error_unknowns import scales_by_output
from npsa.results.error_words import distribution_words
from npsa.results.fit_warnings import unexplained_subjects
from npsa.results.mistyped_rows import screen_run
from pkmodels.arrays import Floats, Integers
from pkmodels.errors import InputError, located
from pkmodels.matching import unused_parameters
from pkmodels.model import Model
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data

_CARRIES_WEIGHT = 1e-10


@dataclass(frozen=True)
class FitDescription:
    """The parts of a result that need a PK model; empty without one. It is not `whole` if it was stopped."""

    pred: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=tables.PRED_COLUMNS))
    covs: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=["id", "time", "block"]))
    agreement: pd.DataFrame = field(default_factory=pd.DataFrame)
    gamma: list[float | None] = field(default_factory=list)
    lambda_: list[float | None] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    literal_covariates: bool = False
    whole: bool = True


Attempt = Callable[[Callable[[], list[str]]], list[str] | None]
"""Does work that gives warnings, unless the run is stopped first."""


@dataclass
class Problem:
    """`inputs` are the files to keep with a run, and `settings` what else defines the likelihood."""

    likelihood: Likelihood
    sources: tuple[str, str]
    inputs: dict[str, bytes]
    settings: dict[str, Any]
    notes: list[str]

    @property
    def check_counts(self) -> Integers:
        """The counts of `rechecked`, which come on top of the likelihood's own."""
        return np.zeros(3, np.int64)

    def errors(self, beta: Floats) -> dict[str, float]:
        """Each output's gamma or lambda, and any lambda beside a gamma, by its column in the table of cycles."""
        return {}

    def rechecked(self, searched: Mixture) -> tuple[Mixture, float | None]:
        """The mixture as it is to be reported, and how far that moved the log-likelihood if it was checked."""
        return searched, None

    def describe(self, mixture: Mixture, fitted: bool, hurried: bool, attempt: Attempt) -> FitDescription:
        """`fitted` is whether the mixture was fitted to these data, and not given.

        A `hurried` description, of a run that was stopped, predicts at the tolerance of the search.
        """
        return FitDescription()

    def labelled(self) -> list[str]:
        """What can be given a name and a unit."""
        return [*self.likelihood.theta.names, *self.likelihood.beta.names]

    def slowness(self) -> str:
        """What makes the fit slow, if that can be told. Another thread may ask while the fit runs."""
        return ""


def custom_problem(content: bytes, source: str, table: pd.DataFrame | None, model: FunctionModel) -> Problem:
    """`table` is the data, unless they are to be read from `content`."""
    try:
        table = pd.read_csv(io.BytesIO(content)) if table is None else table
    except ValueError as error:
        raise InputError(located(f"is not a CSV table in UTF-8 ({error}).", source)) from None
    name = getattr(model.function, "__name__", type(model.function).__name__)
    try:
        code = inspect.getsource(model.function)
    except (OSError, TypeError):
        code = ""
    inputs = {"data.csv": content, "model.txt": f"# A record of the Python likelihood {name}\n{code}".encode()}
    return Problem(custom_likelihood(table, model), (source, name), inputs, {"subject": model.subject}, [])


def _error_settings(model: Model) -> dict[str, Any]:
    """What a run's summary says of the residual error. Only the first entry is there for every model."""
    error = model.error
    settings: dict[str, Any] = {"error_estimated": bool(error.estimated)}
    if len(error.scales) > 1 or error.lambdas:
        settings["error_estimated_by_output"] = [not scale.fixed for scale in error.scales]
    if error.lambdas:
        settings["lambda_estimated_by_output"] = [each is not None and not each.fixed for each in error.lambdas]
    if distribution_words(error) != "normal":
        settings["error_distribution"] = distribution_words(error)
    return settings


class PKProblem(Problem):
    def __init__(self, data: Data, model: Model, solver: str, threads: int) -> None:
        self.data = data
        self.model = model
        self._accuracy = Accuracy(data, model, solver)
        self._threads = threads
        self._search = PKLikelihood([self._accuracy.for_search() for _ in range(threads)])
        self._accurate = PKLikelihood([self._accuracy.for_result() for _ in range(threads)])
        # A dose that looks mistyped is judged after the fit, when the levels can bear that out or refute it.
        judged_later = odd_dose_warnings(data)
        notes = [note for note in self._accuracy.notes if note not in judged_later]
        notes += unmeasured_notes(data)
        notes += unused_variation_notes(model)
        super().__init__(
            self._search,
            (data.source, model.source),
            {"data.csv": data.content, "model.txt": model_text(model).encode()},
            {"solver": solver, "sd_from": model.error.sd_from, **_error_settings(model), **data.conventions.chosen},
            notes,
        )

    @property
    def check_counts(self) -> Integers:
        return self._accurate.counts

    def errors(self, beta: Floats) -> dict[str, float]:
        error = self._search.system.model.error.with_unknowns(self._search.error_unknowns(beta))
        columns = {f"gamlam.{outeq}": scale.value for outeq, scale in enumerate(error.by_output, start=1)}
        for output in range(len(error.assays)):
            if lambda_ := error.lambda_beside(output):
                columns[f"lambda.{output + 1}"] = lambda_.value
        return columns

    def labelled(self) -> list[str]:
        return labelled(self._accuracy.system.data, self._accuracy.system.model)

    def slowness(self) -> str:
        return slowness(self._search, self._accuracy.for_search())

    def rechecked(self, searched: Mixture) -> tuple[Mixture, float | None]:
        """Have CVODE solve again each pair that carries posterior weight."""
        if self._accuracy.exact:
            return searched, None
        mixture = searched
        checked = np.zeros(searched.log_matrix.shape, bool)
        while (due := (mixture.posterior > _CARRIES_WEIGHT) & ~checked).any():
            points, subjects = np.nonzero(due.T)
            log_matrix = mixture.log_matrix.copy()
            log_matrix[subjects, points] = self._accurate.pairs(subjects, mixture.points[points], mixture.beta)
            mixture = replace(mixture, log_matrix=log_matrix)
            checked = checked | due
            require_explained(self._accurate, mixture.log_marginals, mixture.points, mixture.beta)
        moved = mixture.log_marginals - searched.log_marginals
        return mixture, max(abs(float(moved.sum())), float(np.abs(moved).max()))

    def describe(self, mixture: Mixture, fitted: bool, hurried: bool, attempt: Attempt) -> FitDescription:
        data = self._search.system.data
        model = self._search.system.model
        rows = PKLikelihood.rows(mixture.points, mixture.beta)
        predictions = dict[int, Floats]()

        def predicted_and_screened() -> list[str]:
            solver = self._accuracy.for_search if hurried else self._accuracy.for_prediction
            failures = for_each_subject([solver() for _ in range(self._threads)], rows, predictions.__setitem__)
            return [*failures, *screen_run(self._accuracy, self._search, mixture, predictions, fitted)]

        warnings = attempt(predicted_and_screened)
        pred = tables.pred_table(data, mixture, predictions)
        scales = scales_by_output(model.error, self._search.error_unknowns(mixture.beta))
        stopped = (
            f"The run was stopped with {len(data.subjects) - len(predictions)} of {len(data.subjects)} subjects' "
            "predictions left empty, and before the data were screened for mistyped rows."
        )
        return FitDescription(
            pred,
            tables.covs_table(data, model),
            tables.agreement_table(pred, self._search, mixture.beta),
            gamma=scales.gamma,
            lambda_=scales.lambda_,
            warnings=[
                *([Note(stopped, Kind.NOT_CONVERGED)] if warnings is None else warnings),
                *unexplained_subjects(self._search, mixture, pred),
                *unused_parameters(model),
            ],
            literal_covariates=data.literal_covariates,
            whole=warnings is not None,
        )
