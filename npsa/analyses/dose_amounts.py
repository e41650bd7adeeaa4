"""The amounts that come nearest to a target, by least squares."""

import contextlib
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from npsa.analyses.dose_goal import Goal
from npsa.analyses.dose_plan import DosePlan
from npsa.analyses.dose_response import Trial, responses
from npsa.populations.fitted import Fitted
from npsa.populations.normals import systematic
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, noted

_STEP = 1e-3  # of a dose, for its slopes
_ROUGH = 64  # points
AT_A_LIMIT = "A dose is at its lower or upper limit, which holds it back from the target."
UNSETTLED = "The search did not settle, so the target may be out of reach. Do not rely on these doses."
_FAR_BEYOND = 3.0  # times the largest dose that was studied


def best_amounts(
    fitted: Fitted, plan: DosePlan, goal: Goal, points: Floats, weights: Floats
) -> tuple[Floats, list[str]]:
    """The amounts and their warnings. They are found by bounded least squares, in units of a typical fitted dose."""
    starts = np.full(1 if goal.same_dose else plan.doses, typical_amount(fitted, plan))
    if len(points) > 4 * _ROUGH:  # A few of the points find the place, so that all of them need only the last steps.
        few = systematic(weights, _ROUGH, np.random.default_rng(0))
        with contextlib.suppress(InputError):  # a dose that has no effect at these may have one at others
            starts = _least_squares(fitted, plan, goal, points[few], np.full(_ROUGH, 1 / _ROUGH), starts)[0]
    amounts, doubts = _least_squares(fitted, plan, goal, points, weights, starts)
    return np.broadcast_to(amounts, plan.doses), doubts


def _least_squares(
    fitted: Fitted, plan: DosePlan, goal: Goal, points: Floats, weights: Floats, starts: Floats
) -> tuple[Floats, list[str]]:
    typical, aimed_from = typical_amount(fitted, plan), plan.doses - 1 if goal.same_dose else 0

    def misses(candidates: Floats) -> Floats:
        amounts = typical * np.broadcast_to(candidates, (len(candidates), plan.doses))
        trials = [Trial(plan, each, aimed_from) for each in amounts]
        outcomes = np.array([response[0] for response in responses(fitted, trials, points, with_peak=False)])
        means = (outcomes @ weights)[:, :, None]
        parts = [means - goal.centre, np.sqrt((1 - goal.bias_weight) * weights) * (outcomes - means)]
        return np.concatenate(parts, axis=2).reshape(len(candidates), -1) / goal.centre

    @lru_cache(maxsize=1)  # Setting up a solver takes longer than solving, so one gives both misses and slopes.
    def misses_and_slopes(*at: float) -> tuple[Floats, Floats]:
        amounts = np.array(at)
        steps = np.diag(_STEP * np.maximum(amounts, 0.01))
        here, near, far = np.split(misses(amounts + np.vstack([0 * amounts, steps, 2 * steps])), [1, 1 + len(amounts)])
        # The differences are one-sided, since no dose is negative.
        return here[0], (2 * (near - here) - 0.5 * (far - here)).T / np.diag(steps)

    limits = goal.min_dose / typical, goal.max_dose / typical
    first = np.clip(starts / typical, *limits)
    if not np.abs(misses_and_slopes(*first)[1]).max(axis=0).all():
        raise no_effect(plan)
    best = least_squares(
        lambda x: misses_and_slopes(*x)[0],
        first,
        lambda x: misses_and_slopes(*x)[1],
        limits,
        "dogbox",
        max_nfev=60,
        xtol=1e-8,
        ftol=1e-12,
        gtol=1e-14,
    )
    doubts = []
    if not best.success:
        doubts.append(UNSETTLED)
    if best.active_mask.any():
        doubts.append(AT_A_LIMIT)
    return typical * best.x, noted(Kind.ADVICE, doubts)


def no_effect(plan: DosePlan) -> InputError:
    return InputError(f"a dose of input {plan.input} has no effect on output {plan.outeq} in time. Check --after.")


def typical_amount(fitted: Fitted, plan: DosePlan) -> float:
    return float(np.median(_studied(fitted, plan) or [1]))


def beyond_the_data(fitted: Fitted, plan: DosePlan, amounts: Floats) -> list[str]:
    """Warn of a route or an amount that the fitted data do not have."""
    studied, route = _studied(fitted, plan), f"{'infusion' if plan.duration else 'bolus'} of input {plan.input}"
    if not fitted.data.subjects:  # a population from the literature
        return []
    beyond = []
    if not studied:
        beyond.append(f"The fitted data have no {route}. Check --duration and --input.")
    elif amounts.max() > max(studied):
        beyond.append(f"A dose is above the largest {route} in the fitted data, {max(studied):g}.")
        if (multiple := amounts.max() / max(studied)) >= _FAR_BEYOND:
            beyond[-1] += (
                f" It is {multiple:,.0f} times that, so nothing shows it to be safe. Check the levels and the goal."
            )
    return noted(Kind.EXTRAPOLATION, beyond)


def _studied(fitted: Fitted, plan: DosePlan) -> list[float]:
    given = [dose for subject in fitted.data.subjects for dose in subject.doses if dose.input == plan.input - 1]
    return [dose.amount for dose in given if dose.amount and (dose.duration > 0) == (plan.duration > 0)]
