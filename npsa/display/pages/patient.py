"""One patient's dose advice, as a page to print."""

from functools import partial
from itertools import pairwise

from npsa.analyses.patient.dosing import Advice
from npsa.display import advice_words as words
from npsa.display.advice_words import number
from npsa.display.figures.advice import draw_advice
from npsa.display.pages.page import Picture, filled
from npsa.display.text import Table
from npsa.inputs.labels import Labels
from npsa.inputs.timeline import Timeline
from pkmodels.notes import Level, at_level
from pkmodels.regimen import dose_times
from pkmodels.subjects import NOT_MEASURED, Dose, Occasion

_MOST_ROWS = 6
_MOST_VALUES = 3  # of a covariate
_EVEN = 0.25  # Charted doses share a row while their gaps differ by less than this share.


def patient_page(found: Advice) -> str:
    last = found.recorded.occasions[-1]
    timeline = found.plan.timeline
    advised = found.tables["options"]["advised"].tolist()
    origin = timeline.origin
    return filled(
        "patient.html",
        id=found.recorded.id,
        notice=words.NOTICE,
        stops=found.stops,
        verdict=words.verdict(found),
        outcome=words.outcome(found),
        order=words.order(found),
        aim=words.aim(found),
        measure=words.measure_name(found),
        when=words.when(found),
        options=words.options_table(found) if words.has_options(found) else None,
        chosen=advised.index(True) if any(advised) else None,
        doses_heading=words.doses_heading(found),
        doses=_future_doses(found),
        maintenance_heading=words.maintenance_heading(found),
        maintenance=words.maintenance_table(found),
        given=_given(last, found.labels, timeline),
        levels=_levels(last, found.labels, timeline),
        dates="" if origin is None else f"The history begins on {origin.day} {origin:%B %Y}.",
        facts=_facts(found),
        picture=Picture.of("course", partial(draw_advice, advice=found, small=True)),
        warnings=at_level(Level.WARNING, found.messages),
        notes=at_level(Level.NOTE, found.messages),
        basis=found.basis,
    )


def _future_doses(found: Advice) -> Table:
    """Rows are left out only where they repeat one amount."""
    header, rows = words.doses_table(found)
    if len(rows) > 4 and found.goal.one_amount:
        rows = [*rows[:2], [f"{len(rows) - 3} more of the same amount, in doses.csv"], rows[-1]]
    return header, rows


def _facts(found: Advice) -> str:
    *earlier, last = found.recorded.occasions
    facts = []
    covariates = [text for name in found.covariates if (text := _covariate(found, last, name))]
    if covariates:
        facts.append(f"The model's covariates, each held at its last value: {'; '.join(covariates)}.")
    if earlier:
        facts.append(f"{len(earlier)} earlier occasion(s) were used too, and are not shown.")
    return " ".join(facts)


def _covariate(found: Advice, occasion: Occasion, name: str) -> str:
    """Its last few different values, as in "SCR 95, then 210 µmol/L (Wed 4 Mar 14:00)"."""
    changes: list[tuple[float, float]] = []
    for cell in occasion.covariates.get(name, ()):
        if isinstance(cell.value, str) or cell.value == NOT_MEASURED:
            continue
        if not changes or cell.value != changes[-1][1]:
            changes.append((cell.time, cell.value))
    if not changes:
        return ""
    values = ", then ".join(number(value) for _, value in changes[-_MOST_VALUES:])
    return (
        f"{name.upper()} {words.with_unit(values, found.labels.unit(name))} ({found.plan.timeline.at(changes[-1][0])})"
    )


def _given(occasion: Occasion, labels: Labels, timeline: Timeline) -> Table:
    """Like doses at even times share a row."""
    singles = [(time, dose) for dose in occasion.doses if dose.amount for time in dose_times(dose)]
    runs: list[tuple[Dose, list[float]]] = []
    latest: dict[int, tuple[Dose, list[float]]] = {}
    for time, dose in sorted(singles, key=lambda single: single[0]):
        if dose.input in latest and _continues(*latest[dose.input], dose, time):
            latest[dose.input][1].append(time)
        else:
            runs.append((dose, [time]))
            latest[dose.input] = runs[-1]
    runs.sort(key=lambda run: run[1][-1])
    rows = [
        [
            _times(dose, times, timeline),
            number(dose.amount),
            timeline.length(dose.duration) if dose.duration else "-",
            str(dose.input + 1),
        ]
        for dose, times in runs[-_MOST_ROWS:]
    ]
    if hidden := sum(len(times) for _, times in runs[:-_MOST_ROWS]):
        rows.insert(0, [f"{hidden} earlier dose(s), used but not listed"])
    return [words.time_heading(labels, timeline), labels.axis("dose"), "Over", "Input"], rows or [["None"]]


def _continues(first: Dose, times: list[float], dose: Dose, time: float) -> bool:
    if first.steady_state or dose.steady_state or (first.amount, first.duration) != (dose.amount, dose.duration):
        return False
    return len(times) == 1 or abs(time - times[-1] - (times[1] - times[0])) < _EVEN * (times[1] - times[0])


def _times(dose: Dose, times: list[float], timeline: Timeline) -> str:
    if dose.steady_state:
        return f"{timeline.cell(dose.time)}, at steady state every {timeline.length(dose.interval)}"
    if len(times) < 3:
        return " and ".join(map(timeline.cell, times))
    gaps = sorted({round(later - earlier, 6) for earlier, later in pairwise(times)})
    every = timeline.length(gaps[-1])
    if len(gaps) > 1:
        every = f"{gaps[0]:.4g} to {every}"
    return f"{timeline.cell(times[0])} to {timeline.cell(times[-1])}: {len(times)} doses, every {every}"


def _levels(occasion: Occasion, labels: Labels, timeline: Timeline) -> Table:
    signs = {0: "", 1: "below ", -1: "above "}
    rows = [
        [
            timeline.cell(sample.time),
            f"{signs[sample.censoring]}{number(sample.value)}",
            labels.texts.get(str(sample.output + 1), str(sample.output + 1)),
        ]
        for sample in occasion.observations
        if sample.value is not None
    ]
    if len(rows) > _MOST_ROWS:
        rows = [[f"{len(rows) - _MOST_ROWS} earlier level(s), used but not listed"], *rows[-_MOST_ROWS:]]
    return [words.time_heading(labels, timeline), "Level", "Output"], rows or [["None"]]
