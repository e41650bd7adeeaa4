"""The outcome of simulating a dosing study: each subject's samples and exposures, and percentiles of the curves.

An arm is one regimen in one stratum of simulated subjects. A span is the time over which exposure is measured.

A stratum is a combination of values or bands of the covariates. A span's window has its grid of times and its `block`,
which is the index of its occasion. An arm's groups are its subjects who get the same amounts, or course. A typed
regimen is one that the user wrote as text, such as "1000 q12h". Other regimens are the subjects of a template, which is
a data file.

The MEASURES are the AUC, the peak, the trough, the last level and the minimum, and `auc24` is the AUC per 24 hours.
`study.measured` solves an arm and applies a function to its curves, which gives a row for each quantity and a column
for each subject. A subject has NaN if it reaches no steady state, or is impossible, as with a negative clearance.
"""

import io
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from io_pmetrics.data.writer import data_text
from io_pmetrics.table import unguarded
from npsa.analyses.exposure.curves import TimeCourse
from npsa.analyses.exposure.profiles import MEASURES, Profiles
from npsa.analyses.studies.arms import Arm, DoseGroup
from npsa.analyses.studies.simulated_data import simulated_data
from npsa.analyses.studies.span_warnings import NO_STEADY_STATE
from npsa.analyses.studies.study import Study
from npsa.populations.words import family_sentence
from pkmodels.arrays import Floats
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note

_MOST_SUBJECTS_IN_A_BAND = 2000  # Percentiles need all their curves in memory at once, so only the first are used.


@dataclass(frozen=True, kw_only=True)
class Simulation:
    """Simulated subjects on each regimen.

    Attributes
    ----------
    tables
        "data" has the doses and the samples, "exposure" each subject's measures, and "parameters" the draws.
    data_file
        The table "data" as the text of a Pmetrics CSV file.
    medians
        The median of each measure of exposure, with a row for each arm.
    bands
        For each arm, the curves "low", "median" and "high", which are the 5th, 50th and 95th percentile.
    regimens
        The number of regimens.
    outeq
        The output that was measured, counted from 1.
    population
        Where the subjects were drawn from, in words.
    variation_words, error_words
        Sentences on the variation within subjects, and on any noise that is not plainly normal. Either may be empty.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    data_file: str
    medians: pd.DataFrame
    bands: list[TimeCourse]
    regimens: int
    outeq: int
    population: str
    variation_words: str
    error_words: str


def simulation(study: Study, noise: bool) -> Simulation:
    """Simulate every subject on every regimen. With `noise`, samples get residual error, but exposures do not."""
    progress = study.request.progress

    progress.stage("Simulating the samples")
    data_file = data_text(simulated_data(study, noise))

    progress.stage("Measuring the exposures")
    exposures_by_arm = [_exposures(study, arm) for arm in study.arms]
    exposures = pd.concat(exposures_by_arm, ignore_index=True)

    progress.stage("Finding the percentiles of the profiles")
    bands = [_percentile_band(study, arm) for arm in study.arms]

    parameters = pd.DataFrame(study.arms[0].points, columns=study.population.model.names)
    parameters.insert(0, "id", np.arange(1, study.subject_count + 1))
    warnings = [
        *study.messages(),
        *_no_steady_state_warnings(study, exposures_by_arm),
        *_unequal_span_warnings(study),
    ]
    return Simulation(
        tables={"data": _as_table(data_file), "exposure": exposures, "parameters": parameters},
        # This adds the population's own warnings.
        warnings=study.population.warnings(warnings),
        data_file=data_file,
        medians=_medians(study, exposures),
        bands=bands,
        regimens=len({arm.regimen for arm in study.arms}),
        outeq=study.request.outeq,
        population=study.source,
        variation_words=study.population.variation_words,
        error_words=family_sentence(study.population.model.error) if noise else "",
    )


def _as_table(data_file: str) -> pd.DataFrame:
    """The text of a data file as a table. Its IDs lose the mark that keeps a spreadsheet from running them."""
    table = pd.read_csv(io.StringIO(data_file), na_values=".", keep_default_na=False, dtype={"ID": str})
    table["ID"] = table["ID"].map(unguarded)
    return table


def _exposures(study: Study, arm: Arm) -> pd.DataFrame:
    """A row for each of the arm's subjects, with its measures of exposure and its covariates."""
    window = study.spans.windows[arm.first_course]
    span = study.spans.spans[arm.first_course]

    def measure(profiles: Profiles) -> Floats:
        return np.array([*profiles.measures.values(), profiles.measure("auc24")])

    measures = dict(zip([*MEASURES, "auc24"], study.measured(arm, measure), strict=True))
    table = pd.DataFrame(
        {
            "id": [arm.subject_id(row) for row in range(len(arm.points))],
            "regimen": arm.regimen,
            "block": window.block + 1,
            "start": span.start,
            "end": span.end,
            **{name: measures[name] for name in MEASURES},
            "trough_time": span.trough_time,
            "auc24": measures["auc24"],
        }
    )
    if study.has_typed_regimens:
        table["daily_dose"] = arm.daily_doses
    if arm.stratum.labels:
        table["stratum"] = arm.stratum.name
    # A covariate may have the name of one of these columns, and then gets a suffix.
    new_names = {name: f"{name}_covariate" for name in table.columns}
    return table.join(arm.stratum.covariates.rename(columns=new_names))


