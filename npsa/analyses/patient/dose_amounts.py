"""The amounts that come nearest to a target, by least squares."""

import contextlib
from functools import lru_cache

import numpy as np
from scipy.optimize import least_squares

from npsa.analyses.patient.dose_goal import Goal
from npsa.analyses.patient.dose_plan import DosePlan
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.inputs.studied import DoseRoute
from npsa.populations.population import Population
from pkmodels.arrays import Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Level, Note

_STEP = 1e-3  # of a dose, for its slopes
_ROUGH = 64  # points
AT_A_LIMIT = "A dose is at its lower or upper limit, which holds it back from the target."
UNSETTLED = Note(
    "The search for the doses did not settle, so the target may be out of reach. Check the aim, or set `max_dose`.",
    Kind.ADVICE,
    Level.STOP,
)


def best_amounts(patient: PatientModel, plan: DosePlan, goal: Goal) -> tuple[Floats, list[str]]:
    """The amounts, and what held them back. They are found by bounded least squares, in units of a typical dose."""
    starts = np.full(1 if goal.same_dose else plan.doses, typical_amount(patient.fitted, plan))
    if len(patient.points) > 4 * _ROUGH:
        # A few of the points find the place, so that all of them need only the last steps.
        with contextlib.suppress(InputError):  # a dose that has no effect at these may have one at others
            starts = _least_squares(patient.thinned(_ROUGH), plan, goal, starts)[0]
    amounts, doubts = _least_squares(patient, plan, goal, starts)
    return np.broadcast_to(amounts, plan.doses), doubts


def _least_squares(patient: PatientModel, plan: DosePlan, goal: Goal, starts: Floats) -> tuple[Floats, list[str]]:
    typical = typical_amount(patient.fitted, plan)
    aimed_from = plan.doses - 1 if goal.same_dose else 0
    weights = patient.weights

    def misses(candidates: Floats) -> Floats:
        amounts = typical * np.broadcast_to(candidates, (len(candidates), plan.doses))
        trials = [DoseTrial(plan, each, aimed_from) for each in amounts]
        outcomes = np.array([response[0] for response in patient.responses(trials, with_peak=False)])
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
    doubts: list[str] = []
    if not best.success:
        doubts.append(UNSETTLED)
    if best.active_mask.any():
        doubts.append(AT_A_LIMIT)
    return typical * best.x, doubts


def no_effect(plan: DosePlan) -> InputError:
    return InputError(f"a dose of input {plan.input} has no effect on output {plan.outeq} in time. Check `after`.")


def typical_amount(fitted: Population, plan: DosePlan) -> float:
    """An amount of the usual size, from which a search starts: the study's, or else the patient's own."""
    route = DoseRoute(plan.input - 1, plan.duration > 0)
    for data in (fitted.data, plan.data):
        doses = [dose for subject in data.subjects for dose in subject.doses]
        amounts = [dose.amount for dose in doses if dose.amount > 0 and DoseRoute.of(dose) == route]
        if amounts:
            return float(np.median(amounts))
    return 1.0
