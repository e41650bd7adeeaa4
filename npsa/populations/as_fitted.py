"""Tells whether the data and the model in a run's inputs/ are still those that it was fitted with.

Their hashes in result.json settle that. Where one differs, or the run is from before there were hashes, the inputs
are put to the test: they must give the run's observations, ranges, covariates and log-likelihood again.

A run's `_inputs` are the contents of those two files, and its `_kept` has their hashes at the fit (`digests`) and the
`folder` in which results are saved. Its `theta`, `pred` and `covs` are the tables theta.csv, pred.csv and covs.csv.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from npsa.inputs.sources import PathLike
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import observation_rows
from npsa.populations.population import Population
from npsa.populations.run_origin import population_of
from npsa.results.digests import digests_of
from npsa.results.folder import read_run
from npsa.results.run import Run, has_support_points, was_cut_short
from npsa.results.tables import covs_table
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note

# A support point counts towards a subject's likelihood if it has more than this of the subject's posterior.
_LEAST_POSTERIOR_WEIGHT = 1e-8
# How far the log-likelihood may be from the run's own.
_TOLERANCE = 0.01
# The same for a run that was stopped, whose log-likelihood was not checked at a tight solver tolerance.
_TOLERANCE_IF_STOPPED = 0.5

_REMEDY = "Put back what was there, or fit the edited files into another folder."


@dataclass(frozen=True)
class _Discrepancy:
    """A way in which a run's inputs fail to give the run's results again."""

    words: str
    """What differs, as a clause of a message."""
    proves_an_edit: bool
    """Whether only an edit explains it. Other numbers may instead come from an earlier release's way of computing."""


def as_fitted(run: Run | PathLike, refuse: bool = True) -> Run:
    """The run, or the one in this folder, with a message first among its warnings if its inputs have changed.

    If it is certain that they have, and that this changes its results, InputError is raised unless `refuse` is false.
    """
    if not isinstance(run, Run):
        run = read_run(Path(run))
    present_hashes = digests_of(run._inputs)
    saved_hashes = run._kept.digests
    if saved_hashes == present_hashes:
        return run
    edited_files = _edited_files(saved_hashes, present_hashes)
    files = " and ".join(edited_files) or "inputs/data.csv or inputs/model.txt"

    discrepancy = _discrepancy(run)
    if discrepancy is None:
        if not edited_files:
            run._kept.digests = present_hashes  # The run had no hashes, and has passed the test.
            return run
        text = f"The run's {files} changed after the fit. The run's numbers are those of what was there before."
        return _with_message_first(run, text, Level.WARNING)

    if edited_files or discrepancy.proves_an_edit:
        text = f"The run's {files} changed after the fit: {discrepancy.words}. {_REMEDY}"
        if refuse:
            folder = run._kept.folder
            raise InputError(text if folder is None else f"{folder}: {text}")
    else:
        text = (
            f"The run's {files} seems to have changed after the fit: {discrepancy.words}. {_REMEDY} "
            "If neither was edited, an earlier npsa computed this run otherwise: fit it again."
        )
    return _with_message_first(run, text, Level.STOP)


def _edited_files(saved_hashes: dict[str, str] | None, present_hashes: dict[str, str]) -> list[str]:
    """The input files whose hash is not the saved one. If no hashes were saved, none is known to have been edited."""
    if saved_hashes is None:
        return []
    return [f"inputs/{name}" for name, present in present_hashes.items() if saved_hashes.get(name) != present]


def _with_message_first(run: Run, text: str, level: Level) -> Run:
    """A copy of the run with this message ahead of its warnings. At level STOP, the copy has no folder to save in."""
    note = Note(text, Kind.SUSPECT_INPUT, level)
    others = [warning for warning in run.warnings if warning != note]  # A run that `load` gave has it already.
    kept = run._kept
    if level == Level.STOP:
        # What is worked out from the wrong inputs must not take the place of what the folder keeps.
        kept = replace(kept, folder=None)
    return replace(run, warnings=[note, *others], _kept=kept)


