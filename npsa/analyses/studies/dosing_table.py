"""For each stratum, the regimen among those allowed that best meets a target without too much risk."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.exposure.conditions import Condition
from npsa.analyses.exposure.targets import Target
from npsa.analyses.studies.arms import Study
from npsa.analyses.studies.judging import (
    Judged,
    as_judged,
    each_arm_judged,
    first_day_words,
    span_warnings,
    unsteady_warnings,
)
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, Level, Note

_AS_GOOD = 0.01  # in attainment
LEAST_ATTAINMENT = 0.02
"""Below this, all regimens are about as good as none, and which of them is chosen means nothing."""
# These come last, for programs that take the columns by their places.
_LATER_COLUMNS = ["under", "within", "over", "median", "impossible", "first_day", "first_day_risk"]


@dataclass(frozen=True)
class DosingTable:
    """The tables of `npsa.dosing_table`, with what its reader needs to know of them.

    `goal` and `toxic` are the conditions in words, and `measure` is what the median is of. `first_day` explains the
    columns of that name, and is empty if there are none.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    goal: list[str]
    toxic: list[str]
    measure: str
    against: str
    population: str
    first_day: str
    at_steady_state: list[str]


def require_levels(toxic: list[Condition]) -> None:
    if any(each.by_mic for each in toxic):
        raise InputError('`toxic` takes levels, and no MIC, as in "trough > 20".')


def dosing_table(
    study: Study, target: Target, toxic: list[Condition], risk: float, enough: float, tell: Callable[[str], None]
) -> DosingTable:
    """Any one of the `toxic` conditions is a harm, and so is having no steady state or no possible profile."""
    goals = len(target.conditions)
    both = as_judged(study, replace(target, conditions=[*target.conditions, *toxic]))
    rows = []
    empty_at_first = []
    for judged in each_arm_judged(study, both, tell):
        rows.append(_row(judged, goals))
        if judged.starts_empty:
            empty_at_first.append(judged.span)
    options = pd.DataFrame(rows)
    first_day = _add_first_day(options, study, both, goals, tell)

    options["keeps_risk"] = options["risk"] <= risk
    intervals = {each.name: each.phases[-1].length for each in study.regimens}
    chosen = [_chosen(own, risk, enough, intervals) for _, own in options.groupby("stratum", sort=False)]
    options["chosen"] = options.index.isin(chosen)
    later = [name for name in _LATER_COLUMNS if name in options]
    options = options[[*options.columns.drop(later), *later]]
    table = options.loc[chosen].drop(columns="chosen").reset_index(drop=True)

    warnings = [
        *_cautions(table, risk, enough),
        *target.messages,
        *study.messages(set(table["regimen"])),
        *unsteady_warnings(table),
        *span_warnings(study, both, empty_at_first),
    ]
    return DosingTable(
        tables={"dosing_table": table, "options": options},
        warnings=study.fitted.warnings(warnings),
        goal=both.words[:goals],
        toxic=both.words[goals:],
        measure=both.conditions[0].measure_words,
        against=_against(target),
        population=study.who,
        first_day=first_day,
        at_steady_state=study.at_steady_state,
    )


def _over_isolates(judged: Judged, by_mic: Booleans) -> Floats:
    """For each subject, the share of the isolates against which something holds."""
    return np.array(judged.target.isolates or [1.0]) @ by_mic


def _attains(judged: Judged, goals: int) -> Floats:
    """The target's first `goals` conditions are those to be met, and the rest are the harms."""
    return _over_isolates(judged, np.asarray(judged.met[:goals].all(axis=0)))


def _harmed(judged: Judged, goals: int) -> Booleans:
    return np.asarray(judged.met[goals:, 0].any(axis=0) | ~judged.has_profile)


