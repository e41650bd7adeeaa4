"""The steady state that a patient's samples are to predict, if its parameters vary in time.

Samples are taken in order to choose the doses that follow. So a regimen at steady state is judged as `dose` judges it:
with the patient's drift of a day later, and at a new visit. The AUC of the sampled interval itself would be known far
better than that.

A path is a row with the deviation, on the log scale, of each varying quantity in each of a subject's periods.
"""

import numpy as np

from npsa.analyses.studies.study import Study
from npsa.populations.within.paths import periods_for_simulation, simulated_paths
from pkmodels.arrays import Floats


def is_judged_later(study: Study) -> bool:
    """Whether the study's one regimen is at steady state, in subjects who vary."""
    return bool(study.steady_state_regimens and study.population.variation.terms)


def later_aucs(study: Study) -> Floats:
    """Each subject's AUC at steady state, a day after the sampled span and at a new visit. It is NaN with none."""
    [arm] = study.arms
    variation = study.population.variation
    window = study.spans.windows[arm.first_course]
    periods = periods_for_simulation(window.subject, variation)
    with_later_moment = periods.with_moment_in_new_visit(window.end + study.basis.day_length)
    paths = simulated_paths(arm.points, with_later_moment, variation)

    # A subject is held in its later state through every period.
    later_deviations = paths[:, -len(variation.quantities) :]
    held_paths = np.tile(later_deviations, len(periods))
    [aucs] = study.measured(arm, lambda profiles: profiles.measure("auc")[None], held_paths)
    return aucs
