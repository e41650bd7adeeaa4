"""What a smooth population found within subjects: its residual error, its variation, and the likely blunders."""

import math
from typing import Any

from npsa.display.text import Table, figure, sd_sentence, significant
from npsa.inputs.smooth_request import LEAST_SUBJECTS
from npsa.results.error_words import error_description, proportional_cv
from npsa.results.run import Run, has_support_points, is_rough_start
from npsa.results.smooth import LIKELY_A_BLUNDER, Smooth
from pkmodels.notes import Kind, Note

KIND_WORDS = {"visits": "inter-occasion variability", "drift": "drift"}
_MOST_BLUNDERS_LISTED = 30
_NOT_LOOKED_FOR = (
    "This smooth population is from an earlier release, which kept the model's residual error and did not look for "
    "variation within subjects. To have the data choose both, run `npsa population` with `variation='auto'`."
)


def findings(run: Run, smooth: Smooth) -> str:
    """A sentence on the variation and the residual error, and one on the held-out log-likelihood that they gained."""
    if smooth.error is None:
        return _NOT_LOOKED_FOR
    if is_rough_start(run):
        return "The fit was stopped before it had chosen a residual error or any variation within subjects."
    found = f"{_variation_words(run, smooth)}; the residual error is {error_description(smooth.error)}."
    return f"{found} {_gain_sentence(smooth)}"


def _variation_words(run: Run, smooth: Smooth) -> str:
    terms = [_term_words(run, smooth, row) for row in smooth.variation.to_dict("records")]
    if terms:
        return f"Within subjects, {', and '.join(terms)}"
    if not smooth.request.variation.left_to_choose:
        if run.method == "lognormal":
            return "The model has no variation within subjects"
        return "There is no variation within subjects, as was asked"
    if len(smooth.subjects) < LEAST_SUBJECTS:
        return f"With under {LEAST_SUBJECTS} subjects, variation within them was not looked for"
    sought = [words for kind, words in KIND_WORDS.items() if kind in smooth.sought]
    unseen = [words for kind, words in KIND_WORDS.items() if kind not in smooth.sought]
    if not sought:
        return "Too few subjects have two visits, or days of dosing, for the study to show any variation within them"
    if unseen:
        return f"No {sought[0]} was found within subjects, and the study's design cannot show {unseen[0]}"
    return f"No {' or '.join(sought)} was found within subjects"


def _term_words(run: Run, smooth: Smooth, row: dict[str, Any]) -> str:
    name = run._labels.name(row["parameter"])
    verb = "drifts with" if row["kind"] == "drift" else "has inter-occasion variability with"
    if math.isnan(row["low"]):
        words = f"{name} {verb} a stated CV of {row['cv']:.0%}"
    elif row["low"] == 0:
        words = f"{name} probably {verb} a CV of {row['cv']:.0%} (not established; 95% interval {_interval(row)})"
    else:
        words = f"{name} {verb} a CV of {row['cv']:.0%} (95% interval {_interval(row)})"
    if row["kind"] == "drift" and smooth.day is not None:
        words += f" and a memory of {significant(row['memory'] / smooth.day)} days"
    return words


def _interval(row: dict[str, Any]) -> str:
    return f"{row['low']:.0%} to {row['high']:.0%}"


def _gain_sentence(smooth: Smooth) -> str:
    gain = smooth.held_out_gain
    if gain is None and smooth.sought:
        return "Nothing that was tried gained enough held-out log-likelihood to change the model."
    if gain is None:
        return "That is the model as it was fitted, so there is no gain in held-out log-likelihood."
    return (
        f"Against the model's own error with no variation, this {'gains' if gain >= 0 else 'loses'} {abs(gain):.1f} in "
        "held-out log-likelihood (leaving out one subject at a time; `npsa validate` is the stricter test)."
    )


