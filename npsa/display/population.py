"""The smooth population as its reader gets it, on its own."""

from functools import partial

from npsa.analyses.description import Description
from npsa.display.analyses import Shown
from npsa.display.figures.run import draw_marginals
from npsa.display.run_summary import population_text


def show_population(found: Description) -> Shown:
    figures = {"marginals": partial(draw_marginals, result=found.run, marginals=found.marginals)}
    return Shown(found.tables, found.warnings, population_text(found.run, found.smooth), figures)
