"""Finds fitted clearances that are far from those of a non-compartmental analysis (NCA) of the same subjects.

The model's clearance is taken as NCA takes it: the dose over the area under its curve, to infinity. So it needs no
parameter called CL, and is over the bioavailability exactly where NCA's is. Subjects, occasions, inputs and outputs
count from 0, except in NCA's table.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from npsa.analyses.data.nca import areas, falls
from npsa.analyses.data.nca_start import FIRST_DOSE
from npsa.analyses.data.nca_table import non_compartmental_analysis
from npsa.populations.sense.individuals import Curve, DoseWithSamples, Individuals, given_once, number_text, screened
from pkmodels.arrays import Floats
from pkmodels.errors import listing
from pkmodels.expressions import indices
from pkmodels.model import Model, amount
from pkmodels.solvers.calculus import linear_form

_MOST_IN_THE_MEDIAN = 1.5  # The median ratio of the two clearances may be off by this factor,
_MOST_IN_A_SUBJECT = 5.0  # and one subject's by this one.
_MOST_IN_SCREENING = 2.0  # If one of the screened subjects is further off, all subjects are compared.
_FEWEST_FOR_A_MEDIAN = 3
_LEAST_SHARE = 0.4  # A subject is judged alone only by a profile that has this share of its samples.
# NCA is believed for a profile with so many samples, and with at most this share of its area after the last.
_FEWEST_SAMPLES = 5
_MOST_EXTRAPOLATED = 0.3
# The model's curve is followed between these multiples of the time from the dose to its last sample.
_FIRST_STEP = 1e-3
_END = 100.0
_LEAST_LEVEL = 1e-6  # of the peak
_LEAST_BASELINE = 0.05  # of the peak. NCA counts a baseline as drug, so its clearance then means nothing.


class Clearances(NamedTuple):
    """A subject's clearance by the model and by NCA, whose profile has this `share` of the subject's samples."""

    subject: int
    fitted: float
    nca: float
    share: float

    @property
    def log_ratio(self) -> float:
        return float(np.log(self.fitted / self.nca))


def clearance_warnings(individuals: Individuals) -> list[str]:
    """A warning for each input whose fitted clearance is far from NCA's, in the median or in some subject."""
    doses = [dose for sampled in individuals.sampled_doses.values() for dose in sampled]
    with_profiles = sorted({dose.subject for dose in doses if len(dose.samples) >= _FEWEST_SAMPLES})
    if not with_profiles:
        return []
    of_some = clearances_by_input(individuals.only(screened(with_profiles)))
    if not any(_far_apart(pairs, _MOST_IN_SCREENING) for pairs in of_some.values()):
        return []
    warnings = []
    for input, pairs in clearances_by_input(individuals).items():
        if far := _far_apart(pairs, _MOST_IN_A_SUBJECT):
            warnings.append(_warning(individuals, input, far))
    return warnings


def _far_apart(pairs: list[Clearances], most_in_a_subject: float) -> list[Clearances]:
    """The pairs that put the median ratio too far from 1, or if that is near, any that are off by this factor."""
    median = np.median([pair.log_ratio for pair in pairs])
    if len(pairs) >= _FEWEST_FOR_A_MEDIAN and abs(median) > np.log(_MOST_IN_THE_MEDIAN):
        return [pair for pair in pairs if np.sign(median) * pair.log_ratio > np.log(_MOST_IN_THE_MEDIAN)]
    # One odd profile among a subject's many says more of that dose's record than of the model.
    return [pair for pair in pairs if abs(pair.log_ratio) > np.log(most_in_a_subject) and pair.share >= _LEAST_SHARE]


def clearances_by_input(individuals: Individuals) -> dict[int, list[Clearances]]:
    """Both clearances of each subject that NCA can judge, in the first output that measures each input's drug."""
    found: dict[int, list[Clearances]] = {}
    for output, sampled in individuals.sampled_doses.items():
        rich = [dose for dose in sampled if len(dose.samples) >= _FEWEST_SAMPLES]
        for input in sorted({input for dose in rich for input in dose.given.inputs} - set(found)):
            profiles = _believable_profiles(individuals, input, output)
            if pairs := list(_paired(individuals, rich, profiles)):
                found[input] = pairs
    return found


