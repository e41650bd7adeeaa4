"""Finds fitted peaks that lie far above every level that the study measured.

A study of troughs has true peaks far above its levels, and so has a bolus into a vein that is sampled late. So a peak
is held to the highest level only at a time after the dose that the study *covered*, by sampling soon before and soon
after it. At any other time, only a spike that the rest of the subject's curve does not lead back to is implausible.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from npsa.inputs.administrations import Administration
from npsa.populations.sense.individuals import Curve, DoseWithSamples, Individuals, number_text
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import listing
from pkmodels.subjects import Censoring

_MOST_WHERE_COVERED = 2.0  # times the study's highest level
# Elsewhere a peak may be so many times that level, or the level that the curve's last slope leads back to. The
# distribution of a bolus into a vein can truly hide a fall of ten or twenty times.
_MOST_ELSEWHERE = 25.0
_NEAR = 3.0  # A sample covers the times after the dose that are within this factor of its own.
_FEWEST_COVERING = 3  # So many samples must cover a time from each side.
_LIKE = 2.0  # Doses are alike if their amounts and their durations are within this factor.
_FIRST_STEP = 1e-4  # of the time from a dose to its last sample


class _Peak(NamedTuple):
    level: float
    subject: int


def peak_warnings(individuals: Individuals) -> list[str]:
    """A warning for each output of which some subject has an implausible peak."""
    warnings = []
    for output, sampled in individuals.sampled_doses.items():
        samples = [sample for dose in sampled for sample in dose.samples]
        if any(sample.censoring == Censoring.ABOVE for sample in samples):
            continue  # The highest level is not known.
        measured = _measured_levels(individuals, output)
        peaks = _implausible_peaks(individuals, sampled, lowest=min(*measured, 0), highest=max(measured))
        if peaks:
            warnings.append(_warning(individuals, output, peaks, max(measured)))
    return warnings


def _measured_levels(individuals: Individuals, output: int) -> list[float]:
    """All of an output's levels. Those before any dose count too, since they show a baseline."""
    samples = [sample for subject in individuals.data.subjects for sample in subject.observations]
    return [sample.value for sample in samples if sample.output == output and sample.value is not None]


def _implausible_peaks(
    individuals: Individuals, sampled: Sequence[DoseWithSamples], lowest: float, highest: float
) -> list[_Peak]:
    """Heights count from the `lowest` level, which is 0 unless the output can be negative, as a logarithm can."""
    if highest <= lowest:
        return []
    judged = _doses_to_judge(sampled)
    curves = [_curve_after(individuals, dose) for dose in judged]
    peaks = []
    for dose, curve, levels in zip(judged, curves, individuals.levels(curves), strict=True):
        heights = (levels - lowest) / (highest - lowest)
        is_high = heights > _MOST_WHERE_COVERED
        if not is_high.any():
            continue
        times = curve.times - dose.given.time
        if _are_covered(times[is_high], dose.given, sampled).any() or _is_a_spike(times, heights):
            peaks.append(_Peak(float(levels.max()), dose.subject))
    return peaks


def _doses_to_judge(sampled: Sequence[DoseWithSamples]) -> list[DoseWithSamples]:
    """For each subject and route, the dose after which its highest level was measured. Its others have that shape."""

    def highest_level(dose: DoseWithSamples) -> float:
        return max(sample.value or 0.0 for sample in dose.samples)

    chosen = {}
    for dose in sorted(sampled, key=highest_level):
        chosen[dose.subject, _route(dose.given)] = dose
    return list(chosen.values())


def _route(given: Administration) -> frozenset[tuple[int, bool]]:
    return frozenset((dose.input, dose.duration > 0) for dose in given.doses)


def _duration(given: Administration) -> float:
    return max(dose.duration for dose in given.doses)


def _curve_after(individuals: Individuals, dose: DoseWithSamples) -> Curve:
    """The curve from a dose to its last sample. An earlier dose may set in during that, after a long lag."""
    start = dose.given.time
    end = dose.samples[-1].time
    doses = [each for given in dose.regimen if given.time <= start for each in given.doses]
    times = individuals.grid(dose.subject, doses, _FIRST_STEP * (end - start), start, end)
    return Curve(dose.subject, dose.occasion, dose.output, times)


def _are_covered(times: Floats, given: Administration, sampled: Sequence[DoseWithSamples]) -> Booleans:
    """Whether the study covered each of these times after a dose, with samples after doses like this one or larger."""
    sample_times = []
    for other in sampled:
        shorter, longer = sorted((_duration(given), _duration(other.given)))
        is_alike = _route(other.given) == _route(given) and longer <= _LIKE * shorter
        if is_alike and _LIKE * other.given.amount >= given.amount:
            sample_times += [sample.time - other.given.time for sample in other.samples]
    ratios = np.divide.outer(sample_times, times)
    soon_before = ((ratios >= 1 / _NEAR) & (ratios <= 1)).sum(axis=0)
    soon_after = ((ratios >= 1) & (ratios <= _NEAR)).sum(axis=0)
    return np.minimum(soon_before, soon_after) >= _FEWEST_COVERING


def _is_a_spike(times: Floats, heights: Floats) -> bool:
    """Whether the peak is far above the study's highest level, which is 1 here, and above the curve's last phase."""
    peak = heights.argmax()
    if heights[peak] <= _MOST_ELSEWHERE:
        return False
    if not 0 < heights[-1] < heights[-2]:
        return True
    last_rate = np.log(heights[-2] / heights[-1]) / (times[-1] - times[-2])
    log_extrapolated = np.log(heights[-1]) + last_rate * (times[-1] - times[peak])
    return bool(np.log(heights[peak] / _MOST_ELSEWHERE) > log_extrapolated)


def _warning(individuals: Individuals, output: int, peaks: list[_Peak], highest: float) -> str:
    highest_by_subject: dict[int, float] = {}
    for peak in sorted(peaks, reverse=True):
        highest_by_subject.setdefault(peak.subject, peak.level)
    named = [f"{individuals.id_of(subject)} ({number_text(level)})" for subject, level in highest_by_subject.items()]
    of_output = f" of output {output + 1}" if len(individuals.model.outputs) > 1 else ""
    return (
        f"The fitted peak{of_output} is far above the study's highest level, {number_text(highest)}, in subject "
        f"{listing(named)}. No sample shows that spike, so the peak and the AUC cannot be trusted. "
        "Fit a simpler model, or narrow the ranges of the volume, the absorption rate and any lag, even if the fit "
        "presses on them."
    )
