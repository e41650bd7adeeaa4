"""The probability of target attainment, and the cumulative fraction of response."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.regimens import Profiles
from npsa.analyses.studies.arms import Arm, Study
from npsa.analyses.studies.targets import Target
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, noted

ALL_SUBJECTS = "all subjects"
_MOST_VALUES = 4e7  # of one arm
_Z = 1.959964


@dataclass(frozen=True)
class Attainment:
    """`late_troughs` has the time of the trough for each regimen in which that comes after the span."""

    target: Target
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    late_troughs: dict[str, float]
    population: str


@dataclass(frozen=True)
class Judged:
    """One arm's `indices`, by condition, MIC and subject. They are NaN where the doses reach no steady state."""

    study: Study
    arm: Arm
    target: Target
    indices: Floats

    @classmethod
    def of(cls, study: Study, arm: Arm, target: Target) -> "Judged":
        levels = [mic / target.free_fraction for mic in target.mics]  # at which the free drug is at the MIC
        if len(arm.points) * len(levels) * len(target.conditions) > _MOST_VALUES:
            raise InputError(f"subjects times MICs times conditions is over {_MOST_VALUES:,.0f}. Ask for fewer.")

        def indices(profiles: Profiles) -> Floats:
            return np.vstack([each.index(profiles, levels) for each in target.conditions])

        return cls(study, arm, target, study.reduced(arm, indices).reshape(len(target.conditions), len(levels), -1))

    @property
    def met(self) -> Booleans:
        return np.array([each.is_met(own) for each, own in zip(self.target.conditions, self.indices, strict=True)])

    @property
    def steady(self) -> Booleans:
        return np.isfinite(self.indices[0, 0])

    @property
    def place(self) -> dict[str, object]:
        window = self.study.spans.windows[self.arm.parts[0][0]]
        return {"regimen": self.arm.regimen, "start": window.start, "end": window.end}

    def share(self, of: Floats | Booleans) -> float:
        return float(np.average(of, weights=self.arm.weights))

    def doubt(self, of: Floats | Booleans) -> dict[str, float]:
        """A share's Monte Carlo error, and its 95% interval, which also allows for the size of the study."""
        share, draws = self.share(of), len(self.arm.points) if self.study.is_drawn else np.inf
        low, high = wilson(share, 1 / draws + 1 / (len(self.study.fitted.data.subjects) or np.inf))
        return {"low": low, "high": high, "monte_carlo_error": float(np.std(of) / np.sqrt(draws))}


def wilson(share: float, inverse_count: float) -> tuple[float, float]:
    """Wilson's 95% interval of a share."""
    widening = _Z**2 * inverse_count
    reach = np.sqrt(widening * share * (1 - share) + widening**2 / 4)
    return (share + widening / 2 - reach) / (1 + widening), (share + widening / 2 + reach) / (1 + widening)


def attainment(study: Study, target: Target, own_doses: bool, tell: Callable[[str], None]) -> Attainment:
    """With `own_doses`, each arm is a fitted subject."""
    target = target.per_day() if study.is_per_day else target
    rows, responses = list[dict[str, object]](), []
    for number, arm in enumerate(study.arms):
        if len(arm.points) > 2000:
            tell(f"Simulating arm {number + 1} of {len(study.arms)}")
        judged = Judged.of(study, arm, target)
        rows += _rows(judged)
        if target.isolates:
            responding = np.array(target.isolates) @ judged.met.all(axis=0)
            cfr = {"cfr": judged.share(responding), **judged.doubt(responding)}
            responses.append({**judged.place, **cfr, "stratum": arm.stratum.name, **arm.stratum.cell})
    tables = {"pta": pd.DataFrame(rows)} | ({"cfr": pd.DataFrame(responses)} if responses else {})
    warnings = [*study.notes, *noted(Kind.NO_STEADY_STATE, unsteady_notes(tables["pta"]))]
    measures, pairs = (
        [each.measure for each in target.conditions],
        zip(study.spans.windows, study.spans.spans, strict=True),
    )
    if "auc" in measures:
        warnings += study.spans.length_notes() or _unlike_a_day(study, target)
    late = {w.subject.id: span.trough_time for w, span in pairs if "trough" in measures and span.trough_time != w.end}
    if own_doses:
        tables = {name: _pooled(table, name) for name, table in tables.items()} | {"subjects": tables["pta"]}
    return Attainment(target, tables, study.fitted.warnings(warnings), late, study.who)


def _unlike_a_day(study: Study, target: Target) -> list[str]:
    """Published AUC/MIC targets are for 24 hours. A span that the user chose needs no note."""
    length = study.spans.spans[0].end - study.spans.spans[0].start
    if (
        study.is_span_given
        or abs(length - 24) < 1e-6
        or not any(c.measure == "auc" and c.by_mic for c in target.conditions)
    ):
        return []
    return noted(
        Kind.REGIMEN, [f"The AUC is over a span of {length:g}. For the AUC per 24 hours, give --target auc24/mic."]
    )


def _rows(judged: Judged) -> Iterator[dict[str, object]]:
    met, steady, arm = judged.met, judged.steady, judged.arm
    for k, mic in enumerate(judged.target.mics):
        index, weights, of_all = judged.indices[0, k, steady], arm.weights[steady], np.asarray(met[:, k].all(axis=0))
        mean = median = np.nan
        if steady.any():
            mean, middle = np.average(index, weights=weights), len(index) // 2
            median = (
                np.partition(index, middle)[middle]
                if judged.study.is_drawn
                else weighted_median(index[:, None], weights)[0]
            )
        yield {
            **judged.place,
            **{"mic": mic, "pta": judged.share(of_all), "mean": mean, "median": median},
            **{"no_steady_state": judged.share(~steady), **judged.doubt(of_all)},
            **{f"pta_{number}": judged.share(own[k]) for number, own in enumerate(met, start=1) if len(met) > 1},
            **{"stratum": arm.stratum.name, **arm.stratum.cell},
        }


def _pooled(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The mean of the subjects' own chances."""
    groups, count = (
        table.groupby(table.get("mic", table["stratum"]), sort=False, dropna=False),
        table["regimen"].nunique(),
    )
    pooled = (
        groups.mean(numeric_only=True).reset_index(drop="mic" not in table).assign(regimen=ALL_SUBJECTS, stratum="")
    )
    pooled["low"], pooled["high"] = wilson(pooled[name], 1 / count)
    if "median" in table:
        pooled["median"] = groups["median"].median().to_numpy()
    return pooled.assign(start=np.nan, end=np.nan)[table.columns]


def unsteady_notes(table: pd.DataFrame) -> list[str]:
    shares = table[table["no_steady_state"] > 0].groupby("regimen", sort=False)["no_steady_state"].max()
    if shares.empty:
        return []
    return [
        "In part of the population the drug accumulates without limit, and reaches no steady state: "
        f"{listing(f'{100 * share:.3g}% on {id}' for id, share in shares.items())}. "
        "They count as not attaining, and are left out of the mean and the median."
    ]
