"""The plan for a finished run of Pmetrics: to score its points, or to carry its fit on."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from io_pmetrics.data.reader import parse_data
from io_pmetrics.runs.finished import FinishedRun
from io_pmetrics.runs.reader import read_finished_run
from npsa.engine.plans import Plan, make_problem
from npsa.fitters.given import Imported
from npsa.fitters.method import Fitter, State
from npsa.fitters.numerics.mixture import Mixture, reweighted
from npsa.inputs.points import outside_ranges
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.results.statistics import weighted_mean, weighted_median
from pkmodels.conventions import Conventions, keyword_of
from pkmodels.errors import InputError
from pkmodels.messages import option_text
from pkmodels.model import Model
from pkmodels.notes import Kind, Note, noted
from pkmodels.subjects import Data

_AGREEMENT = 0.05
"""Two log-likelihoods agree if they are this close."""
_SOLVER_ERROR = 0.5  # what Pmetrics' tolerance of 1e-4 can explain
_READINGS = {
    "covariates": ("step-at-doses", "Pmetrics 2 holds a covariate from one dose to the next"),
    "addl_minus_one": ("one-dose", "Pmetrics 3 takes ADDL -1 for one earlier dose, and not for steady state"),
    "initial": ("first-occasion", "Pmetrics 3 gives initial amounts to the first occasion only"),
}


def import_plan(
    folder: Path, model: Model | None, conventions: Conventions, fitter: Fitter[State], carry_on: bool, threads: int
) -> Plan:
    """`fitter` is the method that carries the fit on: now, or else in a later bootstrap."""
    finished = read_finished_run(folder, model)
    data = parse_data(finished.data, finished.data_source, conventions)
    model = finished.model
    points = finished.points
    problem = make_problem(data, model, "auto", None, threads)
    scored = _scored(finished, data, model)
    stored = finished.log_likelihood
    own = scored.log_likelihood
    agrees = stored is not None and abs(own - stored) <= _AGREEMENT
    problem.notes += noted(Kind.INPUT, finished.notes) + outside_ranges(points, model.parameters, str(folder))
    if stored is not None and not agrees:
        text = f"Pmetrics stored a log-likelihood of {stored:.4f}, but its points have {own:.4f} here."
        problem.notes.append(Note(f"{text} {_cause(finished, data, scored, stored)}", Kind.IMPORT))
    if not carry_on:
        problem.notes += _unfinished(finished)
    problem.settings["pmetrics"] = {
        "folder": str(folder),
        "version": finished.version,
        "algorithm": finished.algorithm,
        "error_estimated": finished.error_estimated,
        "cycles": finished.cycles,
        "converged": finished.converged,
        "support_points": len(points),
        "stored_log_likelihood": stored,
        "log_likelihood": own,
        "agrees": agrees,
        "mean": weighted_mean(points, finished.weights).tolist(),
        "median": weighted_median(points, finished.weights).tolist(),
    }
    box = problem.likelihood.theta
    if carry_on:
        return Plan(problem, fitter, points.clip(box.lower, box.upper))
    return Plan(problem, Imported(points, finished.weights, fitter))


def _unfinished(finished: FinishedRun) -> Iterator[Note]:
    """The ways in which Pmetrics stopped short of a fit to these data."""
    if finished.cycles == 0:
        text = "This run of Pmetrics only gave posteriors, so its points were not fitted to these data."
        if finished.version == "3.2":
            text += (
                " Nor are they those of its prior: Pmetrics 3.2 moves each point, and weights it as if all subjects "
                "were one patient."
            )
        remedy = "For the population, import the run that gave the prior. To fit these data, give `to_maximum=True`."
        yield Note(f"{text} {remedy}", Kind.POINTS)
        return
    if not finished.converged:
        text = f"Pmetrics' fit had not converged when it ended, after {finished.cycles} cycle(s)."
        yield Note(text, Kind.NOT_CONVERGED)
    free = [scale for scale in finished.model.error.scales if not scale.fixed]
    if free and not finished.error_estimated:
        starts = " and ".join(f"{scale.kind} at its starting value of {scale.value:g}" for scale in free)
        text = (
            f"Pmetrics left {starts}, although the model asks for an estimate; versions 3.2.0 to 3.2.2 always do. "
            "The points were fitted with that residual error. To estimate it, import with `to_maximum=True`."
        )
        yield Note(text, Kind.SEARCH)


def _scored(finished: FinishedRun, data: Data, model: Model) -> Mixture:
    likelihood = PKLikelihood([Accuracy(data, model, "auto").for_prediction()])
    beta = likelihood.beta_start
    return Mixture(finished.points, finished.weights, beta, likelihood.matrix(finished.points, beta))


def _cause(finished: FinishedRun, data: Data, scored: Mixture, stored: float) -> str:
    """Try the ways in which Pmetrics is known to differ. If none gives its value, name what else is in doubt."""
    gap = abs(scored.log_likelihood - stored)
    for other_data, other_model, words in _other_readings(finished, data):
        try:
            value = _scored(finished, other_data, other_model).log_likelihood
        except InputError:
            continue
        if abs(value - stored) <= min(max(_AGREEMENT, 0.1 * gap), _SOLVER_ERROR):
            return f"The likely cause: {words.format(f'{value:.4f}')}"
    if finished.version != "2" and finished.error_estimated and np.isfinite(scored.log_likelihood):
        best = reweighted(scored.points, scored.beta, scored.log_matrix).log_likelihood
        if abs(best - stored) <= _AGREEMENT:
            return f"The likely cause: it saves the weights from before its last gamma. New weights give {best:.4f}."
    doubts = list(finished.doubts)
    if gap < _SOLVER_ERROR and finished.model.compartments is None:
        doubts.insert(0, "Pmetrics' solver, whose tolerance is 1e-4")
    doubts.append("one of the differences that the manual lists under 'Coming from Pmetrics'")
    return f"The likely cause is {'; or '.join(doubts)}. Settle that before you use this run."


def _other_readings(finished: FinishedRun, data: Data) -> Iterator[tuple[Data, Model, str]]:
    """Each with its explanation, which has a place for the log-likelihood."""
    model = finished.model
    is_version_2 = finished.version == "2"
    names = ["covariates"] if is_version_2 else ["addl_minus_one", "initial"]
    for chosen in [[name] for name in names] + ([] if is_version_2 else [names]):
        conventions = replace(data.conventions, **{name: _READINGS[name][0] for name in chosen})
        options = " and ".join(option_text(keyword_of(name), _READINGS[name][0]) for name in chosen)
        words = f"{', and '.join(_READINGS[name][1] for name in chosen)}. With {options}, they have {{}}."
        if conventions != data.conventions:
            yield parse_data(finished.data, finished.data_source, conventions), model, words
    if data.covariates:
        words = "Pmetrics takes a covariate of -99 for a value, and lets ADDL repeats set a covariate back: {}."
        yield replace(data, literal_covariates=True), model, words
    if not is_version_2 and (data.carried_forward or any(each.carry_forward for each in model.covariates)):
        interpolated = replace(model, covariates=tuple(replace(each, carry_forward=False) for each in model.covariates))
        words = "Pmetrics 3 interpolates even the covariates that are to be carried forward, which gives {}."
        yield replace(data, carried_forward=frozenset()), interpolated, words
    if not is_version_2 and model.compartments and (model.lag or model.bioavailability or model.initial):
        words = "Pmetrics 3.2.0 to 3.2.2 drop a library model's lag, fa and ini, which gives {}. Fit this model anew."
        yield data, replace(model, lag={}, bioavailability={}, initial={}), words
