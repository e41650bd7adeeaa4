"""The smooth population as its reader gets it, on its own."""

from functools import partial

from npsa.analyses.publication.smooth_tables import SmoothTables
from npsa.display.analyses import Shown
from npsa.display.figures.run import draw_marginals
from npsa.display.run_summary import population_text
from npsa.display.text import paragraph, text_table
from npsa.display.within_subjects import likely_blunders, replaced_assay_notes, smooth_sd_sentence


def show_population(found: SmoothTables) -> Shown:
    figures = {"marginals": partial(draw_marginals, result=found.run, marginals=found.marginals)}
    parts = [population_text(found.run, found.smooth), smooth_sd_sentence(found.run, found.smooth)]
    if blunders := likely_blunders(found.run, found.smooth):
        text, table = blunders
        parts += [paragraph(text), text_table(*table)]
    messages = [*found.warnings, *replaced_assay_notes(found.run, found.smooth)]
    return Shown(found.tables, messages, "\n\n".join(parts), figures)
