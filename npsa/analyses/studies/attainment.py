"""The probability of target attainment (PTA), and the cumulative fraction of response (CFR).

The PTA is the share of an arm's subjects who meet all of a target's conditions at one MIC. The CFR is its mean over a
distribution of MICs. An arm is one regimen in one stratum of simulated subjects.

A stratum is a combination of values or bands of the covariates. A span is the time over which exposure is measured. A
typed regimen is one that the user wrote as text, such as "1000 q12h". A subject is impossible if the model gives it a
negative clearance, volume or bioavailability. Such a subject, and one who reaches no steady state, has no profile (no
curve of levels) and never attains.

A `JudgedArm` is an arm that has been solved. Its `measures` are the values that the conditions set against their
limits, and `met` says whether they keep them. Both are indexed by condition, MIC and subject. Its `share` is a weighted
mean over the subjects. `target.isolates` has the frequency of each MIC, or is None if no distribution was given.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from npsa.analyses.exposure.targets import Target
from npsa.analyses.studies.judging import JudgedArm, as_judged, each_arm_judged, wilson_interval
from npsa.analyses.studies.of_typed_regimens import first_day_of
from npsa.analyses.studies.span_warnings import first_day_words, no_steady_state_warnings, span_warnings
from npsa.analyses.studies.study import Study
from npsa.results.statistics import weighted_median
from pkmodels.arrays import Floats

_ALL_SUBJECTS = "all subjects"  # The name in the column `regimen` of a row that pools the fitted subjects.


@dataclass(frozen=True, kw_only=True)
class Attainment:
    """The attainment of a target in each arm of a study, with what its reader needs to know.

    Attributes
    ----------
    target
        The target as it was judged.
    tables
        "pta", with a row for each arm and MIC; and given a distribution of MICs, "cfr", with a row for each arm. If the
        arms are fitted subjects, those two pool them, and "subjects" has each one's own rows.
    late_troughs
        The time of the trough, for each regimen in which that comes after the span.
    subjects_in_words
        Who was simulated.
    variation_words
        A sentence on what varies within a subject. It is empty if nothing does.
    first_day_words
        What the columns `first_day` mean. It is empty if there are none.
    at_steady_state
        The names of the typed regimens that were judged at steady state.
    """

    target: Target
    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    late_troughs: dict[str, float]
    subjects_in_words: str
    variation_words: str
    first_day_words: str
    at_steady_state: list[str]


def attainment(study: Study, target: Target) -> Attainment:
    """Judge each arm against the target. Regimens at steady state are also judged on their first day."""
    # On the default spans of typed regimens, a condition on "auc" becomes one on the AUC per 24 hours.
    target = as_judged(study, target)
    pta_rows = []
    cfr_rows = []
    starting_empty = []
    for judged in each_arm_judged(study, target):
        pta_rows += _pta_rows(judged)
        if target.isolates:
            cfr_rows.append(_cfr_row(judged))
        if judged.starts_empty:  # Its span begins before any drug is in.
            starting_empty.append(judged.span)
    tables = {"pta": pd.DataFrame(pta_rows)}
    if cfr_rows:
        tables["cfr"] = pd.DataFrame(cfr_rows)
    about_the_first_day = _add_first_day(tables, study, target)

    warnings = [
        *target.messages,
        *study.messages(),
        *no_steady_state_warnings(tables["pta"]),
        *span_warnings(study, target, starting_empty),
    ]
    # Each arm is then one fitted subject, on the doses that it really had.
    if study.has_fitted_doses:
        by_subject = tables["pta"]
        tables = {name: _pooled(table, share_column=name) for name, table in tables.items()}
        tables["subjects"] = by_subject
    return Attainment(
        target=target,
        tables=tables,
        # This adds the population's own warnings.
        warnings=study.population.warnings(warnings),
        late_troughs=_late_troughs(study, target),
        subjects_in_words=study.subjects_in_words,
        variation_words=study.population.variation_words,
        first_day_words=about_the_first_day,
        at_steady_state=study.steady_state_regimens,
    )


def _pta_rows(judged: JudgedArm) -> list[dict[str, object]]:
    """An arm's row for each MIC. Of several conditions, each also gets its own share: `pta_1`, `pta_2` and so on.

    `mean` and `median` are those of the first condition's measure. The PTA's uncertainty is in `low` and `high`, the
    ends of its 95% interval, and in `monte_carlo_error`.
    """
    met = judged.met
    stratum = judged.arm.stratum
    rows = []
    for mic_number, mic in enumerate(judged.target.mics):
        met_by_condition = met[:, mic_number]
        attains = np.asarray(met_by_condition.all(axis=0))
        mean, median = _mean_and_median(judged, judged.measures[0, mic_number])
        row = {
            **judged.regimen_columns,
            "mic": mic,
            "pta": judged.share(attains),
            "mean": mean,
            "median": median,
            "no_steady_state": judged.share(judged.no_steady_state),
            **judged.uncertainty(attains)._asdict(),
        }
        if len(met_by_condition) > 1:
            for number, meets_condition in enumerate(met_by_condition, start=1):
                row[f"pta_{number}"] = judged.share(meets_condition)
        row["stratum"] = stratum.name
        row.update(stratum.labels)
        row["impossible"] = judged.share(judged.arm.impossible)
        rows.append(row)
    return rows


def _mean_and_median(judged: JudgedArm, by_subject: Floats) -> tuple[float, float]:
    """The weighted mean and median of a measure, over the arm's subjects who have a profile."""
    values = by_subject[judged.has_profile]
    weights = judged.arm.weights[judged.has_profile]
    if not len(values):
        return np.nan, np.nan
    mean = float(np.average(values, weights=weights))
    if judged.study.is_drawn:  # Draws have equal weights, so there is no need to sort.
        middle = len(values) // 2
        return mean, np.partition(values, middle)[middle]
    return mean, weighted_median(values[:, None], weights)[0]


