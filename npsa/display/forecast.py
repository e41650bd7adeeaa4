"""The text and the figures of a forecast."""

from functools import partial

from npsa.analyses.patient.forecasting import Forecast
from npsa.display.analyses import Shown
from npsa.display.figures.common import Draw
from npsa.display.figures.forecast import draw_forecasts, draw_performance, draw_subjects
from npsa.display.text import figure, frame_text, text_table
from npsa.inputs.labels import Labels

_GIVEN = {"earlier": "its subject's earlier samples", "none": "no sample", "all": "all of its subject's samples"}
_MOST_ROWS = 20


def show_forecast(found: Forecast, labels: Labels) -> Shown:
    rows, subjects, scores = (found.tables[name] for name in ("forecast", "subjects", "performance"))
    text = [
        f"{len(rows)} level(s) of {len(subjects)} subject(s), each predicted from {_GIVEN[found.given]},\n"
        f"under {found.population}.\n{found.error_words}"
    ]
    figures: dict[str, Draw] = {}
    if len(rows) <= _MOST_ROWS:
        text.append(frame_text(rows[["id", "block", "time", "outeq", "known", "obs", "median", "p05", "p95"]]))
    if len(scores):
        lines = [
            [
                *(str(value) for value in (row.outeq, row.known, row.n)),
                *(figure(100 * value, ".1f", "%") for value in (row.bias, row.imprecision)),
                figure(row.rmse),
                figure(100 * row.coverage, ".0f", "%"),
            ]
            for row in scores.groupby("outeq").head(_MOST_ROWS // 2).itertuples()
        ]
        header = ["Output", "Samples known", "Levels", "Bias", "Imprecision", "RMSE", "In the 90% interval"]
        more = " The table 'performance' has the rest of the rows." if len(lines) < len(scores) else ""
        text += [
            text_table(header, lines),
            "Bias is the median of (forecast - observed) / observed, and imprecision that of its absolute value.\n"
            f"Censored levels are left out.{more}",
        ]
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
