"""One patient's dose advice, as a page to print."""

from functools import partial
from itertools import pairwise

from npsa.analyses.dosing import Advice
from npsa.display import advice_words as words
from npsa.display.advice_words import number
from npsa.display.figures.advice import draw_advice
from npsa.display.pages.page import Picture, filled
from npsa.display.text import Table
from npsa.inputs.labels import Labels
from pkmodels.regimen import dose_times
from pkmodels.subjects import Dose, Occasion

_MOST_ROWS = 6
_EVEN = 0.25  # Charted doses share a row while their gaps differ by less than this share.


def patient_page(found: Advice) -> str:
    last, options = found.recorded.occasions[-1], found.tables["options"]
    return filled(
        "patient.html",
        id=found.recorded.id,
        notice=words.NOTICE,
        alarm=found.alarm,
        regimen=words.regimen(found),
        aim=words.aim(found),
        measure=words.measure_name(found),
        when=words.when(found),
        options=words.options_table(found) if found.goal.compares_regimens else None,
        chosen=options["chosen"].tolist().index(True),
        doses=_future_doses(found),
        given=_given(last, found.labels),
        levels=_levels(last, found.labels),
        facts=_facts(found),
        picture=Picture.of("course", partial(draw_advice, advice=found, small=True)),
        warnings=[warning for warning in found.warnings if warning != found.alarm],
        population=found.population,
    )


def _future_doses(found: Advice) -> Table:
    """Rows are left out only where they repeat one amount."""
    header, rows = words.doses_table(found)
    if len(rows) > 4 and found.goal.one_amount:
        rows = [*rows[:2], [f"{len(rows) - 3} more of the same amount, in doses.csv"], rows[-1]]
    return header, rows


def _facts(found: Advice) -> str:
    *earlier, last = found.recorded.occasions
    used, facts = {name.lower() for name in found.covariates}, []
    latest = [
        f"{name} {number(cells[-1].value)} (at {number(cells[-1].time)})"
        for name, cells in last.covariates.items()
        if name.lower() in used and cells and not isinstance(cells[-1].value, str)
    ]
    if latest:
        facts.append(f"Last values of the model's covariates: {', '.join(latest)}.")
    if earlier:
        facts.append(f"{len(earlier)} earlier occasion(s) were used too, and are not shown.")
    return " ".join(facts)


def _given(occasion: Occasion, labels: Labels) -> Table:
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
            _times(dose, times),
            number(dose.amount),
            f"{dose.duration:g}" if dose.duration else "bolus",
            str(dose.input + 1),
        ]
        for dose, times in runs[-_MOST_ROWS:]
    ]
    if hidden := sum(len(times) for _, times in runs[:-_MOST_ROWS]):
        rows.insert(0, [f"{hidden} earlier dose(s), used but not listed"])
    return [labels.axis("time"), labels.axis("dose"), "Over", "Input"], rows or [["None"]]


def _continues(first: Dose, times: list[float], dose: Dose, time: float) -> bool:
    if first.steady_state or dose.steady_state or (first.amount, first.duration) != (dose.amount, dose.duration):
        return False
    return len(times) == 1 or abs(time - times[-1] - (times[1] - times[0])) < _EVEN * (times[1] - times[0])


def _times(dose: Dose, times: list[float]) -> str:
    if dose.steady_state:
        return f"{number(dose.time)}, at steady state every {dose.interval:g}"
    if len(times) < 3:
        return " and ".join(map(number, times))
    gaps = sorted({round(later - earlier, 6) for earlier, later in pairwise(times)})
    every = f"{gaps[0]:g}" if len(gaps) == 1 else f"{gaps[0]:g} to {gaps[-1]:g}"
    return f"{number(times[0])} to {number(times[-1])}: {len(times)} doses, every {every}"


def _levels(occasion: Occasion, labels: Labels) -> Table:
    signs = {0: "", 1: "below ", -1: "above "}
    rows = [
        [
            number(sample.time),
            f"{signs[sample.censoring]}{number(sample.value)}",
            labels.texts.get(str(sample.output + 1), str(sample.output + 1)),
        ]
        for sample in occasion.observations
        if sample.value is not None
    ]
    if len(rows) > _MOST_ROWS:
        rows = [[f"{len(rows) - _MOST_ROWS} earlier level(s), used but not listed"], *rows[-_MOST_ROWS:]]
    return [labels.axis("time"), "Level", "Output"], rows or [["None"]]
