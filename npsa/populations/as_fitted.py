"""Tells whether the data and the model in a run's inputs/ are still those that it was fitted with.

Their hashes in result.json settle that. Where one differs, or the run is from before there were hashes, the inputs
are put to the test: they must give the run's observations, ranges, covariates and log-likelihood again.
"""

from dataclasses import replace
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
from npsa.results.run import Run
from npsa.results.tables import covs_table
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note

_CARRIES_WEIGHT = 1e-8
_TOLERANCE = 0.01  # of the log-likelihood
_TOLERANCE_IF_STOPPED = 0.5  # A stopped run's log-likelihood was not checked at a tight tolerance.
_REMEDY = "Put back what was there, or fit the edited files into another folder."


def as_fitted(run: Run | PathLike, refuse: bool = True) -> Run:
    """The run, with a warning first among its own if its inputs have changed.

    If it is certain that they have, and that this matters, InputError is raised unless `refuse` is false.
    """
    if not isinstance(run, Run):
        run = read_run(Path(run))
    present = digests_of(run._inputs)
    saved = run._kept.digests
    if saved == present:
        return run
    edited = [] if saved is None else [f"inputs/{name}" for name in present if saved.get(name) != present[name]]
    mismatch, difference = _tested(run)
    if not (edited or mismatch or difference):
        run._kept.digests = present
        return run

    files = " and ".join(edited) or "inputs/data.csv or inputs/model.txt"
    if mismatch or (edited and difference):
        text = f"The run's {files} changed after the fit: {mismatch or difference}. {_REMEDY}"
        if refuse:
            raise InputError(text if run._kept.folder is None else f"{run._kept.folder}: {text}")
        level = Level.STOP
    elif difference:
        text = (
            f"The run's {files} seems to have changed after the fit: {difference}. {_REMEDY} "
            "If neither was edited, an earlier npsa computed this run otherwise: fit it again."
        )
        level = Level.STOP
    else:
        text = f"The run's {files} changed after the fit. The run's numbers are those of what was there before."
        level = Level.WARNING
    note = Note(text, Kind.SUSPECT_INPUT, level)
    others = [warning for warning in run.warnings if warning != note]  # A run that `load` gave has it already.
    # What is worked out from the wrong inputs must not take the place of what the folder keeps.
    kept = replace(run._kept, folder=None) if level == Level.STOP else run._kept
    return replace(run, warnings=[note, *others], _kept=kept)


def _tested(run: Run) -> tuple[str | None, str | None]:
    """Words for a mismatch with the run's tables, which only an edit explains, and for a difference in its numbers."""
    if run.pred.empty:  # The likelihood was a Python function, which the folder cannot run.
        return None, None
    try:
        fitted = population_of(run)
        mismatch = _mismatch(fitted)
        if mismatch:
            return mismatch, None
        return None, _difference(fitted)
    except (ValueError, KeyError) as error:
        return f"the fit's points and values cannot be used with it ({error})", None


def _mismatch(fitted: Population) -> str | None:
    run = fitted.run
    if list(fitted.model.names) != list(run.theta.drop(columns="prob")):
        return "the model's parameters are not those of theta.csv"
    rows = observation_rows(fitted.data)
    if not _are_equal(rows, run.pred, ["id", "time", "outeq", "obs", "cens"]):
        return "the observations are not those of pred.csv"
    return None


def _difference(fitted: Population) -> str | None:
    run = fitted.run
    log_likelihood = _log_likelihood(fitted)
    tolerance = _TOLERANCE_IF_STOPPED if run.stop_reason in ("max_time", "interrupted") else _TOLERANCE
    if not abs(log_likelihood - run.log_likelihood) <= tolerance + (run.solver_disagreement or 0):
        return f"they give a log-likelihood of {log_likelihood:.2f}, where the fit had {run.log_likelihood:.2f}"
    for parameter in fitted.model.parameters:
        if not np.allclose([parameter.lower, parameter.upper], run.settings["ranges"][parameter.name], atol=0):
            return f"the range of {parameter.name} is not the one that was searched"
    if not _are_equal(covs_table(fitted.data, fitted.model), run.covs, list(run.covs)):
        return "the rows and covariates are not those of covs.csv"
    return None


def _log_likelihood(fitted: Population) -> float:
    """Each subject is solved only at the few points that carry its posterior weight."""
    accuracy = Accuracy(fitted.data, fitted.model.with_error_fixed(), fitted.origin.solver)
    likelihood = PKLikelihood([accuracy.for_prediction()])
    subjects, points = np.nonzero(fitted.fitted_posteriors() > _CARRIES_WEIGHT)
    log_matrix = np.full(fitted.fitted_posteriors().shape, -np.inf)
    log_matrix[subjects, points] = likelihood.pairs(subjects, fitted.distribution.points[points], likelihood.beta_start)
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(logsumexp(log_matrix + np.log(fitted.distribution.weights), axis=1).sum())


def _are_equal(now: pd.DataFrame, saved: pd.DataFrame, columns: list[str]) -> bool:
    if len(now) != len(saved) or not set(columns) <= set(now):
        return False
    for name in columns:
        if pd.api.types.is_numeric_dtype(now[name]) and pd.api.types.is_numeric_dtype(saved[name]):
            if not np.allclose(now[name], saved[name], rtol=1e-9, atol=1e-12, equal_nan=True):
                return False
        elif now[name].fillna("").astype(str).tolist() != saved[name].fillna("").astype(str).tolist():
            return False
    return True
