"""Sets the profiles of each arm of a dosing study against a target.

An arm is one regimen in one stratum of simulated subjects. A profile is a subject's curve over the span, which is the
time over which exposure is measured. A target is a list of conditions, each of which is judged at each of some MICs.

A stratum is a combination of values or bands of the covariates. A condition sets limits on one measure, as "auc/mic >=
400" does. `target.isolates` has the frequency of each MIC, or is None if no distribution of MICs was given.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from npsa.analyses.exposure.profiles import Profiles
from npsa.analyses.exposure.spans import Span
from npsa.analyses.exposure.targets import Target
from npsa.analyses.studies.arms import Arm
from npsa.analyses.studies.study import Study
from npsa.results.statistics import Z_95, weighted_median
from pkmodels.arrays import Booleans, Floats

_MANY_SUBJECTS = 2000  # Each arm of more takes long enough to be announced.
_ARMS_BETWEEN_REPORTS = 10  # Smaller arms are announced once in so many.


class ShareUncertainty(NamedTuple):
    """The ends of a share's 95% interval, and its Monte Carlo standard error. The names are those of the columns."""

    low: float
    high: float
    monte_carlo_error: float


@dataclass(frozen=True)
class JudgedArm:
    """One arm's profiles, measured as a target asks.

    `measures` has the value that each condition sets against its limits, such as AUC/MIC, indexed by condition, MIC and
    subject. It is NaN for a subject who has no profile. `starts_empty` says whether some subject's span begins before
    any drug is in.
    """

    study: Study
    arm: Arm
    target: Target
    measures: Floats
    starts_empty: bool

    @property
    def met(self) -> Booleans:
        """Whether the measure is within the condition's limits, indexed by condition, MIC and subject."""
        pairs = zip(self.target.conditions, self.measures, strict=True)
        return np.array([condition.is_met(values) for condition, values in pairs])

    @property
    def falls_short(self) -> Booleans:
        """Whether the measure is below the condition's lower limit, indexed by condition, MIC and subject."""
        pairs = zip(self.target.conditions, self.measures, strict=True)
        reached = np.array([condition.reaches_low(values) for condition, values in pairs])
        return ~reached & self.has_profile

    @property
    def has_profile(self) -> Booleans:
        """False for each subject who reaches no steady state, or is impossible, as with a negative clearance."""
        return np.isfinite(self.measures[0, 0])

    @property
    def no_steady_state(self) -> Booleans:
        """For each subject, whether its levels reach no steady state although its parameters are possible."""
        return ~self.has_profile & ~self.arm.impossible

    @property
    def span(self) -> Span:
        """The span of the arm, which all its subjects share."""
        return self.study.spans.spans[self.arm.first_course]

    @property
    def regimen_columns(self) -> dict[str, object]:
        """The columns of a table that name the regimen and its span."""
        return {"regimen": self.arm.regimen, "start": self.span.start, "end": self.span.end}

    def share(self, outcomes: Floats | Booleans) -> float:
        """The weighted mean of an outcome that each subject has, from 0 to 1."""
        return float(np.average(outcomes, weights=self.arm.weights))

    def uncertainty(self, outcomes: Floats | Booleans) -> ShareUncertainty:
        """The uncertainty of the outcomes' `share`. The interval also allows for the number of fitted subjects.

        Support points that are weighed exactly, and not drawn, have no Monte Carlo error.
        """
        draws = len(self.arm.points) if self.study.is_drawn else np.inf
        # A population from the literature has no fitted subjects, and is taken as exact.
        fitted_subjects = len(self.study.population.data.subjects) or np.inf
        low, high = wilson_interval(self.share(outcomes), 1 / draws + 1 / fitted_subjects)
        return ShareUncertainty(low, high, monte_carlo_error=float(np.std(outcomes) / np.sqrt(draws)))

    def median_over_isolates(self) -> float:
        """The median of the first condition's measure, over the subjects and any distribution of MICs.

        Subjects with no profile are left out. Without a distribution, the target must have only one MIC.
        """
        if not self.has_profile.any():
            return np.nan
        weights = np.outer(self.target.isolates or [1.0], self.arm.weights[self.has_profile])
        values = self.measures[0][:, self.has_profile]
        return float(weighted_median(values.reshape(-1, 1), weights.ravel())[0])


def as_judged(study: Study, target: Target) -> Target:
    """The target with each condition on "auc" changed to the AUC per 24 hours, if the spans are dosing intervals.

    That is so where regimens were written as text and given no `end`. Their AUCs could not be compared otherwise. In
    any other study the target is unchanged. Callers apply this before `each_arm_judged`, which takes a target as it is.
    """
    if study.has_default_typed_spans:
        return target.per_day()
    return target


def each_arm_judged(study: Study, target: Target, stage: str = "Simulating") -> Iterator[JudgedArm]:
    """Solve and judge the arms in turn. The progress is reported as the `stage`, followed by "arm 3 of 12"."""
    has_many_arms = len(study.arms) > _ARMS_BETWEEN_REPORTS
    for number, arm in enumerate(study.arms):
        is_slow = len(arm.points) > _MANY_SUBJECTS
        if is_slow or (has_many_arms and number % _ARMS_BETWEEN_REPORTS == 0):
            study.request.progress.stage(f"{stage} arm {number + 1} of {len(study.arms)}")
        yield _judged(study, arm, target)


def _judged(study: Study, arm: Arm, target: Target) -> JudgedArm:
    """Solve the arm's profiles, and take each condition's measure at each MIC."""
    # These are the levels of total drug at which the free drug is at each MIC.
    levels = [mic / target.free_fraction for mic in target.mics]

    def measure(profiles: Profiles) -> Floats:
        """A row for each condition at each MIC, and a last row that is 1 where the profile starts with no drug.

        Each profile has a column. `condition.index` gives the condition's PK/PD index, such as AUC/MIC, at each MIC.
        """
        rows = []
        for condition in target.conditions:
            # A minimum, or 100% of the time above a level, would be decided by the first dose's rise from 0 alone.
            # Unless the user chose the `start`, the levels before that dose's peak are replaced by the peak.
            if condition.needs_drug_throughout and study.request.start is None:
                rows.append(condition.index(profiles.without_first_rise(), levels))
            else:
                rows.append(condition.index(profiles, levels))
        return np.vstack([*rows, profiles.start_empty])

    # This solves the subjects in blocks, and joins the columns that `measure` gives. An impossible subject's are NaN.
    values = study.measured(arm, measure)
    measures = values[:-1].reshape(len(target.conditions), len(levels), -1)
    starts_empty = bool((values[-1] == 1).any())
    return JudgedArm(study, arm, target, measures, starts_empty)


def wilson_interval(share: float, inverse_count: float) -> tuple[float, float]:
    """The low and the high end of Wilson's 95% interval for a share. `inverse_count` is 1 over the sample size."""
    widening = Z_95**2 * inverse_count
    centre = share + widening / 2
    half_width = np.sqrt(widening * share * (1 - share) + widening**2 / 4)
    low = (centre - half_width) / (1 + widening)
    high = (centre + half_width) / (1 + widening)
    return low, high
