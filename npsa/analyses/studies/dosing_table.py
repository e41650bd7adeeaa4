"""For each stratum, the regimen among those allowed that best meets a target without too much risk.

A stratum is a combination of values or bands of the covariates, and an arm is one regimen in one stratum. Each arm is
solved once, for a joint target that has the conditions to be met first, and the toxic conditions after them.

A subject is impossible if the model gives it a negative clearance, volume or bioavailability. Such a subject, and one
who reaches no steady state, has no profile (no curve of levels). `target.isolates` has the frequency of each MIC in a
distribution. Without one it is None, and the target has a single MIC, which is NaN if no condition uses it.

A `JudgedArm` is an arm that has been solved. Its `met` says whether each condition holds, and `falls_short` whether the
measure is below the lower limit. Both are indexed by condition, MIC and subject. Its `share` is a weighted mean over
the subjects, and `uncertainty` gives that share's 95% interval and Monte Carlo error.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from npsa.analyses.exposure.conditions import Condition
from npsa.analyses.exposure.targets import Target
from npsa.analyses.studies.judging import JudgedArm, as_judged, each_arm_judged
from npsa.analyses.studies.of_typed_regimens import first_day_of
from npsa.analyses.studies.regimen_choice import ChoiceRule, cautions, chosen_row
from npsa.analyses.studies.span_warnings import first_day_words, no_steady_state_warnings, span_warnings
from npsa.analyses.studies.study import Study
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError
from pkmodels.notes import Kind, Note

# These come last, for programs that take the columns by their positions.
_LAST_COLUMNS = ["under", "within", "over", "median", "impossible", "first_day", "first_day_risk"]


@dataclass(frozen=True, kw_only=True)
class DosingTable:
    """The regimen that is chosen for each stratum, with what its reader needs to know.

    Attributes
    ----------
    tables
        "dosing_table", with the chosen regimen of each stratum, and "options", with every regimen in every stratum.
    rule
        The most risk that was allowed, and the attainment that was enough.
    target_words, toxic_words
        Each condition to be met, and each that is a harm.
    measure_words
        What the column `median` is the median of.
    mic_words
        The MIC or the distribution of them. It is empty if the target has none.
    subjects_in_words
        Who was simulated.
    variation_words
        A sentence on what varies within a subject. It is empty if nothing does.
    first_day_words
        What the first day's columns mean. It is empty if there are none.
    at_steady_state
        The names of the regimens that were judged at steady state.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    rule: ChoiceRule
    target_words: list[str]
    toxic_words: list[str]
    measure_words: str
    mic_words: str
    subjects_in_words: str
    variation_words: str
    first_day_words: str
    at_steady_state: list[str]


def require_no_mic(toxic: list[Condition]) -> None:
    """Raise InputError if a toxic condition has an MIC in it, since harm does not depend on the organism."""
    if any(condition.by_mic for condition in toxic):
        raise InputError('`toxic` takes levels, and no MIC, as in "trough > 20".')


def _low_harm_warnings(toxic: list[Condition]) -> list[str]:
    """Warn of a harm that is a low exposure, which was most likely meant as the limit to stay under.

    A low minimum is a usual harm of an effect, such as a neutrophil count, and so draws none.
    """
    warnings: list[str] = []
    for condition in toxic:
        if condition.low == -math.inf and condition.measure != "minimum":
            above = replace(condition, low=condition.high, high=math.inf, strict=True)
            text = (
                f"`toxic` has '{condition.written}', so a LOW value counts as the harm, and the risk says nothing of "
                f"high ones. For a limit to stay under, write the harm itself: `toxic={[above.written]!r}`."
            )
            warnings.append(Note(text, Kind.ADVICE))
    return warnings


def choose_regimens(study: Study, target: Target, toxic: list[Condition], rule: ChoiceRule) -> DosingTable:
    """Judge every regimen in every stratum, and choose one for each stratum by the rule.

    Any one of the `toxic` conditions is a harm, and so is having no profile. Of the regimens whose risk of harm the
    rule allows, the choice is the one with the least drug that attains enough, or else about the most. If none is
    allowed, it is the least risky.
    """
    goal_count = len(target.conditions)
    # On the default spans of regimens that were written as text, "auc" becomes the AUC per 24 hours.
    joint_target = as_judged(study, replace(target, conditions=[*target.conditions, *toxic]))
    rows = []
    starting_empty = []
    for judged in each_arm_judged(study, joint_target):
        rows.append(_option_row(judged, goal_count))
        if judged.starts_empty:  # Its span, the time over which exposure is measured, begins before any drug is in.
            starting_empty.append(judged.span)
    options = pd.DataFrame(rows)
    about_the_first_day = _add_first_day(options, study, joint_target, goal_count)

    options["keeps_risk"] = options["risk"] <= rule.max_risk
    # These are the hours between the doses of each regimen's last part, which is its maintenance.
    intervals = {regimen.name: regimen.phases[-1].hours_per_dose for regimen in study.basis.regimens}
    chosen_rows = [chosen_row(of_stratum, rule, intervals) for _, of_stratum in options.groupby("stratum", sort=False)]
    options["chosen"] = options.index.isin(chosen_rows)
    last_columns = [name for name in _LAST_COLUMNS if name in options]
    options = options[[*options.columns.drop(last_columns), *last_columns]]
    chosen = options.loc[chosen_rows].drop(columns="chosen").reset_index(drop=True)

    warnings = [
        *cautions(chosen, rule),
        *_low_harm_warnings(toxic),
        *target.messages,
        *study.messages(regimens=set(chosen["regimen"])),
        *no_steady_state_warnings(chosen),
        *span_warnings(study, joint_target, starting_empty),
    ]
    return DosingTable(
        tables={"dosing_table": chosen, "options": options},
        warnings=study.population.warnings(warnings),
        rule=rule,
        target_words=joint_target.words[:goal_count],
        toxic_words=joint_target.words[goal_count:],
        measure_words=joint_target.conditions[0].measure_words,
        mic_words=_mic_words(target),
        subjects_in_words=study.subjects_in_words,
        variation_words=study.population.variation_words,
        first_day_words=about_the_first_day,
        at_steady_state=study.steady_state_regimens,
    )


