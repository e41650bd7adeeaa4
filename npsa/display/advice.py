"""The text of one patient's dose advice."""

from functools import partial

from npsa.analyses.dosing import Advice
from npsa.display.analyses import Shown
from npsa.display.figures.advice import draw_advice
from npsa.display.text import frame_text

_NOTICE = "This is a research tool, not a medical device. A clinician must judge any dose."


def show_advice(found: Advice) -> Shown:
    plan, goal = found.plan, found.goal
    what = "AUC from each dose" if plan.measure == "auc" else "concentration"
    aim = f"Target {goal.target:g}: the {what} of output {plan.outeq} at the time 'until'"
    if goal.same_dose:
        aim += ", in the last row"
    text = f"Patient {plan.data.subjects[0].id}. {aim}.\n\n{frame_text(found.tables['doses'])}\n\n{_NOTICE}"
    return Shown(found.tables, found.warnings, text, {"course": partial(draw_advice, advice=found)})
