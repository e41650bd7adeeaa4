"""Finds fitted half-lives that are far longer than any subject was followed.

A half-life is read from the washout of one dose, long after the study would have ended. That needs no formula, so it
serves saturable elimination, metabolites and slow absorption as it does a linear model.
"""

import math
from collections.abc import Sequence

import numpy as np

from npsa.inputs.administrations import measured_level
from npsa.populations.sense.individuals import Curve, DoseWithSamples, Individuals, given_once, screened
from pkmodels.arrays import Floats
from pkmodels.errors import listing

_MOST_SPANS = 5.0  # A half-life is far beyond the sampling if it is so many times the longest follow-up.
_MOST_SUBJECTS = 0.25  # A larger share of the subjects must not have such a half-life.
_WASHOUT_SPANS = np.array([5.0, 10.0])  # The washout is read at these multiples of the follow-up.
_LEAST_LEVEL = 1e-4  # A phase below this share of the subject's highest level is lost in the solver's error.
_LEAST_FALL = 1e-4  # An output that falls by a smaller share is a running total, or a lasting effect.
_FEWEST_IN_A_PROFILE = 4


def half_life_warnings(individuals: Individuals) -> list[str]:
    """A warning for each output whose half-life is far beyond the sampling in many subjects.

    It is not asked of single subjects, since in any study some have samples that leave a slow phase open.
    """
    warnings = []
    for output, sampled in individuals.sampled_doses.items():
        judged = [dose for dose in sampled if _could_show_a_half_life(individuals, dose)]
        if not judged:
            continue
        follow_up = max(dose.samples[-1].time - dose.regimen[0].time for dose in judged)
        last_doses = list({dose.subject: dose for dose in judged}.values())
        if not _too_long(individuals, screened(last_doses), follow_up):
            continue
        too_long = _too_long(individuals, last_doses, follow_up)
        if len(too_long) > _MOST_SUBJECTS * len(last_doses):
            warnings.append(_warning(individuals, output, too_long, follow_up))
    return warnings


def _could_show_a_half_life(individuals: Individuals, dose: DoseWithSamples) -> bool:
    """At steady state the drug has been given for ever, so a long half-life is in doubt only if levels fall fast."""
    occasion = individuals.data.subjects[dose.subject].occasions[dose.occasion]
    if not any(each.steady_state for each in occasion.doses):
        return True
    levels = [measured_level(sample) for sample in dose.samples]
    return len(levels) >= _FEWEST_IN_A_PROFILE and levels[-1] < max(levels) / 2


def _too_long(individuals: Individuals, doses: Sequence[DoseWithSamples], follow_up: float) -> dict[int, float]:
    """The half-lives that are far beyond the `follow_up`, by subject, after these doses when each is given alone."""
    with_dose = []
    for dose in doses:
        times = dose.given.time + _WASHOUT_SPANS * follow_up
        with_dose.append(Curve(dose.subject, dose.occasion, dose.output, times, given_once(dose.given)))
    # A baseline, or an amount that was there at the start, is taken away by solving with no dose too.
    without_dose = [curve._replace(doses=()) for curve in with_dose]
    levels = np.array(individuals.levels([*with_dose, *without_dose]))
    responses = np.abs(levels[: len(with_dose)] - levels[len(with_dose) :])

    time_between = float(np.ptp(_WASHOUT_SPANS)) * follow_up
    half_lives = {}
    for dose, response in zip(doses, responses, strict=True):
        highest = max(abs(sample.value or 0.0) for sample in dose.samples)
        half_life = _half_life(response, time_between, least=_LEAST_LEVEL * highest)
        if half_life > _MOST_SPANS * follow_up:
            half_lives[dose.subject] = half_life
    return half_lives


def _half_life(response: Floats, time_between: float, least: float) -> float:
    """The half-life between two levels. It is 0 if they show no slow phase."""
    earlier, later = response
    if not least < later < (1 - _LEAST_FALL) * earlier:
        return 0.0
    return time_between * math.log(2) / math.log(earlier / later)


def _warning(individuals: Individuals, output: int, too_long: dict[int, float], follow_up: float) -> str:
    median = float(np.median(list(too_long.values())))
    of_output = f" of output {output + 1}" if len(individuals.model.outputs) > 1 else ""
    return (
        f"The fitted half-life{of_output} is far beyond the sampling in subject "
        f"{listing(map(individuals.id_of, too_long))}: their median is {individuals.time_text(median)}, and no subject "
        f"was followed for over {individuals.time_text(follow_up)}. The data cannot show so slow a phase, so clearance "
        "and accumulation cannot be trusted. Fit fewer compartments, or narrow the ranges that allow that phase, even "
        "if the fit presses on them."
    )
