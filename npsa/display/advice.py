"""One patient's dose advice as its reader gets it: the summary, the figure and the page to print."""

from functools import partial

from npsa.analyses.patient.dosing import Advice
from npsa.display import advice_levels as level_words
from npsa.display import advice_tables as tables
from npsa.display import advice_words as words
from npsa.display.analyses import Shown
from npsa.display.figures.advice import draw_advice, draw_varying
from npsa.display.pages.patient import patient_page
from npsa.display.text import Table, paragraph, text_table


def show_advice(advice: Advice) -> Shown:
    """The advice's tables, messages and summary, with the functions that make its figure and its page."""
    figures = {"course": partial(draw_advice, advice=advice)}
    if advice.varying:
        figures["clearance"] = partial(draw_varying, advice=advice)
    pages = {"patient": partial(patient_page, advice)}
    return Shown(advice.tables, advice.messages, _summary(advice), figures, pages=pages)


def _summary(advice: Advice) -> str:
    """The aim, then the order or why there is none, and then the tables."""
    parts = [paragraph(f"Patient {advice.recorded.id}. {words.aim(advice)}")]
    if advice.stops:
        parts.append(paragraph(words.verdict(advice)))
    else:
        # The order stays one line, so that it can be copied whole.
        parts.append(f"Doses: {words.order(advice)}")
        parts.append(paragraph(words.outcome(advice)))
    if advice.readings is not None:
        parts.append(paragraph(level_words.readings_heading(advice)))
        parts.append(_as_text(level_words.readings_table(advice)))
        parts.append(paragraph(level_words.readings_remark(advice)))
    parts.append(paragraph(level_words.next_level(advice)))

    if words.has_options(advice):
        parts.append(paragraph(words.how_options_are_judged(advice)))
        parts.append(_as_text(tables.options_table(advice)))
    parts.append(f"{words.doses_heading(advice)}:")
    parts.append(_as_text(tables.doses_table(advice)))
    maintenance = tables.maintenance_table(advice)
    if maintenance is not None:
        parts.append(f"{words.maintenance_heading(advice)}:")
        parts.append(_as_text(maintenance))

    parts.append(paragraph(advice.basis))
    parts.append(words.NOTICE)
    return "\n\n".join(parts)


def _as_text(table: Table) -> str:
    """The table in aligned columns, without the spaces that an empty last cell would leave."""
    header, rows = table
    return "\n".join(line.rstrip() for line in text_table(header, rows).splitlines())