def _discrepancy(run: Run) -> _Discrepancy | None:
    """Put the run's inputs to the test, and return the first way in which they fail it, if there is one."""
    if run.pred.empty:  # The likelihood was a Python function, which the folder cannot run.
        return None
    if not has_support_points(run):  # Its likelihood has a Monte Carlo error, which could hide an edit.
        return _Discrepancy("its smooth population is that of what was there before", proves_an_edit=True)
    try:
        population = population_of(run)
        mismatch = _mismatch_with_the_tables(population)
        if mismatch:
            return _Discrepancy(mismatch, proves_an_edit=True)
        difference = _difference_in_the_numbers(population)
        if difference:
            return _Discrepancy(difference, proves_an_edit=False)
    except (ValueError, KeyError) as error:
        return _Discrepancy(f"the fit's points and values cannot be used with it ({error})", proves_an_edit=True)
    return None


def _mismatch_with_the_tables(population: Population) -> str | None:
    """Words for how the inputs' parameters or observations differ from those in the run's tables, if they do."""
    run = population.run
    if list(population.model.names) != list(run.theta.drop(columns="prob")):
        return "the model's parameters are not those of theta.csv"
    observations = observation_rows(population.data)
    if not _have_equal_columns(observations, run.pred, ["id", "time", "outeq", "obs", "cens"]):
        return "the observations are not those of pred.csv"
    return None


def _difference_in_the_numbers(population: Population) -> str | None:
    """Words for how the inputs' log-likelihood, ranges or covariates differ from the run's, if they do."""
    run = population.run
    log_likelihood = _log_likelihood(population)
    was_stopped = was_cut_short(run)
    tolerance = _TOLERANCE_IF_STOPPED if was_stopped else _TOLERANCE
    # The fit's own solvers may have differed by this much in the log-likelihood.
    tolerance += run.solver_disagreement or 0
    agrees = abs(log_likelihood - run.log_likelihood) <= tolerance  # This is false for NaN too.
    if not agrees:
        return f"they give a log-likelihood of {log_likelihood:.2f}, where the fit had {run.log_likelihood:.2f}"
    for parameter in population.model.parameters:
        searched_range = run.settings["ranges"][parameter.name]
        if not np.allclose([parameter.lower, parameter.upper], searched_range, atol=0):
            return f"the range of {parameter.name} is not the one that was searched"
    covariates = covs_table(population.data, population.model)
    if not _have_equal_columns(covariates, run.covs, list(run.covs)):
        return "the rows and covariates are not those of covs.csv"
    return None


def _log_likelihood(population: Population) -> float:
    """The log-likelihood of the run's support points and weights, worked out again from its inputs.

    Each subject is solved only at the few points that carry its posterior weight.
    """
    support = population.distribution
    accuracy = Accuracy(population.data, population.model.with_error_fixed(), population.origin.solver)
    likelihood = PKLikelihood([accuracy.for_prediction()])
    posteriors = population.fitted_posteriors()  # As subjects x points.
    subject_numbers, point_numbers = np.nonzero(posteriors > _LEAST_POSTERIOR_WEIGHT)
    # Each subject is scored at the one point beside it. `beta_start` has the fixed effects at their fitted values.
    of_the_pairs = likelihood.pairs(subject_numbers, support.points[point_numbers], likelihood.beta_start)
    log_likelihoods = np.full(posteriors.shape, -np.inf)
    log_likelihoods[subject_numbers, point_numbers] = of_the_pairs
    with np.errstate(divide="ignore", invalid="ignore"):
        by_subject = logsumexp(log_likelihoods + np.log(support.weights), axis=1)
        return float(by_subject.sum())


def _have_equal_columns(present: pd.DataFrame, saved: pd.DataFrame, columns: list[str]) -> bool:
    """Whether a table that was made from the present inputs has these columns, with the values of the saved table."""
    if len(present) != len(saved) or not set(columns) <= set(present):
        return False
    return all(_have_equal_values(present[name], saved[name]) for name in columns)


def _have_equal_values(present: pd.Series, saved: pd.Series) -> bool:
    """Whether two columns agree: as numbers but for rounding, or else as text, in which a missing value is empty."""
    if pd.api.types.is_numeric_dtype(present) and pd.api.types.is_numeric_dtype(saved):
        return bool(np.allclose(present, saved, rtol=1e-9, atol=1e-12, equal_nan=True))
    return present.fillna("").astype(str).tolist() == saved.fillna("").astype(str).tolist()
