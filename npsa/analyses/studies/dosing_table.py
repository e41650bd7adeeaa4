"""For each stratum, the regimen among those allowed that best meets a target without too much risk."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.studies.arms import Study
from npsa.analyses.studies.attainment import Judged, unsteady_notes
from npsa.analyses.studies.conditions import Condition
from npsa.analyses.studies.targets import Target
from pkmodels.errors import InputError, listing
from pkmodels.notes import Kind, Note, noted

_AS_GOOD = 0.01  # in attainment


@dataclass(frozen=True)
class DosingTable:
    """`goal` and `toxic` are the conditions in words."""

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    goal: list[str]
    toxic: list[str]
    against: str
    population: str


def dosing_table(
    study: Study, target: Target, toxic: list[Condition], risk: float, enough: float, tell: Callable[[str], None]
) -> DosingTable:
    """Any one of the `toxic` conditions is a harm, and so is reaching no steady state."""
    if any(each.by_mic for each in toxic):
        raise InputError('--toxic takes levels, and no MIC, as in "trough > 20".')
    count, both = len(target.conditions), replace(target, conditions=[*target.conditions, *toxic])
    rows: list[dict[str, object]] = []
    both = both.per_day() if study.is_per_day else both
    for number, arm in enumerate(study.arms):
        if number % 10 == 0:
            tell(f"Simulating arm {number + 1} of {len(study.arms)}")
        met = (judged := Judged.of(study, arm, both)).met
        attains = np.array(target.isolates or [1.0]) @ met[:count].all(axis=0)
        harmed = met[count:, 0].any(axis=0) | ~judged.steady
        rows.append(
            {
                **{"stratum": arm.stratum.name, **arm.stratum.cell, **judged.place, "daily_dose": arm.daily.mean()},
                "total_dose": arm.total,
                **{"attainment": judged.share(attains), **judged.doubt(attains), "risk": judged.share(harmed)},
                **{f"risk_{key}": value for key, value in judged.doubt(harmed).items()},
                "no_steady_state": judged.share(~judged.steady),
            }
        )
    options = pd.DataFrame(rows)
    intervals = {each.name: each.phases[-1].length for each in study.regimens}
    options["keeps_risk"] = options["risk"] <= risk
    options["chosen"] = options.index.isin(
        [_chosen(own, enough, intervals) for _, own in options.groupby("stratum", sort=False)]
    )
    table = (
        options[options["chosen"]]
        .drop(columns="chosen")
        .set_index("stratum")
        .loc[options["stratum"].unique()]
        .reset_index()
    )
    warnings = [*_doubts(table, risk, enough), *study.notes, *noted(Kind.NO_STEADY_STATE, unsteady_notes(table))]
    against = (
        ""
        if np.isnan(target.mics[0])
        else "the distribution of MICs"
        if target.isolates
        else f"an MIC of {target.mics[0]:g}"
    )
    tables = {"dosing_table": table, "options": options}
    return DosingTable(
        tables, study.fitted.warnings(warnings), both.words[:count], both.words[count:], against, study.who
    )


def _chosen(options: pd.DataFrame, enough: float, intervals: dict[str, float]) -> int:
    """Of those that attain enough, or else about the most, the least drug; and of equals, the longest interval.

    Drug is counted up to the span's end, or by the day if some regimen is at steady state.
    """
    if (safe := options[options["keeps_risk"]]).empty:
        return options["risk"].idxmin()
    good = safe[
        safe["attainment"] >= min(enough, safe["attainment"].max() - _AS_GOOD * (safe["attainment"].max() < enough))
    ]
    drug = good["total_dose" if options["total_dose"].notna().all() else "daily_dose"].round(6)
    return good["regimen"][drug == drug.min()].map(intervals).idxmax()


def _doubts(table: pd.DataFrame, risk: float, enough: float) -> list[str]:
    def named(rows: pd.DataFrame) -> str:
        return listing(rows["stratum"].replace("", "the population"), 20)

    texts = []
    if len(unsafe := table[~table["keeps_risk"]]):
        texts.append(f"For {named(unsafe)}, NO regimen keeps the risk within {risk:.0%}. The one shown is NOT advised.")
    if len(short := table[table["keeps_risk"] & (table["attainment"] < enough)]):
        texts.append(
            f"For {named(short)}, no regimen within the risk attains {enough:.0%}. Measure levels, and adjust."
        )
    return [Note(text, Kind.ADVICE) for text in texts]
