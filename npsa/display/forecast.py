"""The text and the figures of a forecast."""

import math
from collections.abc import Hashable, Mapping
from functools import partial

import pandas as pd

from npsa.analyses.patient.forecast_scores import FEWEST_SUBJECTS
from npsa.analyses.patient.forecasting import Forecast
from npsa.display.analyses import Shown
from npsa.display.figures.common import Draw
from npsa.display.figures.forecast import draw_forecasts, draw_performance, draw_subjects
from npsa.display.text import figure, frame_text, paragraph, sentences, text_table
from npsa.inputs.labels import Labels
from npsa.results.smooth import LIKELY_A_BLUNDER
from pkmodels.errors import listing, shortened

_GIVEN = {
    "earlier": "its subject's earlier samples",
    "before-dose": "its subject's samples before the latest dose",
    "none": "no sample",
    "all": "all of its subject's samples",
}
_MOST_ROWS = 20


def show_forecast(found: Forecast, labels: Labels) -> Shown:
    rows, subjects, scores = (found.tables[name] for name in ("forecast", "subjects", "performance"))
    text = [
        f"{len(rows)} level(s) of {len(subjects)} subject(s), each predicted from {_GIVEN[found.given]},\n"
        f"under {found.population}.\n" + sentences(found.variation_words, found.error_words)
    ]
    figures: dict[str, Draw] = {}
    if len(rows) <= _MOST_ROWS:
        columns = ["id", "block", "time", "outeq", "known", "obs", "median", "p05", "p95"]
        if rows["excluded_obs"].notna().any():
            columns.append("excluded_obs")
        text.append(frame_text(rows[columns]))
    if (rows["blunder_chance"] > LIKELY_A_BLUNDER).any():
        text.append(_blunders_text(rows, found.assumed_blunder_share, found.given))
    if len(scores):
        text += _scores_text(scores, found.tables["overall"])
        if found.given == "all":
            text.append("Each level was used in its own prediction, so this is not a validation.")
        error = (subjects["monte_carlo_error"] ** 2).sum() ** 0.5
        error_text = f" (Monte Carlo error {error:.2f})" if error else ""
        text.append(f"Log-likelihood {subjects['log_likelihood'].sum():.2f}{error_text}.")
        figures = {
            "forecasts": partial(draw_forecasts, rows=rows, labels=labels),
            "performance": partial(draw_performance, scores=scores, labels=labels),
        }
    figures["subjects"] = partial(draw_subjects, rows=rows, labels=labels)
    return Shown(found.tables, found.warnings, "\n\n".join(text), figures)


def _blunders_text(rows: pd.DataFrame, assumed_share: float | None, given: str) -> str:
    """Names the likely blunders, the likeliest first. An `assumed_share` of blunders served only for their chances."""
    likely = rows[rows["blunder_chance"] > LIKELY_A_BLUNDER]
    likely = likely.sort_values("blunder_chance", ascending=False, kind="stable")
    levels = []
    for row in likely.to_dict("records"):
        where = f"subject {shortened(str(row['id']), 20)} at {row['time']:g}"
        if rows["block"].max() > 1:
            where += f", occasion {row['block']}"
        if rows["outeq"].max() > 1:
            where += f", output {row['outeq']}"
        levels.append(f"{where} ({row['blunder_chance']:.0%})")
    text = f"Likely blunders, unless the subject changed, each with its chance: {listing(levels)}."
    if given != "all":
        text += " Later levels, which may bear one out, were not used: look at them before you leave any out."
    if assumed_share is not None:
        text += f" Those chances take {assumed_share:.0%} of levels to be blunders, but the forecasts do not."
    return paragraph(text)


def _scores_text(scores: pd.DataFrame, overall: pd.DataFrame) -> list[str]:
    """A table of each output's scores, by the number of samples known and then in all, and what its columns mean."""
    shown = scores.groupby("outeq").head(_MOST_ROWS // 2)
    lines = []
    for of_output in overall.to_dict("records"):
        by_known = shown[shown["outeq"] == of_output["outeq"]].to_dict("records")
        lines += [_score_cells(row, str(row["known"])) for row in by_known]
        if len(by_known) > 1:
            lines.append(_score_cells(of_output, "any"))
    header = ["Output", "Samples known", "Levels", "Bias", "Imprecision", "RMSE", "In the 90% interval"]

    legend = [
        "Bias is the median of (forecast - observed) / observed, and imprecision that of its absolute value.",
        "Censored levels are left out.",
    ]
    if overall["coverage_low"].notna().any():
        legend.append(f"In brackets are 95% confidence intervals, where there are {FEWEST_SUBJECTS} subjects or more.")
    if len(shown) < len(scores):
        legend.append("The table 'performance' has the rest of the rows.")
    return [text_table(header, lines), "\n".join(legend)]


def _score_cells(row: Mapping[Hashable, float], samples_known: str) -> list[str]:
    return [
        str(row["outeq"]),
        samples_known,
        str(row["n"]),
        _percentage(row, "bias", ".1f"),
        _percentage(row, "imprecision", ".1f"),
        figure(row["rmse"]),
        _percentage(row, "coverage", ".0f"),
    ]


def _percentage(row: Mapping[Hashable, float], score: str, form: str) -> str:
    """A score as a percentage, with its confidence interval if it has one."""
    estimate = figure(100 * row[score], form, "%")
    low = 100 * row[f"{score}_low"]
    high = 100 * row[f"{score}_high"]
    if math.isnan(low):
        return estimate
    return f"{estimate} ({low:{form}} to {high:{form}})"
