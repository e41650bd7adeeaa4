"""The smooth population as its reader gets it, on its own."""

from functools import partial

from npsa.analyses.publication.smooth_tables import SmoothTables
from npsa.display.analyses import Shown
from npsa.display.figures.run import draw_marginals
from npsa.display.run_summary import population_text
from npsa.display.text import sd_sentence


def show_population(found: SmoothTables) -> Shown:
    figures = {"marginals": partial(draw_marginals, result=found.run, marginals=found.marginals)}
    text = f"{population_text(found.run, found.smooth)}\n\n{sd_sentence(found.run.settings)}"
    return Shown(found.tables, found.warnings, text.rstrip(), figures)
