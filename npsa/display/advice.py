"""The text of one patient's dose advice."""

import textwrap
from functools import partial

from npsa.analyses.dosing import Advice
from npsa.display import advice_words as words
from npsa.display.analyses import Shown
from npsa.display.figures.advice import draw_advice
from npsa.display.pages.patient import patient_page
from npsa.display.text import frame_text, text_table


def show_advice(found: Advice) -> Shown:
    is_plain = not found.goal.compares_regimens and found.goal.window is None and found.plan.auc_per is None
    text = "\n\n".join([*(_plain(found) if is_plain else _in_full(found)), found.population, words.NOTICE])
    figures = {"course": partial(draw_advice, advice=found)}
    return Shown(found.tables, found.warnings, text, figures, pages={"patient": partial(patient_page, found)})


def _plain(found: Advice) -> list[str]:
    plan, goal = found.plan, found.goal
    what = "AUC from each dose" if plan.measure == "auc" else "concentration"
    aim = f"Target {goal.target:g}: the {what} of output {plan.outeq} at the time 'until'"
    if goal.same_dose:
        aim += ", in the last row"
    return [f"Patient {found.recorded.id}. {aim}.", frame_text(found.tables["doses"].loc[:, :"p95"])]


def _in_full(found: Advice) -> list[str]:
    fill = partial(textwrap.fill, width=100)
    verdict = "NO OPTION KEEPS THE CEILINGS. Nearest, and NOT advised" if found.alarm else "Doses"
    parts = [fill(f"Patient {found.recorded.id}. {words.aim(found)}"), fill(f"{verdict}: {words.regimen(found)}")]
    if found.goal.compares_regimens:
        options = text_table(*words.options_table(found))
        parts += [fill(words.when(found)), "\n".join(map(str.rstrip, options.splitlines())), "Dose by dose:"]
    return [*parts, text_table(*words.doses_table(found))]
