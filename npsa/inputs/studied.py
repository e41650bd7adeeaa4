"""What is known of the patients and the doses that a population came from, and the warnings for what lies beyond.

A fitted run knows this from its data, and a population from the literature from its file and its model. Every guard
asks this one record, so that it acts alike for both.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from npsa.inputs.time_unit import DAY
from pkmodels.covariates import given_cells
from pkmodels.errors import listing, located
from pkmodels.expressions import walk
from pkmodels.model import Covariate, Model
from pkmodels.notes import Kind, Level, Note
from pkmodels.subjects import NOT_MEASURED, Data, Dose

# A sample of patients does not reach the ends of its population. So a covariate is beyond it only if it is further out
# by half the sample's range, or by a factor of 1.5.
_MARGIN_SHARE = 0.5
_MARGIN_FACTOR = 1.5
# A model's reference value, such as the 70 of WT/70, says little. Patients with a failing organ lie far below it.
_BELOW_REFERENCE = 15.0
_ABOVE_REFERENCE = 4.0
_BELOW_A_REFERENCE_WEIGHT = 3.0  # A weight so far below it is a child's.
_WEIGHTS_IN_KG = (0.01, 400.0)  # from a mouse's to the heaviest patient's
_ANOTHER_KIND_OF_PATIENT = 3.0  # times beyond the range
_ABOVE_THE_DOSES = 3.0  # times the largest dose
_BELOW_THE_DOSES = 5.0  # times less than the smallest dose
_CONVERSIONS = {7, 12, 24, 52, 60, 88.4, 365, 365.25, 1000}  # between units of time, creatinine and mass
_GRAMS_IN_A_KG = 1000

_WEIGHTS = r"wt|wgt|bw|tbw|weight|bodyweight|ibw|lbw|lbm|ffm"
# For covariates that can be told by their names: what a value is multiplied by if it was written in another unit.
_USUAL_UNIT_SLIPS = {
    _WEIGHTS: {"pounds": 2.2046, "grams": 1000.0},
    r"ht|hgt|height": {"metres": 0.01, "inches": 1 / 2.54, "centimetres": 100.0},
    r"s?cr|s?crea|s?creat|creatinine": {"µmol/L": 88.4, "mg/dL": 1 / 88.4},
    r"crcl|clcr|e?gfr": {"mL/s": 1 / 60, "L/h": 0.06},
    r"age": {"months": 12.0, "days": 365.25},
}


@dataclass(frozen=True)
class StudiedRange:
    """The values that a covariate had, from `low` to `high`. Those from `least` to `most` draw no warning.

    `words` names the range in a sentence, as in "the 60 to 120 that was fitted".
    """

    low: float
    high: float
    least: float
    most: float
    words: str

    @classmethod
    def of_sample(cls, low: float, high: float, origin: str) -> "StudiedRange":
        margin = max(_MARGIN_SHARE * (high - low), 0.1 * abs(high))
        least = low - margin
        most = high + margin
        if low > 0:
            least = max(least, low / _MARGIN_FACTOR)
            most = min(most, high * _MARGIN_FACTOR)
        return cls(low, high, least, most, f"the {low:.4g} to {high:.4g} {origin}")

    @classmethod
    def stated(cls, low: float, high: float, source: str) -> "StudiedRange":
        """A paper's range is that of the patients whom its model is meant for, so it has no margin."""
        return cls(low, high, low, high, f"the range that {source} gives, {_range_words(low, high)}")

    @classmethod
    def around(cls, reference: float, name: str) -> "StudiedRange":
        least = reference / (_BELOW_A_REFERENCE_WEIGHT if re.fullmatch(_WEIGHTS, name) else _BELOW_REFERENCE)
        most = reference * _ABOVE_REFERENCE
        return cls(least, most, least, most, f"what the model's reference value of {reference:g} suggests")

    def allows(self, value: float) -> bool:
        return self.least <= value <= self.most

    def is_far_from(self, value: float) -> bool:
        """Whether the value is a slip or of another kind of patient, as a neonate's weight is among adults'."""
        if self.low <= 0 or self.allows(value):
            return False
        return not self.low / _ANOTHER_KIND_OF_PATIENT <= value <= self.high * _ANOTHER_KIND_OF_PATIENT


@dataclass(frozen=True)
class DoseRoute:
    """An input, counted from 0, and whether it is infused."""

    input: int
    infused: bool

    @classmethod
    def of(cls, dose: Dose) -> "DoseRoute":
        return cls(dose.input, dose.duration > 0)

    @property
    def words(self) -> str:
        return f"{'infusion' if self.infused else 'bolus'} of input {self.input + 1}"


