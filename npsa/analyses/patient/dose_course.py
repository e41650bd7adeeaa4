"""The patient's past and future levels, for the figure of the advice."""

import numpy as np

from npsa.analyses.exposure.curves import TimeCourse, Window, curve_solvers
from npsa.analyses.patient.dose_response import DoseTrial, PatientModel
from npsa.inputs.sampling_times import single_doses
from npsa.likelihood.predictions import subject_predictions
from npsa.results.statistics import weighted_mean, weighted_quantile

_PAST_DOSES = 40  # A figure cannot show more, and a year of them would take gigabytes.
_POINTS_AT_ONCE = 100
_TIMES_AT_ONCE = 1000


def course_of(patient: PatientModel, trial: DoseTrial) -> TimeCourse:
    """The curves "low", "mean" and "high", from the patient's last doses to the end of the trial's."""
    plan = trial.plan
    dosed = plan.patient(trial.amounts)
    occasion = dosed.occasions[-1]
    past = [start for start, _, _ in single_doses(occasion, occasion.start) if start < plan.start]
    since = max(occasion.start, past[-_PAST_DOSES]) if len(past) > _PAST_DOSES else occasion.start
    window = Window.of(dosed, len(dosed.occasions) - 1, since, plan.horizon, 400)

    team = curve_solvers(patient.fitted, plan.data, [window], plan.outeq - 1, 1)
    rows = patient.fitted.rows(patient.points)
    levels = np.empty((len(rows), len(window.times)), np.float32)
    for first in range(0, len(rows), _POINTS_AT_ONCE):
        block = slice(first, first + _POINTS_AT_ONCE)
        levels[block] = subject_predictions(team.members[0], 0, rows[block])

    curves = {name: np.empty(len(window.times)) for name in ("low", "mean", "high")}
    for first in range(0, len(window.times), _TIMES_AT_ONCE):
        block = slice(first, first + _TIMES_AT_ONCE)
        own = levels[:, block].astype(float)
        curves["low"][block] = weighted_quantile(own, patient.weights, 0.05)
        curves["mean"][block] = weighted_mean(own, patient.weights)
        curves["high"][block] = weighted_quantile(own, patient.weights, 0.95)
    return TimeCourse(window, plan.outeq - 1, curves)
