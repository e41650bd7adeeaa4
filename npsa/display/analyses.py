"""The text and the figures of each analysis."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import pandas as pd

from npsa.analyses.checks.validation import CheckedPopulation
from npsa.analyses.studies.simulation import Simulation
from npsa.display.figures.analyses import draw_bands
from npsa.display.figures.checks import check_figures
from npsa.display.figures.common import Draw
from npsa.display.text import frame_text, sd_sentence, sentences
from npsa.inputs.labels import Labels
from npsa.results.checks import Checks
from npsa.results.run import Run


@dataclass(frozen=True)
class Shown:
    """An analysis as its reader gets it. `files` has the text of those that have a format of their own.

    Each of `pages` gives the HTML of a page, when it is to be saved.
    """

    tables: Mapping[str, pd.DataFrame]
    warnings: list[str]
    text: str
    figures: Mapping[str, Draw]
    files: Mapping[str, str] = field(default_factory=dict)
    pages: Mapping[str, Callable[[], str]] = field(default_factory=dict)


def show_validation(found: Checks, run: Run, checked: CheckedPopulation) -> Shown:
    tables = found.tables
    text = [
        f"NPDE, from {found.simulations} simulations of {found.population}.\n"
        "A correct model gives mean 0 and variance 1.",
        frame_text(tables["npde_tests"]),
    ]
    if (scores := tables.get("cross_validation")) is not None:
        text.append(
            f"Log-likelihood {scores['fitted'].sum():.2f} as fitted, and {scores['held_out'].sum():.2f} "
            f"cross-validated in {found.folds} folds.\nThe second is how well the fit predicts new subjects."
        )
    if "bootstrap" in tables:
        text += [
            f"95% confidence intervals from {found.bootstrap} bootstrap fits of the same population:",
            frame_text(tables["bootstrap"]),
        ]
    error_words = checked.error_words or sd_sentence(run.settings)
    text.append(sentences(checked.variation_words, error_words))
    if checked.sd_from == "observation":
        text[-1] += "\nIn the simulations, it is taken from the prediction."
    return Shown(tables, found.warnings, "\n\n".join(text), check_figures(found, run._labels))


def show_simulation(found: Simulation, labels: Labels) -> Shown:
    subjects = len(found.tables["parameters"])
    heading = f"{subjects} subjects from {found.population}, on each of {found.regimens} regimen(s)."
    if found.variation_words or found.error_words:
        heading += "\n" + sentences(found.variation_words, found.error_words)
    figures = {"profiles": partial(draw_bands, bands=found.bands, outeq=found.outeq, labels=labels)}
    text = f"{heading}\nMedians of output {found.outeq}:\n\n{frame_text(found.medians)}"
    return Shown(found.tables, found.warnings, text, figures, {"data.csv": found.data_file})
