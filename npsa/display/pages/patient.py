"""One patient's dose advice, as a page to print. A row with a single cell runs across its whole table."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from npsa.analyses.patient.dosing import Advice
from npsa.display import advice_levels as level_words
from npsa.display import advice_tables as tables
from npsa.display import advice_words as words
from npsa.display.advice_words import estimate, number, percent
from npsa.display.figures.advice import draw_advice, draw_varying
from npsa.display.pages.page import Picture, filled
from npsa.display.text import Table
from npsa.inputs.labels import Labels
from npsa.inputs.timeline import Timeline
from pkmodels.notes import Level, at_level
from pkmodels.regimen import dose_times
from pkmodels.subjects import NOT_MEASURED, Censoring, Dose, Occasion

# The most rows of past doses, and of levels, that are listed.
_MOST_PAST_ROWS = 6
# The most rows of future doses that are listed, where they all have one amount.
_MOST_FUTURE_ROWS = 4
# The most values of one covariate that are listed.
_MOST_VALUES = 3
# Charted doses share a row while their gaps differ by less than this share.
_EVEN = 0.25
_CENSORING_WORDS = {Censoring.NONE: "", Censoring.BELOW: "below ", Censoring.ABOVE: "above "}


@dataclass(frozen=True)
class _LikeDoses:
    """Past doses that are all like `dose`, and were given at about even `times`. They share a row."""

    dose: Dose
    times: list[float]

    def is_continued_by(self, dose: Dose, time: float) -> bool:
        """Whether a further dose of the same input, at this time, belongs with these."""
        if self.dose.steady_state or dose.steady_state:
            return False
        if self.dose.amount != dose.amount or self.dose.duration != dose.duration:
            return False
        if len(self.times) == 1:
            return True
        first_gap = self.times[1] - self.times[0]
        return abs(time - self.times[-1] - first_gap) < _EVEN * first_gap

    def when(self, timeline: Timeline) -> str:
        """When they were given, as in "0 to 228: 20 doses, every 12"."""
        if self.dose.steady_state:
            return f"{timeline.cell(self.dose.time)}, at steady state every {timeline.length(self.dose.interval)}"
        if len(self.times) < 3:
            return " and ".join(timeline.cell(time) for time in self.times)
        gaps = sorted({round(later - earlier, 6) for earlier, later in pairwise(self.times)})
        every = timeline.length(gaps[-1])
        if len(gaps) > 1:
            every = f"{gaps[0]:.4g} to {every}"
        period = f"{timeline.cell(self.times[0])} to {timeline.cell(self.times[-1])}"
        return f"{period}: {len(self.times)} doses, every {every}"


def patient_page(advice: Advice) -> str:
    """The page as HTML that needs no other file: the order, the messages, the history, the figure and the options."""
    last_occasion = advice.recorded.occasions[-1]
    timeline = advice.plan.timeline
    is_advised = advice.tables["options"]["advised"].tolist()
    return filled(
        "patient.html",
        id=advice.recorded.id,
        notice=words.NOTICE,
        stops=advice.stops,
        verdict=words.verdict(advice),
        outcome=words.outcome(advice),
        order=words.order(advice),
        aim=words.aim(advice),
        measure=words.measure_name(advice),
        when=words.how_options_are_judged(advice),
        options=tables.options_table(advice) if words.has_options(advice) else None,
        chosen=is_advised.index(True) if any(is_advised) else None,
        doses_heading=words.doses_heading(advice),
        doses=_future_doses(advice),
        maintenance_heading=words.maintenance_heading(advice),
        maintenance=tables.maintenance_table(advice),
        given=_past_doses(last_occasion, advice.labels, timeline),
        levels=_measured_levels(advice),
        readings=None if advice.readings is None else level_words.readings_table(advice),
        readings_heading=level_words.readings_heading(advice),
        readings_remark=level_words.readings_remark(advice),
        next_level=level_words.next_level(advice),
        varying=Picture.of("clearance", partial(draw_varying, advice=advice, small=True)) if advice.varying else None,
        dates=_first_date_sentence(timeline),
        facts=_what_else_was_used(advice),
        picture=Picture.of("course", partial(draw_advice, advice=advice, small=True)),
        warnings=at_level(Level.WARNING, advice.messages),
        notes=at_level(Level.NOTE, advice.messages),
        basis=advice.basis,
    )


def _future_doses(advice: Advice) -> Table:
    """The table of the advised doses. Rows are left out only where they repeat one amount."""
    header, rows = tables.doses_table(advice)
    if len(rows) > _MOST_FUTURE_ROWS and advice.rules.one_amount:
        first, second, *left_out, last = rows
        rows = [first, second, [f"{len(left_out)} more of the same amount, in doses.csv"], last]
    return header, rows


def _first_date_sentence(timeline: Timeline) -> str:
    """A sentence that gives the year, which the tables' dates lack. It is empty if the file has no dates."""
    if timeline.origin is None:
        return ""
    return f"The history begins on {timeline.origin.day} {timeline.origin:%B %Y}."


