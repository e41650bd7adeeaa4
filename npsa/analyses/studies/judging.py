"""Sets one arm's profiles against a target, and says where the span or the measure may not be what was meant."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.exposure.regimens import Profiles
from npsa.analyses.exposure.spans import Span
from npsa.analyses.exposure.targets import Target
from npsa.analyses.studies.arms import Arm, Study
from npsa.inputs.time_unit import DAY
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note

NO_STEADY_STATE = (
    "Some subjects reach no steady state, because the doses outrun their elimination or the output is a running total"
)
_Z = 1.959964
_MANY_SUBJECTS = 2000  # Each arm of more takes long enough to be announced.
_NEARLY_ALL_THE_TIME = 0.9


@dataclass(frozen=True)
class Judged:
    """One arm's profiles, measured as a target asks.

    `indices` are by condition, MIC and subject, and NaN for a subject who has no profile. `starts_empty` says whether
    the span begins before any drug is in.
    """

    study: Study
    arm: Arm
    target: Target
    indices: Floats
    starts_empty: bool

    @classmethod
    def of(cls, study: Study, arm: Arm, target: Target) -> "Judged":
        levels = [mic / target.free_fraction for mic in target.mics]  # at which the free drug is at the MIC

        def measured(profiles: Profiles) -> Floats:
            rows = []
            for condition in target.conditions:
                skips_rise = condition.needs_drug_throughout and not study.is_start_given
                rows.append(condition.index(profiles.without_first_rise() if skips_rise else profiles, levels))
            return np.vstack([*rows, profiles.start_empty])

        found = study.reduced(arm, measured)
        indices = found[:-1].reshape(len(target.conditions), len(levels), -1)
        return cls(study, arm, target, indices, starts_empty=bool((found[-1] == 1).any()))

    @property
    def met(self) -> Booleans:
        return np.array([each.is_met(own) for each, own in zip(self.target.conditions, self.indices, strict=True)])

    @property
    def falls_short(self) -> Booleans:
        """Like `met`: whether the measure is under the condition's lower limit."""
        reached = [each.reaches_low(own) for each, own in zip(self.target.conditions, self.indices, strict=True)]
        return ~np.array(reached) & self.has_profile

    @property
    def has_profile(self) -> Booleans:
        return np.isfinite(self.indices[0, 0])

    @property
    def no_steady_state(self) -> Booleans:
        return ~self.has_profile & ~self.arm.impossible

    @property
    def span(self) -> Span:
        return self.study.spans.spans[self.arm.parts[0][0]]

    @property
    def place(self) -> dict[str, object]:
        return {"regimen": self.arm.regimen, "start": self.span.start, "end": self.span.end}

    def share(self, of: Floats | Booleans) -> float:
        return float(np.average(of, weights=self.arm.weights))

    def uncertainty(self, of: Floats | Booleans) -> dict[str, float]:
        """A share's Monte Carlo error, and its 95% interval, which also allows for the size of the study."""
        draws = len(self.arm.points) if self.study.is_drawn else np.inf
        fitted_subjects = len(self.study.fitted.data.subjects) or np.inf
        low, high = wilson(self.share(of), 1 / draws + 1 / fitted_subjects)
        return {"low": low, "high": high, "monte_carlo_error": float(np.std(of) / np.sqrt(draws))}

    def median_over_isolates(self) -> float:
        """The median of the first condition's measure, over the subjects and any distribution of MICs."""
        if not self.has_profile.any():
            return np.nan
        weights = np.outer(self.target.isolates or [1.0], self.arm.weights[self.has_profile])
        values = self.indices[0][:, self.has_profile]
        return float(weighted_median(values.reshape(-1, 1), weights.ravel())[0])


def each_arm_judged(study: Study, target: Target, tell: Callable[[str], None], of: str = "") -> Iterator[Judged]:
    """`tell` shows the progress, in which `of` comes before the arm's number."""
    for number, arm in enumerate(study.arms):
        if len(arm.points) > _MANY_SUBJECTS or (len(study.arms) > 10 and number % 10 == 0):
            tell(f"Simulating {of}arm {number + 1} of {len(study.arms)}")
        yield Judged.of(study, arm, target)