def _cfr_row(judged: JudgedArm) -> dict[str, object]:
    """An arm's CFR. A subject's own response is the share of the isolates against which it attains the target."""
    attains_by_mic = judged.met.all(axis=0)
    responses = np.array(judged.target.isolates) @ attains_by_mic
    stratum = judged.arm.stratum
    return {
        **judged.regimen_columns,
        "cfr": judged.share(responses),
        **judged.uncertainty(responses)._asdict(),
        "stratum": stratum.name,
        **stratum.labels,
    }


def _add_first_day(tables: dict[str, pd.DataFrame], study: Study, target: Target) -> str:
    """Give the tables the column `first_day`, the attainment over the first 24 hours, and return words to explain it.

    If no regimen is judged at steady state, the tables are left alone and the words are empty.
    """
    first_day = first_day_of(study)
    if first_day is None:
        return ""
    shares_by_arm_and_mic = []
    starting_empty = []
    for judged in each_arm_judged(first_day, target, stage="Simulating the first day of"):
        attains_by_mic = np.asarray(judged.met.all(axis=0))
        shares_by_arm_and_mic.append([judged.share(attains) for attains in attains_by_mic])
        if judged.starts_empty:
            starting_empty.append(judged.span)
    tables["pta"]["first_day"] = np.ravel(shares_by_arm_and_mic)
    if target.isolates:
        tables["cfr"]["first_day"] = np.array(shares_by_arm_and_mic) @ target.isolates
    return first_day_words(study, first_day, target, starting_empty)


def _late_troughs(study: Study, target: Target) -> dict[str, float]:
    """If the target has a trough, its time for each regimen whose next dose comes after the span's end."""
    if not any(condition.measure == "trough" for condition in target.conditions):
        return {}
    # A span's window holds the subject that has its doses, whose ID is the regimen's name.
    pairs = zip(study.spans.windows, study.spans.spans, strict=True)
    return {window.subject.id: span.trough_time for window, span in pairs if span.trough_time != span.end}


def _pooled(table: pd.DataFrame, share_column: str) -> pd.DataFrame:
    """Pool a table whose arms are the fitted subjects into one row, or into one for each MIC if it has that column.

    Each value is the mean over the subjects, but the median is that of their medians. The interval of the
    `share_column` is that of a sample of so many subjects.
    """
    has_mics = "mic" in table
    # The fitted subjects are all in one stratum, so that column makes a single group.
    groups = table.groupby(table["mic" if has_mics else "stratum"], sort=False, dropna=False)
    pooled = groups.mean(numeric_only=True).reset_index(drop=not has_mics)
    subject_count = table["regimen"].nunique()
    pooled["low"], pooled["high"] = wilson_interval(pooled[share_column], 1 / subject_count)
    if "median" in table:
        pooled["median"] = groups["median"].median().to_numpy()
    pooled = pooled.assign(regimen=_ALL_SUBJECTS, stratum="", start=np.nan, end=np.nan)
    return pooled[table.columns]