def _row(judged: Judged, goals: int) -> dict[str, object]:
    arm = judged.arm
    attains = _attains(judged, goals)
    harmed = _harmed(judged, goals)
    is_under = np.asarray(judged.falls_short[:goals].any(axis=0))
    is_over = ~judged.met[:goals].all(axis=0) & ~is_under & ~arm.impossible
    return {
        "stratum": arm.stratum.name,
        **arm.stratum.cell,
        **judged.place,
        "daily_dose": arm.daily.mean(),
        "total_dose": arm.total,
        "attainment": judged.share(attains),
        **judged.uncertainty(attains),
        "risk": judged.share(harmed),
        **{f"risk_{key}": value for key, value in judged.uncertainty(harmed).items()},
        "no_steady_state": judged.share(judged.no_steady_state),
        "under": judged.share(_over_isolates(judged, is_under)),
        "within": judged.share(attains),
        "over": judged.share(_over_isolates(judged, is_over)),
        "median": judged.median_over_isolates(),
        "impossible": judged.share(arm.impossible),
    }


def _add_first_day(options: pd.DataFrame, study: Study, both: Target, goals: int, tell: Callable[[str], None]) -> str:
    """Give the options their first day's columns, if the study has one, and return the words that explain them."""
    day = study.first_day()
    if day is None:
        return ""
    attainments = []
    risks = []
    empty_at_first = []
    for judged in each_arm_judged(day, both, tell, of="the first day of "):
        attainments.append(judged.share(_attains(judged, goals)))
        risks.append(judged.share(_harmed(judged, goals)))
        if judged.starts_empty:
            empty_at_first.append(judged.span)
    options["first_day"] = attainments
    options["first_day_risk"] = risks
    return first_day_words(study, day, both, empty_at_first)


def _chosen(options: pd.DataFrame, risk: float, enough: float, intervals: dict[str, float]) -> int:
    """Of those that attain enough, or else about the most, the least drug; and of equals, the longest interval.

    Drug is counted up to the span's end, or by the day if some regimen is at steady state. Regimens that differ only in
    their loads are alike at steady state, so the first day decides among them.
    """
    safe = options[options["keeps_risk"]]
    if safe.empty:
        return options["risk"].idxmin()
    best = safe["attainment"].max()
    good = safe[safe["attainment"] >= (enough if best >= enough else best - _AS_GOOD)]

    drug = good["total_dose" if options["total_dose"].notna().all() else "daily_dose"].round(6)
    good = good[drug == drug.min()]
    hours = good["regimen"].map(intervals)
    good = good[hours == hours.max()]
    if "first_day" not in good:
        return good.index[0]
    safe_at_first = good[good["first_day_risk"] <= risk]
    if safe_at_first.empty:
        return good["first_day_risk"].idxmin()
    return safe_at_first["first_day"].idxmax()


def _against(target: Target) -> str:
    if target.isolates:
        return "the distribution of MICs"
    if np.isnan(target.mics[0]):
        return ""
    return f"an MIC of {target.mics[0]:g}"


def _cautions(table: pd.DataFrame, risk: float, enough: float) -> Iterator[str]:
    def named(rows: pd.DataFrame) -> str:
        return listing(rows["stratum"].replace("", "the population"), 20)

    unsafe = table[~table["keeps_risk"]]
    if len(unsafe):
        text = (
            f"For {named(unsafe)}, NO regimen keeps the risk within {100 * risk:g}%, so none is advised. "
            "Try smaller doses or longer intervals."
        )
        yield Note(text, Kind.ADVICE, Level.STOP)
    useless = table[table["keeps_risk"] & (table["attainment"] < LEAST_ATTAINMENT)]
    if len(useless):
        text = (
            f"For {named(useless)}, NO regimen within the risk comes near the target, so none is advised. "
            "Check the target and its unit, or allow other doses."
        )
        yield Note(text, Kind.ADVICE, Level.STOP)
    advised = table[table["keeps_risk"]].drop(useless.index)
    short = advised[advised["attainment"] < enough]
    if len(short):
        text = f"For {named(short)}, no regimen within the risk attains {100 * enough:g}%. Measure levels, and adjust."
        yield Note(text, Kind.ADVICE)
    if "first_day_risk" in advised:
        harmful = advised[advised["first_day_risk"] > risk]
        if len(harmful):
            text = f"For {named(harmful)}, the regimen harms over {100 * risk:g}% on its first day. Try a smaller load."
            yield Note(text, Kind.ADVICE)
