"""The patient's past and future levels, for the figure of the advice.

The `patient` is the model at the weighted points (sets of parameter values) of the patient's posterior. A trial is a
`plan` of future doses with their `amounts`. The plan's `horizon` is the end of the last dose's interval, or the time of
the level that is aimed at if that is later. A `Window` is a grid of times in one occasion of a subject, and an occasion
is the rows from one reset to the next.
"""

import numpy as np
from numpy.typing import NDArray

from npsa.analyses.exposure.curves import TimeCourse, Window, curve_solvers
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.inputs.sampling_times import single_doses
from npsa.likelihood.predictions import subject_predictions
from npsa.results.statistics import weighted_mean, weighted_quantile
from pkmodels.subjects import Data

# The most past doses that are shown. A figure cannot show more, and a year of them would take gigabytes.
_PAST_DOSES = 40
_GRID_STEPS = 400
# The work is done in batches of these sizes, which bound the memory.
_POINTS_AT_ONCE = 100
_TIMES_AT_ONCE = 1000


def course_of(patient: PatientModel, trial: DoseTrial) -> TimeCourse:
    """The patient's levels from the last past doses to the end of the trial's.

    The curves "low", "mean" and "high" are the 5th percentile, the mean and the 95th percentile of the posterior.
    """
    output = trial.plan.outeq - 1
    window = _shown_window(trial)
    levels = _levels_in(window, patient, trial.plan.data, output)

    curves = {name: np.empty(len(window.times)) for name in ("low", "mean", "high")}
    for first in range(0, len(window.times), _TIMES_AT_ONCE):
        batch = slice(first, first + _TIMES_AT_ONCE)
        batch_levels = levels[:, batch].astype(float)
        curves["low"][batch] = weighted_quantile(batch_levels, patient.weights, 0.05)
        curves["mean"][batch] = weighted_mean(batch_levels, patient.weights)
        curves["high"][batch] = weighted_quantile(batch_levels, patient.weights, 0.95)
    return TimeCourse(window, output, curves)


def _shown_window(trial: DoseTrial) -> Window:
    """The grid of times that the figure covers, for the patient with the trial's doses.

    It lies in the last occasion. It runs from the start of that, or from the earliest of the last _PAST_DOSES doses if
    there are more, to the plan's horizon.
    """
    plan = trial.plan
    dosed = plan.dosed_with(trial.amounts)
    occasion = dosed.occasions[-1]
    past_doses = [start for start, _, _ in single_doses(occasion, since=occasion.start) if start < plan.start]
    since = occasion.start
    if len(past_doses) > _PAST_DOSES:
        since = max(occasion.start, past_doses[-_PAST_DOSES])
    return Window.of(dosed, block=len(dosed.occasions) - 1, start=since, end=plan.horizon, intervals=_GRID_STEPS)


def _levels_in(window: Window, patient: PatientModel, data: Data, output: int) -> NDArray[np.float32]:
    """The levels of `output`, counted from 0, with a row for each point and a column for each of the window's times.

    They are in single precision to save memory.
    """
    [solver] = curve_solvers(patient.population, data, [window], output, threads=1).members
    rows = patient.population.rows(patient.points)  # Each point is followed by the fixed effects.
    levels = np.empty((len(rows), len(window.times)), np.float32)
    for first in range(0, len(rows), _POINTS_AT_ONCE):
        batch = slice(first, first + _POINTS_AT_ONCE)
        levels[batch] = subject_predictions(solver, subject=0, points=rows[batch])
    return levels