def _what_else_was_used(advice: Advice) -> str:
    """Sentences on what the advice rests on besides the listed doses and levels: covariates and earlier occasions."""
    *earlier_occasions, last_occasion = advice.recorded.occasions
    descriptions = [_covariate_words(advice, last_occasion, name) for name in advice.covariates]
    covariates = "; ".join(description for description in descriptions if description)
    sentences = []
    if covariates:
        sentences.append(f"The model's covariates, each held at its last value: {covariates}.")
    if earlier_occasions:
        sentences.append(f"{len(earlier_occasions)} earlier occasion(s) were used too, and are not shown.")
    return " ".join(sentences)


def _covariate_words(advice: Advice, occasion: Occasion, name: str) -> str:
    """A covariate's last few different values, as in "SCR 95, then 210 µmol/L (Wed 4 Mar 14:00)". Empty with none."""
    values: list[float] = []
    last_changed = 0.0
    for cell in occasion.covariates.get(name, ()):
        if isinstance(cell.value, str) or cell.value == NOT_MEASURED:
            continue
        if not values or cell.value != values[-1]:
            values.append(cell.value)
            last_changed = cell.time
    if not values:
        return ""
    listed = ", then ".join(number(value) for value in values[-_MOST_VALUES:])
    listed = words.with_unit(listed, advice.labels.unit(name))
    return f"{name.upper()} {listed} ({advice.plan.timeline.at(last_changed)})"


def _past_doses(occasion: Occasion, labels: Labels, timeline: Timeline) -> Table:
    """The table of the occasion's last doses, with a count of those before them."""
    groups = _grouped_doses(occasion)
    rows = []
    unlisted = sum(len(group.times) for group in groups[:-_MOST_PAST_ROWS])
    if unlisted:
        rows.append([f"{unlisted} earlier dose(s), used but not listed"])
    for group in groups[-_MOST_PAST_ROWS:]:
        dose = group.dose
        duration = timeline.length(dose.duration) if dose.duration else "-"
        rows.append([group.when(timeline), number(dose.amount), duration, str(dose.input + 1)])
    header = [tables.time_heading(labels, timeline), labels.axis("dose"), "Over", "Input"]
    return header, rows or [["None"]]


def _grouped_doses(occasion: Occasion) -> list[_LikeDoses]:
    """The occasion's doses, with like ones at even times grouped, in the order in which the groups end."""
    singles = [(time, dose) for dose in occasion.doses if dose.amount for time in dose_times(dose)]
    groups = []
    latest_by_input: dict[int, _LikeDoses] = {}
    for time, dose in sorted(singles, key=lambda single: single[0]):
        latest = latest_by_input.get(dose.input)
        if latest is not None and latest.is_continued_by(dose, time):
            latest.times.append(time)
        else:
            group = _LikeDoses(dose, [time])
            groups.append(group)
            latest_by_input[dose.input] = group
    return sorted(groups, key=lambda group: group.times[-1])


def _measured_levels(advice: Advice) -> Table:
    """The table of the last occasion's last levels and their fits, with a count of those before them."""
    occasion = advice.recorded.occasions[-1]
    labels = advice.labels
    timeline = advice.plan.timeline
    all_fits = advice.tables["levels"]
    fits = all_fits[all_fits["block"] == len(advice.recorded.occasions)].itertuples()
    rows = []
    for sample in occasion.observations:
        if sample.value is not None:
            level = number(sample.value)
            fit = next(fits)
            fit_cells = [estimate(fit.fitted), percent(fit.blunder_chance)]
        elif sample.excluded_value is not None:
            level = f"{number(sample.excluded_value)} (left out)"
            fit_cells = ["", ""]
        else:
            continue
        outeq = str(sample.output + 1)
        words = _CENSORING_WORDS[sample.censoring] + level
        rows.append([timeline.cell(sample.time), words, labels.texts.get(outeq, outeq), *fit_cells])
    unlisted = len(rows) - _MOST_PAST_ROWS
    if unlisted > 0:
        has_exclusion = any(sample.excluded_value is not None for sample in occasion.observations)
        remark = "not listed" if has_exclusion else "used but not listed"
        rows = [[f"{unlisted} earlier level(s), {remark}"], *rows[unlisted:]]
    header = [tables.time_heading(labels, timeline), "Level", "Output", "Fitted", "Blunder"]
    return header, rows or [["None"]]
