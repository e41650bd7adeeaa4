"""The amounts that come nearest to a target, by least squares.

The sum that is minimised is (target - mean)^2 + (1 - bias_weight) x variance, over the doses that are judged. The mean
and the variance are those of the measure over the patient's posterior.

The measure is what the target is for: the trough, the level at a set time after a dose, or an AUC. A plan is one
patient's data with the times and the route of the future doses, but not their amounts. Its `doses` is their number. The
`patient` is the model at the weighted points (sets of parameter values) of the patient's posterior.

A `DoseTrial` is a plan with amounts, and with the index of the first dose that is judged. Its response has the measure,
with a row for each judged dose and a column for each point.
"""

import contextlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.analyses.patient.dose_rules import DoseRules
from npsa.inputs.studied import DoseRoute
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note

AT_A_LIMIT = "A dose is at its lower or upper limit, which holds it back from the target."
UNSETTLED = Note(
    "The search for the doses did not settle, so the target may be out of reach. Check the aim, or set `max_dose`.",
    Kind.ADVICE,
    Level.STOP,
)
# The step by which a dose's slopes are found, as a share of that dose.
_STEP = 1e-3
# A dose below this share of the typical one takes the step of one that large.
_SMALLEST_STEPPED = 0.01
# This many of the posterior's points are enough for a first, rough search.
_ROUGH_POINTS = 64


class NearestAmounts(NamedTuple):
    """The `amounts` that were found, with a message in `hindrances` for whatever kept them from the target."""

    amounts: Floats
    hindrances: list[str]


def best_amounts(patient: PatientModel, plan: DosePlan, target: float, rules: DoseRules) -> NearestAmounts:
    """An amount for each of the plan's doses. If they are to be the same, only the last dose is judged."""
    unknowns = 1 if rules.same_dose else plan.doses
    starts = np.full(unknowns, typical_amount(patient.population, plan))
    if len(patient.points) > 4 * _ROUGH_POINTS:
        # A few of the points come close, so that all of them need only the last steps. A dose that has no effect at
        # those few raises InputError, but may have one at others.
        with contextlib.suppress(InputError):
            starts = _least_squares(patient.thinned(_ROUGH_POINTS), plan, target, rules, starts).amounts
    nearest = _least_squares(patient, plan, target, rules, starts)
    return NearestAmounts(np.broadcast_to(nearest.amounts, plan.doses), nearest.hindrances)


def _least_squares(
    patient: PatientModel, plan: DosePlan, target: float, rules: DoseRules, starts: Floats
) -> NearestAmounts:
    """Search from the amounts `starts`, of which there is one if all the doses share it.

    The search works on relative amounts, which are in units of a typical dose.

    The amounts that are returned are in the unit of the doses, and as many as `starts`. It raises InputError if some
    dose has no effect on the measure.
    """
    typical = typical_amount(patient.population, plan)
    first_judged = plan.doses - 1 if rules.same_dose else 0
    weights = patient.weights

    def residuals_of(candidates: Floats) -> Floats:
        """For each row of relative amounts, the terms whose squares add up to the sum that is minimised."""
        amounts = typical * np.broadcast_to(candidates, (len(candidates), plan.doses))
        trials = [DoseTrial(plan, row, first=first_judged) for row in amounts]
        # Their axes are the candidate, the judged dose and the point.
        outcomes = np.array([response.measure for response in patient.responses(trials, with_peak=False)])
        means = (outcomes @ weights)[:, :, None]
        bias_terms = means - target
        variance_terms = np.sqrt((1 - rules.bias_weight) * weights) * (outcomes - means)
        terms = np.concatenate([bias_terms, variance_terms], axis=2)
        return terms.reshape(len(candidates), -1) / target

    # Setting up a solver takes longer than solving, so one call gives both the residuals and their slopes.
    @lru_cache(maxsize=1)
    def residuals_and_slopes(*relative_amounts: float) -> tuple[Floats, Floats]:
        """The residuals at these amounts, and their Jacobian, which has a column for each amount."""
        amounts = np.array(relative_amounts)
        step_sizes = _STEP * np.maximum(amounts, _SMALLEST_STEPPED)
        steps = np.diag(step_sizes)
        candidates = amounts + np.vstack([np.zeros(len(amounts)), steps, 2 * steps])
        here, one_step_on, two_steps_on = np.split(residuals_of(candidates), [1, 1 + len(amounts)])
        # The differences are one-sided, since no dose is negative. They are of second order.
        differences = 2 * (one_step_on - here) - 0.5 * (two_steps_on - here)
        return here[0], differences.T / step_sizes

    def residuals(relative_amounts: Floats) -> Floats:
        return residuals_and_slopes(*relative_amounts)[0]

    def slopes(relative_amounts: Floats) -> Floats:
        return residuals_and_slopes(*relative_amounts)[1]

    bounds = (rules.min_dose / typical, rules.max_dose / typical)
    first_guess = np.clip(starts / typical, *bounds)
    largest_slope_of_each_dose = np.abs(slopes(first_guess)).max(axis=0)
    if not largest_slope_of_each_dose.all():
        raise no_effect(plan)
    solution = least_squares(
        residuals,
        first_guess,
        jac=slopes,
        bounds=bounds,
        method="dogbox",
        max_nfev=60,
        xtol=1e-8,
        ftol=1e-12,
        gtol=1e-14,
    )

    hindrances: list[str] = []
    if not solution.success:
        hindrances.append(UNSETTLED)
    if solution.active_mask.any():
        hindrances.append(AT_A_LIMIT)
    return NearestAmounts(typical * solution.x, hindrances)


def no_effect(plan: DosePlan) -> InputError:
    """The error for doses that do not move what is aimed at."""
    return InputError(
        f"a dose of input {plan.input} has no effect on output {plan.outeq} in time. If it acts later, aim at a later "
        "level, as in `targets=['level at TIME = VALUE']`."
    )


def typical_amount(population: Population, plan: DosePlan) -> float:
    """An amount from which a search starts: the study's median by this route, or else the patient's, or else 1."""
    route = DoseRoute(input=plan.input - 1, infused=plan.duration > 0)
    for data in (population.data, plan.data):
        doses = [dose for subject in data.subjects for dose in subject.doses]
        amounts = [dose.amount for dose in doses if dose.amount > 0 and DoseRoute.of(dose) == route]
        if amounts:
            return float(np.median(amounts))
    return 1.0