def _believable_profiles(individuals: Individuals, input: int, output: int) -> pd.DataFrame:
    """NCA's first row for each subject that has a clearance to believe."""
    model = individuals.model
    table = non_compartmental_analysis(individuals.data, input + 1, _route_of_boluses(model, input)).table
    is_believable = (
        (table["outeq"] == output + 1)
        & (table["cl"] > 0)
        & (table["samples"] >= _FEWEST_SAMPLES)
        & (table["extrapolated"] <= _MOST_EXTRAPOLATED)
    )
    if not _is_linear(model):
        # Only in a linear model is the clearance at steady state that of a dose given alone.
        is_believable &= table["state"] == FIRST_DOSE
    return table[is_believable].drop_duplicates("id")


def _route_of_boluses(model: Model, input: int) -> str:
    """They go into a vein if they enter a measured compartment all at once."""
    is_measured = model.bolus_compartment(input) in indices(model.outputs, "amount")
    return "iv" if is_measured and input not in model.duration else "oral"


def _is_linear(model: Model) -> bool:
    amounts = [amount(compartment) for compartment in range(len(model.derivatives))]
    return linear_form([*model.derivatives, *model.outputs], amounts) is not None


def _paired(individuals: Individuals, sampled: list[DoseWithSamples], profiles: pd.DataFrame) -> Iterator[Clearances]:
    """NCA's clearance for each of the `profiles`, with the model's for the same dose given alone."""
    by_place = {(individuals.id_of(dose.subject), dose.occasion + 1, dose.given.time): dose for dose in sampled}
    doses = []
    rows = []
    for row in profiles.to_dict("records"):
        dose = by_place.get((row["id"], row["block"], row["dose_time"]))
        if dose is not None and np.isclose(dose.given.amount, row["dose"]):
            doses.append(dose)
            rows.append(row)

    curves = [_curve_of_dose_alone(individuals, dose) for dose in doses]
    without_dose = [curve._replace(doses=()) for curve in curves]
    solved = individuals.levels([*curves, *without_dose])
    for curve, levels, baseline, row in zip(curves, solved, solved[len(curves) :], rows, strict=False):
        if abs(baseline[0]) < _LEAST_BASELINE * levels.max():
            fitted = row["dose"] / _auc_to_infinity(curve.times, levels - baseline)
            samples = individuals.data.subjects[curve.subject].observations
            share = row["samples"] / sum(sample.output == curve.output for sample in samples)
            yield Clearances(curve.subject, fitted, row["cl"], share)


def _auc_to_infinity(times: Floats, levels: Floats) -> float:
    """The area under a curve, and under the exponential that goes on from its last step."""
    # The solver's error must not add up over so long a time.
    levels = np.where(levels > _LEAST_LEVEL * levels.max(), levels, 0)
    auc = areas(times, levels).auc
    if falls(levels[-2], levels[-1]):
        auc += levels[-1] * (times[-1] - times[-2]) / np.log(levels[-2] / levels[-1])
    return auc


def _curve_of_dose_alone(individuals: Individuals, dose: DoseWithSamples) -> Curve:
    doses = given_once(dose.given)
    start = dose.given.time
    span = dose.samples[-1].time - start
    times = individuals.grid(dose.subject, doses, _FIRST_STEP * span, start, start + _END * span)
    return Curve(dose.subject, dose.occasion, dose.output, times, doses)


def _warning(individuals: Individuals, input: int, far: list[Clearances]) -> str:
    furthest_first = sorted(far, key=lambda pair: -abs(pair.log_ratio))
    named = [
        f"{individuals.id_of(pair.subject)} ({number_text(pair.fitted)} against {number_text(pair.nca)})"
        for pair in furthest_first
    ]
    has_several_inputs = len({dose.input for subject in individuals.data.subjects for dose in subject.doses}) > 1
    of_input = f" of input {input + 1}" if has_several_inputs else ""
    return (
        f"The fitted clearance{of_input}, as dose over AUC, is far from NCA's in subject {listing(named, 5)}. "
        "The model has an area that the samples do not show, or misses one that they do, so its doses would be wrong. "
        "Compare the individual curves with `npsa nca`, and check the ranges or fit a simpler model."
    )