def smooth_sd_sentence(run: Run, smooth: Smooth) -> str:
    """Says what the smooth population takes the SD of its residual error from, which may not be what the fit did."""
    if smooth.error is None or smooth.error.sd_from == run.settings["sd_from"]:
        return sd_sentence(run.settings)
    if not has_support_points(run):
        return sd_sentence({"sd_from": smooth.error.sd_from})
    return f"The SD of the residual error is taken from the {smooth.error.sd_from}, unlike that of the support points."


def replaced_assay_notes(run: Run, smooth: Smooth) -> list[str]:
    """A note if the smooth population has two parts of its own in place of the assay's polynomial."""
    if not any(has_own_two_parts(run, smooth, output) for output in range(len(run.gamma))):
        return []
    text = (
        "In the smooth population, the proportional and the additive error replace the assay's C0 to C3, even on a "
        "row that has its own, and in a patient's file too."
    )
    return [Note(text, Kind.INPUT)]


def has_own_two_parts(run: Run, smooth: Smooth, output: int) -> bool:
    """Whether the smooth population gave this output two parts, so that its gamma and lambda are not the run's."""
    if smooth.error is None or proportional_cv(smooth.error, output) is None:
        return False
    if not has_support_points(run):  # Its gamma and lambda are the smooth population's, so the model must tell.
        return not run.settings.get("lambda_estimated_by_output")
    return run.gamma[output] is None or run.lambda_[output] is None


def variation_tables(run: Run, smooth: Smooth) -> list[Table]:
    """The table of the terms of variation within subjects, if there are any."""
    unit = run._labels.unit("time") or "unit of TIME"
    memory_heading = f"Memory ({unit})"
    rows = []
    for row in smooth.variation.to_dict("records"):
        interval = "stated" if math.isnan(row["low"]) else _interval(row)
        cells = [run._labels.name(row["parameter"]), KIND_WORDS[row["kind"]], f"{row['cv']:.0%}", interval]
        rows.append([*cells, significant(row["memory"]), _memory_interval(row)])
    if not rows:
        return []
    return [(["Within subjects", "Kind", "CV", "95% interval", memory_heading, "95% interval"], rows)]


def _memory_interval(row: dict[str, Any]) -> str:
    if math.isnan(row["memory"]):
        return "-"
    if math.isnan(row["memory_low"]):
        return "stated"
    return f"{significant(row['memory_low'])} to {significant(row['memory_high'])}"


def likely_blunders(run: Run, smooth: Smooth) -> tuple[str, Table] | None:
    """The samples that are likelier than not to be blunders, after a paragraph about them; or None if none is."""
    samples = smooth.samples
    likely = samples[samples["blunder_chance"] > LIKELY_A_BLUNDER]
    likely = likely.sort_values("blunder_chance", ascending=False, kind="stable")
    if smooth.error is None or likely.empty:
        return None
    text = f"{len(likely)} of {len(samples)} samples are likelier than not to be blunders. "
    if len(likely) > _MOST_BLUNDERS_LISTED:
        text += f"These are the first {_MOST_BLUNDERS_LISTED}, and `npsa population` writes all to its table samples. "
    if smooth.error.blunder_share:
        text += "The smooth population discounts each by its chance. "
    else:
        text += "The residual error has no blunders, so they count as any other sample does. "
    text += "Check them against the records. To leave one out, write exclude in its column CENS, and fit again."

    signs = {"none": "", "bloq": "< ", "aloq": "> "}
    rows = []
    for sample in likely.head(_MOST_BLUNDERS_LISTED).to_dict("records"):
        place = [str(sample["id"]), str(sample["block"]), f"{sample['time']:g}", run._labels.name(sample["outeq"])]
        observed = f"{signs[sample['cens']]}{sample['obs']:g}"
        rows.append([*place, observed, figure(sample["pred"], ".3g"), _chance(sample["blunder_chance"])])
    return text, (["Subject", "Occasion", "Time", "Output", "Observed", "Predicted", "Chance of a blunder"], rows)


def _chance(value: float) -> str:
    return "over 99%" if value > 0.99 else f"{value:.0%}"