def _share_of_isolates(judged: JudgedArm, holds: Booleans) -> Floats:
    """For each subject, the share of the isolates against which something `holds`, which is by MIC and subject.

    With no distribution of MICs there is one row, which counts in full.
    """
    return np.array(judged.target.isolates or [1.0]) @ holds


def _attains(judged: JudgedArm, goal_count: int) -> Floats:
    """For each subject, the share of the isolates against which it meets all of the first `goal_count` conditions."""
    meets_all = np.asarray(judged.met[:goal_count].all(axis=0))
    return _share_of_isolates(judged, meets_all)


def _is_harmed(judged: JudgedArm, goal_count: int) -> Booleans:
    """For each subject, whether it meets any condition after the first `goal_count`, or has no profile to judge."""
    # The toxic conditions are the same at every MIC, so the first serves.
    is_toxic = judged.met[goal_count:, 0].any(axis=0)
    return np.asarray(is_toxic | ~judged.has_profile)


def _option_row(judged: JudgedArm, goal_count: int) -> dict[str, object]:
    """An arm's row of the options. The first `goal_count` conditions are to be met, and the rest are harms.

    A subject is `within` if it meets all of the former, `under` if it is below a lower limit of theirs, and otherwise
    `over`, as one with no steady state is. An impossible subject is none of the three. `median` is that of the first
    condition's measure.
    """
    arm = judged.arm
    attains = _attains(judged, goal_count)
    is_harmed = _is_harmed(judged, goal_count)
    risk_uncertainty = judged.uncertainty(is_harmed)
    is_within = judged.met[:goal_count].all(axis=0)
    is_under = np.asarray(judged.falls_short[:goal_count].any(axis=0))
    is_over = ~is_within & ~is_under & ~arm.impossible
    return {
        "stratum": arm.stratum.name,
        **arm.stratum.labels,
        **judged.regimen_columns,
        "daily_dose": arm.daily_doses.mean(),
        "total_dose": arm.total_dose,
        "attainment": judged.share(attains),
        **judged.uncertainty(attains)._asdict(),
        "risk": judged.share(is_harmed),
        "risk_low": risk_uncertainty.low,
        "risk_high": risk_uncertainty.high,
        "risk_monte_carlo_error": risk_uncertainty.monte_carlo_error,
        "no_steady_state": judged.share(judged.no_steady_state),
        "under": judged.share(_share_of_isolates(judged, is_under)),
        "within": judged.share(attains),
        "over": judged.share(_share_of_isolates(judged, is_over)),
        "median": judged.median_over_isolates(),
        "impossible": judged.share(arm.impossible),
    }


def _add_first_day(options: pd.DataFrame, study: Study, joint_target: Target, goal_count: int) -> str:
    """Give the options the columns `first_day` and `first_day_risk`, and return the words that explain them.

    They are the attainment and the risk over the first 24 hours. If no regimen is judged at steady state, the options
    are left alone and the words are empty.
    """
    first_day = first_day_of(study)
    if first_day is None:
        return ""
    attainments = []
    risks = []
    starting_empty = []
    for judged in each_arm_judged(first_day, joint_target, stage="Simulating the first day of"):
        attainments.append(judged.share(_attains(judged, goal_count)))
        risks.append(judged.share(_is_harmed(judged, goal_count)))
        if judged.starts_empty:
            starting_empty.append(judged.span)
    options["first_day"] = attainments
    options["first_day_risk"] = risks
    return first_day_words(study, first_day, joint_target, starting_empty)


def _mic_words(target: Target) -> str:
    """What the target is judged against, or "" if it has no MIC."""
    if target.isolates:
        return "the distribution of MICs"
    if np.isnan(target.mics[0]):
        return ""
    return f"an MIC of {target.mics[0]:g}"