def _medians(study: Study, exposures: pd.DataFrame) -> pd.DataFrame:
    """The median of each measure in each arm. `exposures` has the rows of the arms in turn."""
    labels_by_arm = pd.DataFrame([arm.stratum.labels for arm in study.arms])
    arm_of_row = labels_by_arm.index.repeat(study.subject_count)
    labels_by_row = labels_by_arm.loc[arm_of_row].reset_index(drop=True)
    # The stratum's label takes the place of each subject's own value of that covariate.
    labelled = exposures.assign(**labels_by_row)
    arms = labelled.groupby(["regimen", *labels_by_arm.columns, "block", "start", "end"], sort=False)
    return arms[[*MEASURES, "trough_time", "auc24"]].median().reset_index()


def _percentile_band(study: Study, arm: Arm) -> TimeCourse:
    """The 5th, 50th and 95th percentile of the arm's curves, among the subjects who have one.

    Of a large arm, only the first subjects are used.
    """
    groups = []
    for group in arm.groups:
        subjects = group.subjects[group.subjects < _MOST_SUBJECTS_IN_A_BAND]
        if len(subjects):
            groups.append(DoseGroup(group.course, subjects))
    # All of an arm's courses have the same times, since they differ in their amounts alone.
    curves = study.measured(replace(arm, groups=groups), lambda profiles: profiles.curves.T).T

    has_curve = np.isfinite(curves[:, -1])
    if has_curve.any():
        curves = curves[has_curve]
    low, median, high = np.percentile(curves, [5, 50, 95], axis=0)

    window = study.spans.windows[arm.first_course]
    # A figure takes its title from the subject's ID.
    window = replace(window, subject=replace(window.subject, id=arm.name))
    return TimeCourse(window, study.request.outeq - 1, {"low": low, "median": median, "high": high})


def _no_steady_state_warnings(study: Study, exposures_by_arm: list[pd.DataFrame]) -> list[str]:
    """A warning with the number of subjects who reach no steady state, in each arm that has some."""
    counts = []
    for arm, exposures in zip(study.arms, exposures_by_arm, strict=True):
        count = (exposures["trough"].isna() & ~arm.impossible).sum()
        if count:
            counts.append(f"{count} of {len(arm.points)} on {arm.name}")
    if not counts:
        return []
    text = (
        f"{NO_STEADY_STATE}: {listing(counts)}. "
        "Their samples are -99 and their exposures empty, and the medians and the figure leave them out."
    )
    return [Note(text, Kind.NO_STEADY_STATE)]


def _unequal_span_warnings(study: Study) -> list[str]:
    """A warning if a template's regimens have spans of different lengths, so that their AUCs cannot be compared."""
    if study.has_typed_regimens or not study.spans.differ_in_length:
        return []
    remedy = "use auc24, or give `start` and `end`"
    return [Note(f"The regimens' AUCs are over spans of different lengths. To compare them, {remedy}.", Kind.REGIMEN)]