@dataclass(frozen=True)
class Studied:
    """The patients and the doses that a population came from, as far as they are known.

    - `source` names where this is known from.
    - `covariates` has a range for each covariate of the model of which anything is known.
    - `unstated` names the model's covariates for which the source gives no range.
    - `doses` are those that were given. There are none if only a paper is known.
    - `amounts_by_any_route` is what a paper says of its doses, if anything.
    - `highest_levels` has the highest level that was measured of each output, counted from 0.
    - `day` is the length of a day in the unit of time.
    """

    source: str
    covariates: Mapping[str, StudiedRange] = field(default_factory=dict)
    unstated: tuple[str, ...] = ()
    doses: tuple[Dose, ...] = ()
    amounts_by_any_route: tuple[float, float] | None = None
    highest_levels: Mapping[int, float] = field(default_factory=dict)
    day: float = DAY

    @classmethod
    def of_data(cls, data: Data, model: Model, day: float) -> "Studied":
        covariates = {}
        for covariate in model.used_covariates.values():
            values = [cell.value for cell in _numeric_cells(data, covariate)]
            if values:
                covariates[covariate.name] = StudiedRange.of_sample(min(values), max(values), "that was fitted")

        highest_levels: dict[int, float] = {}
        for subject in data.subjects:
            for sample in subject.observations:
                if sample.value is not None:
                    highest_levels[sample.output] = max(sample.value, highest_levels.get(sample.output, -math.inf))
        doses = tuple(dose for subject in data.subjects for dose in subject.doses if dose.amount > 0)
        return cls("the fitted data", covariates, doses=doses, highest_levels=highest_levels, day=day)

    @classmethod
    def of_literature(
        cls, source: str, model: Model, ranges: Mapping[str, StudiedRange], amounts: tuple[float, float] | None
    ) -> "Studied":
        """`ranges` are those of the population's file. For other covariates, the model's reference values serve."""
        names = [covariate.name for covariate in model.used_covariates.values()]
        divisors = _divisors(model)
        covariates = {}
        for name in names:
            # A divisor that may only convert a unit, such as the 60 of CRCL/60, is no typical value.
            is_a_weight = re.fullmatch(_WEIGHTS, name) is not None
            conversions = divisors[name] & ({_GRAMS_IN_A_KG} if is_a_weight else _CONVERSIONS)
            references = list(divisors[name] - conversions)
            if name in ranges:
                covariates[name] = ranges[name]
            elif len(references) == 1:
                covariates[name] = StudiedRange.around(references[0], name)
            elif is_a_weight and not conversions:
                covariates[name] = StudiedRange(*_WEIGHTS_IN_KG, *_WEIGHTS_IN_KG, "what anyone weighs in kg")
        unstated = tuple(name for name in names if name not in ranges)
        return cls(source, covariates, unstated, amounts_by_any_route=amounts)

    def covariate_warning(self, name: str, value: float) -> Note | None:
        """The warning for a value beyond those that were studied, with the slip that would explain it."""
        studied = self.covariates.get(name)
        if studied is None or studied.allows(value):
            return None
        text = (
            f"{name.upper()} is {value:g}, {'far ' if studied.is_far_from(value) else ''}outside {studied.words}. "
            f"{_likely_slip(name, value, studied)} If it is right, the result rests on the model's formula alone."
        )
        if name in self.unstated:
            text += f" If the study had such patients, give {self.source} a row with their MIN and MAX."
        return Note(text, Kind.EXTRAPOLATION)

    def covariate_warnings(self, data: Data, model: Model, when_far: Level = Level.WARNING) -> Iterator[str]:
        """One message for each covariate of the data that is beyond those studied, at the line that is furthest out.

        `when_far` is the level of the message for a value that is so far out that the model cannot be meant for it.
        """
        for covariate in model.used_covariates.values():
            studied = self.covariates.get(covariate.name)
            if studied is None:
                continue
            beyond = [cell for cell in _numeric_cells(data, covariate) if not studied.allows(cell.value)]
            if not beyond:
                continue
            far = [cell for cell in beyond if studied.is_far_from(cell.value)]
            shown = (far or beyond)[0]
            text = str(self.covariate_warning(covariate.name, shown.value))
            if len(beyond) > 1:
                text += f" So too at line {listing(cell.line for cell in beyond if cell is not shown)}."
            level = when_far if far else Level.WARNING
            yield located(Note(text, Kind.EXTRAPOLATION, level), data.source, shown.line, shown.subject)

    @cached_property
    def amounts(self) -> dict[DoseRoute, tuple[float, float]]:
        """The smallest and the largest dose by each route. It is empty if the routes are not known."""
        sizes = defaultdict(list)
        for dose in self.doses:
            sizes[DoseRoute.of(dose)].append(self.size(dose))
        return {route: (min(own), max(own)) for route, own in sizes.items()}

    def size(self, dose: Dose) -> float:
        return dose_size(dose, self.day)

    def amounts_of(self, route: DoseRoute) -> tuple[float, float] | None:
        """The smallest and the largest dose that is known to have been given by this route."""
        return self.amounts.get(route, self.amounts_by_any_route)

    def lacks(self, route: DoseRoute) -> bool:
        """Whether the study is known to have given no dose by this route."""
        return bool(self.amounts) and route not in self.amounts

    def dose_problem(self, dose: Dose) -> str | None:
        """Words for how far a dose is from the study's, as in "12 times the largest ...", if it is far from them."""
        route = DoseRoute.of(dose)
        known = self.amounts_of(route)
        if known is None or dose.amount <= 0:
            return None
        smallest, largest = known
        size = self.size(dose)
        what = route.words if self.amounts else "dose"
        if size > _ABOVE_THE_DOSES * largest:
            return f"{times(size / largest)} the largest {what} in {self.source} ({largest:g})"
        if size < smallest / _BELOW_THE_DOSES:
            return f"{times(smallest / size)} less than the smallest {what} in {self.source} ({smallest:g})"
        return None

    def dose_warnings(self, data: Data) -> Iterator[str]:
        """Warn of the data's first dose by a route that was not studied, and of its first beyond a paper's doses.

        Beside a fitted study, a dose that looks mistyped is found with the help of the levels, and is not named here.
        """
        given = [(subject.id, dose) for subject in data.subjects for dose in subject.doses if dose.amount > 0]
        unstudied = [(id, dose) for id, dose in given if self.lacks(DoseRoute.of(dose))]
        for id, dose in unstudied[:1]:
            text = (
                f"this dose is a{'n' if dose.duration else ''} {DoseRoute.of(dose).words}, but {self.source} have none."
            )
            yield located(Note(f"{text} Check its DUR and INPUT.", Kind.EXTRAPOLATION), data.source, dose.line, id)
        far = [] if self.amounts else [(id, dose) for id, dose in given if self.dose_problem(dose)]
        for id, dose in far[:1]:
            text = f"DOSE of {dose.amount:g} is {self.dose_problem(dose)}. Check its unit and its decimal point."
            yield located(Note(text, Kind.EXTRAPOLATION), data.source, dose.line, id)

    def unchecked_notes(self) -> list[str]:
        """Notes that say what there is nothing to check against."""
        notes = []
        if self.unstated:
            names = listing(name.upper() for name in self.unstated)
            notes.append(
                f"{self.source} gives no range for {names}, so it is not known whether the model is meant for these "
                "values. To have that checked, add a row for each with the study's MIN and MAX."
            )
        if not self.amounts and self.amounts_by_any_route is None:
            notes.append(
                f"{self.source} does not say what doses were studied, so none could be checked against those. To have "
                "that done, add a row named dose with the study's MIN and MAX."
            )
        return [Note(note, Kind.EXTRAPOLATION, Level.NOTE) for note in notes]


