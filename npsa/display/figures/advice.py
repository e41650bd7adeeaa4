"""The figure of one patient's dose advice."""

from matplotlib.figure import Figure

from npsa.analyses.dosing import Advice
from npsa.display.figures.common import COLOURS, draw_course, literal


def draw_advice(page: Figure, advice: Advice) -> None:
    plan, course = advice.plan, advice.course()
    times, low, high = course.window.times, course.curves["low"], course.curves["high"]
    page.set_size_inches(9, 5)
    axes = page.subplots()
    axes.fill_between(times, low, high, color=COLOURS[0], alpha=0.2, linewidth=0, label="5th to 95th percentile")
    draw_course(axes, times, course.curves["mean"], course.samples, course.doses)
    axes.axvline(plan.start, color="0.35", linestyle=":", label="Future doses begin")
    if plan.measure == "concentration":
        axes.plot(plan.ends, [advice.goal.target] * plan.doses, "x", color=COLOURS[1], markersize=9, label="Target")
    axes.set(title=f"Patient {literal(course.window.subject.id)}", xlabel="Time", ylabel=f"Output {plan.outeq}")
    page.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False, fontsize=9)