def wilson(share: float, inverse_count: float) -> tuple[float, float]:
    """Wilson's 95% interval of a share."""
    widening = _Z**2 * inverse_count
    reach = np.sqrt(widening * share * (1 - share) + widening**2 / 4)
    return (share + widening / 2 - reach) / (1 + widening), (share + widening / 2 + reach) / (1 + widening)


def as_judged(study: Study, target: Target) -> Target:
    """The target as it applies to this study. Where we chose a typed regimen's span, a bare AUC is per 24 hours."""
    return target.per_day() if study.is_per_day else target


def span_warnings(study: Study, target: Target, empty_at_first: Iterable[Span]) -> list[str]:
    """`empty_at_first` are the spans that begin before any drug is in."""
    texts = [*_auc_is_not_daily(study, target), *_no_drug_at_first(study, target, list(empty_at_first))]
    pairs = zip(study.spans.windows, study.spans.spans, strict=True)
    early = [window.subject.id for window, span in pairs if span.is_before_doses]
    if early:
        texts.append(f"The span of {listing(early)} ends before its first dose, so no drug is in. Give a later `end`.")
    return [Note(text, Kind.REGIMEN) for text in texts]


def _auc_is_not_daily(study: Study, target: Target) -> list[str]:
    """Published targets for the AUC are nearly all for 24 hours."""
    if not any(each.measure == "auc" for each in target.conditions):
        return []
    if np.isnan(study.day):
        if study.spans.differ_in_length:
            return ["The AUCs are over spans of different lengths. To compare them, give `start` and `end`."]
        return []
    others = [
        f"{span.length * DAY / study.day:g} h ({span.start:g} to {span.end:g})"
        for span in study.spans.spans
        if abs(span.length - study.day) > 1e-6
    ]
    if not others:
        return []
    lengths = "spans of different lengths, among them " if study.spans.differ_in_length else ""
    return [
        f"The AUC was taken over {lengths}{listing(dict.fromkeys(others), 4)}, and not over 24 h. "
        "If the target is for the AUC per 24 hours, write auc24 in place of auc."
    ]


def _no_drug_at_first(study: Study, target: Target, spans: list[Span]) -> list[str]:
    if not spans:
        return []
    opening = "The span begins before any drug is in"
    remedy = "To choose when it begins, give a `start` after the first dose is in."
    texts = []
    if any(each.needs_drug_throughout for each in target.conditions):
        if study.is_start_given:
            texts.append(f"{opening}, so its minimum is 0, and no level is exceeded all the time. {remedy}")
        else:
            texts.append(f"{opening}. {first_rise_words(spans)} {remedy}")
    if any(each.measure == "time" and _NEARLY_ALL_THE_TIME <= each.low < 1 for each in target.conditions):
        texts.append(f"{opening}, and the time that the first dose takes to rise counts against the target. {remedy}")
    return texts


def first_rise_words(spans: Iterable[Span]) -> str:
    latest = sorted({span.rise_ends for span in spans if span.rise_ends is not None})
    when = f"{latest[0]:.4g}" if len(latest) == 1 else f"{latest[0]:.4g} to {latest[-1]:.4g}, by regimen,"
    return f"A minimum, or 100% of the time, counts from the first dose's peak, and from time {when} at the latest."


def first_day_words(study: Study, day: Study, target: Target, empty_at_first: list[Span]) -> str:
    """What the first day's results are."""
    words = "The first day is the 24 hours from the first dose, with any load."
    subjects = len(day.arms[0].points)
    if subjects < len(study.arms[0].points):
        words += f" It rests on {subjects} of the subjects."
    if empty_at_first and any(each.needs_drug_throughout for each in target.conditions):
        words += f" {first_rise_words(empty_at_first)}"
    return words


def unsteady_warnings(table: pd.DataFrame) -> list[str]:
    shares = table[table["no_steady_state"] > 0].groupby("regimen", sort=False)["no_steady_state"].max()
    if shares.empty:
        return []
    where = listing(f"{100 * share:.3g}% on {id}" for id, share in shares.items())
    text = f"{NO_STEADY_STATE}: {where}. They count as not attaining, and are left out of the mean and the median."
    return [Note(text, Kind.NO_STEADY_STATE)]
