"""What the summary and the report say of a run that came from Pmetrics."""

import math
from collections.abc import Mapping
from typing import Any

from npsa.display.text import Table, figure
from npsa.results.run import Run, is_at_maximum


def beside_pmetrics(result: Run) -> tuple[list[Table], str]:
    """The tables that set the run beside Pmetrics' own, and the sentences that say what they show."""
    theirs = result.settings["pmetrics"]
    rows = [
        (f"Pmetrics {theirs['version']}, as stored", theirs["stored_log_likelihood"], theirs["support_points"]),
        ("The same points, scored by npsa", theirs["log_likelihood"], theirs["support_points"]),
    ]
    sentences = [_what_it_ran(theirs)]
    if theirs["stored_log_likelihood"] is None:
        sentences.append("It stored no likelihood to check.")
    elif theirs["agrees"]:
        sentences.append("Both programs give its points the same likelihood, which confirms how npsa read the run.")
    else:
        sentences.append("The two programs DISAGREE on the likelihood of its points: see the warning.")
    tables = []
    if result.method == "import":
        sentences.append(_left_to_gain(result))
    else:
        rows.append(("Carried on by npsa", result.log_likelihood, len(result.theta)))
        if theirs["log_likelihood"] is not None:
            gain = result.log_likelihood - theirs["log_likelihood"]
            sentences.append(
                f"Carrying on raised the log-likelihood by {gain:.2f}, and lowered -2LL by {2 * gain:.2f}."
            )
        tables.append(_parameters(result))
    cells = [
        [name, *("" if value is None else f"{factor * value:.4f}" for factor in (1, -2)), str(count)]
        for name, value, count in rows
    ]
    return [(["", "Log-likelihood", "-2LL", "Points"], cells), *tables], " ".join(sentences)


def _what_it_ran(theirs: Mapping[str, Any]) -> str:
    if theirs["cycles"] == 0:
        return "Pmetrics ran no cycle, and only gave posteriors."
    # A run that an earlier release imported does not record the algorithm.
    algorithm = f" of {theirs['algorithm']}" if theirs.get("algorithm") else ""
    state = "converged by its own rule" if theirs["converged"] else "NOT converged"
    return f"Pmetrics ran {theirs['cycles']} cycle(s){algorithm}, and ended {state}."


def _left_to_gain(result: Run) -> str:
    carry_on = "To carry the fit on from them, import it with `to_maximum=True`."
    if math.isinf(result.d_bound):
        return f"How far they are from the maximum is not known. {carry_on}"
    if is_at_maximum(result):
        return "The bound finds next to no log-likelihood left to gain, at this gamma or lambda."
    return f"They are not the maximum: the bound allows up to {result.d_bound:.3g} more. {carry_on}"


def _parameters(result: Run) -> Table:
    theirs = result.settings["pmetrics"]
    own = result.parameters
    header = ["Parameter", "Mean: Pmetrics", "npsa", "Median: Pmetrics", "npsa"]
    columns = (theirs["mean"], own["mean"], theirs["median"], own["median"])
    return header, [[name, *map(figure, values)] for name, *values in zip(own.index, *columns, strict=True)]