def dose_size(dose: Dose, day: float) -> float:
    """The amount by which doses are compared. For an infusion that runs for days, it is that of one day."""
    if dose.duration > day:
        return dose.amount * day / dose.duration
    return dose.amount


def readable(value: float) -> str:
    """A number for a sentence: to three figures or whole, and with no exponent if it is large."""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.3g}"


def times(ratio: float) -> str:
    """A ratio in words, as in "3.5 times" or "1,200 times"."""
    if ratio < 10:
        return f"{ratio:.1f} times"
    return f"{ratio:,.0f} times"


@dataclass(frozen=True, eq=False)
class _Cell:
    subject: str
    line: int | None
    value: float


def _numeric_cells(data: Data, covariate: Covariate) -> Iterable[_Cell]:
    for subject in data.subjects:
        for occasion in subject.occasions:
            for cell in given_cells(data, occasion, covariate):
                if isinstance(cell.value, float) and cell.value != NOT_MEASURED:
                    yield _Cell(subject.id, cell.line, cell.value)


def _range_words(low: float, high: float) -> str:
    if math.isinf(low):
        return f"up to {high:g}"
    if math.isinf(high):
        return f"{low:g} or more"
    return f"{low:g} to {high:g}"


def _likely_slip(name: str, value: float, studied: StudiedRange) -> str:
    """A sentence that says what to check. It names a unit in which the value would be an ordinary one."""
    for pattern, slips in _USUAL_UNIT_SLIPS.items():
        if re.fullmatch(pattern, name):
            for unit, factor in slips.items():
                if studied.low <= value / factor <= studied.high:
                    return f"Is it in {unit}? Check its unit and its decimal point."
    return "Check its unit and its decimal point."


def _divisors(model: Model) -> defaultdict[str, set[float]]:
    """The numbers above 1 that a model divides each covariate by, such as the 70 of (WT/70)**0.75."""
    found: defaultdict[str, set[float]] = defaultdict(set)
    for node in walk(model.expressions):
        if node.op != "div" or node.args[1].op != "constant":
            continue
        dividend, divisor = node.args
        # V*WT/70 is computed as (V*WT)/70, so the covariate may be the last factor of a product.
        if dividend.op == "mul" and dividend.args[0].op == "parameter":
            dividend = dividend.args[1]
        if dividend.op == "covariate" and divisor.value > 1:
            found[model.covariates[dividend.index].name].add(divisor.value)
    return found
