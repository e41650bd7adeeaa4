"""The text of one patient's dose advice."""

from functools import partial

from npsa.analyses.patient.dosing import Advice
from npsa.display import advice_words as words
from npsa.display.analyses import Shown
from npsa.display.figures.advice import draw_advice
from npsa.display.pages.patient import patient_page
from npsa.display.text import Table, paragraph, text_table


def show_advice(found: Advice) -> Shown:
    parts = [paragraph(f"Patient {found.recorded.id}. {words.aim(found)}")]
    if found.stops:
        parts.append(paragraph(words.verdict(found)))
    else:
        parts.append(f"Doses: {words.order(found)}")  # It stays one line, so that it can be copied whole.
        parts.append(paragraph(words.outcome(found)))
    if words.has_options(found):
        parts += [paragraph(words.when(found)), _lines(words.options_table(found))]
    parts += [f"{words.doses_heading(found)}:", _lines(words.doses_table(found))]
    maintenance = words.maintenance_table(found)
    if maintenance is not None:
        parts += [f"{words.maintenance_heading(found)}:", _lines(maintenance)]
    parts += [paragraph(found.basis), words.NOTICE]

    figures = {"course": partial(draw_advice, advice=found)}
    pages = {"patient": partial(patient_page, found)}
    return Shown(found.tables, found.messages, "\n\n".join(parts), figures, pages=pages)


def _lines(table: Table) -> str:
    return "\n".join(line.rstrip() for line in text_table(*table).splitlines())
