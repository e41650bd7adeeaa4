"""Doses that look ten times off beside the other doses. No model is needed for this."""

import statistics
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pkmodels.errors import located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data, Dose

_CHECK_RATIO = 4.0  # a dose this far from the usual one is checked against the levels
_WARN_RATIO = 7.0  # and one this far may be warned of without them
_ALIKE = 3.0  # doses within this factor are of one size
_CONTINUOUS = 6.0  # an infusion that lasts longer is ordered by its rate
_RARE = 0.1  # of the other subjects


@dataclass(frozen=True)
class OddDose:
    """It is `clearly_odd` if hardly any other subject has the like, so it is no loading dose or study arm."""

    subject: int
    dose: Dose
    usual: float
    clearly_odd: bool

    @property
    def correction(self) -> float:
        return 10.0 ** round(np.log10(self.usual / self.dose.amount))

    def note(self, data: Data, evidence: str = "") -> Note:
        text = (
            f"DOSE of {self.dose.amount:g} looks mistyped: comparable doses are about {self.usual:g}{evidence}. "
            "Check its decimal point and its unit."
        )
        return Note(located(text, data.source, self.dose.line, data.subjects[self.subject].id), Kind.SUSPECT_ROW)


def odd_doses(data: Data, fitted: Data | None = None) -> Iterator[OddDose]:
    """Doses far from the subject's own others, or from those of the other subjects; or of the `fitted`, if given."""
    others = _by_route(data if fitted is None else fitted)
    for route, by_subject in _by_route(data).items():
        study = _Study(others.get(route, {}))
        for number, doses in by_subject.items():
            yield from _odd_doses_of(number, doses, study, left_out=number if fitted is None else -1)


def _odd_doses_of(subject: int, doses: list[Dose], study: "_Study", left_out: int) -> Iterator[OddDose]:
    """One subject's odd doses of one route. The study's subject `left_out` is not compared with."""
    sizes = [_size(dose) for dose in doses]
    ordered = sorted(sizes)
    extremes = [ordered[0], ordered[-1], study.median or ordered[0]]
    if max(extremes) < _CHECK_RATIO * min(extremes):
        return
    for place, (dose, size) in enumerate(zip(doses, sizes, strict=True)):
        usual = None
        clearly_odd = False
        if study.median and _apart(size, study.median) >= _CHECK_RATIO:
            usual = study.median
            # A dose like another of the subject's that is no cause for alarm may well suit it, as it does an infant.
            lowest = max(size / _ALIKE, usual / _WARN_RATIO)
            highest = min(size * _ALIKE, usual * _WARN_RATIO)
            has_a_like = bisect_right(ordered, lowest) < bisect_left(ordered, highest)
            clearly_odd = _apart(size, usual) >= _WARN_RATIO and not has_a_like and study.lacks(size, left_out)
        if len(sizes) > 1 and not clearly_odd:
            rank = bisect_left(ordered, size)
            among_own = _median_without(ordered, rank)
            if _apart(size, among_own) >= _CHECK_RATIO:
                usual = among_own
                is_loading = place == 0 and size > among_own
                neighbours = [ordered[each] for each in (rank - 1, rank + 1) if 0 <= each < len(ordered)]
                is_alone = len(sizes) > 2 and all(_apart(size, other) >= _WARN_RATIO for other in neighbours)
                clearly_odd = is_alone and not is_loading and study.is_even(left_out)
        if usual is not None:
            yield OddDose(subject, dose, usual * dose.amount / size, clearly_odd)


def _median_without(ordered: list[float], rank: int) -> float:
    """The median of sorted values without the one at `rank`, in a time that does not grow with their number."""
    count = len(ordered) - 1
    middle = [(count - 1) // 2, count // 2]
    return sum(ordered[each if each < rank else each + 1] for each in middle) / 2


def _apart(first: float, second: float) -> float:
    return max(first / second, second / first)


def _size(dose: Dose) -> float:
    return dose.amount / dose.duration if dose.duration > _CONTINUOUS else dose.amount


def _by_route(data: Data) -> dict[tuple[int, bool, bool], dict[int, list[Dose]]]:
    """Rows by input and kind (bolus, infusion or continuous infusion), and then by subject."""
    routes: dict[tuple[int, bool, bool], dict[int, list[Dose]]] = defaultdict(lambda: defaultdict(list))
    for number, subject in enumerate(data.subjects):
        for occasion in subject.occasions:
            for dose in _largest_parts(occasion.doses):
                if dose.amount > 0 and dose.line is not None:
                    routes[dose.input, dose.duration > 0, dose.duration > _CONTINUOUS][number].append(dose)
    return routes


def _largest_parts(doses: tuple[Dose, ...]) -> list[Dose]:
    """Of rows that give one dose between them, the largest. The rest may be as small as a tablet that tops it up."""
    parts: dict[tuple[float, int, float], list[Dose]] = defaultdict(list)
    for dose in doses:
        parts[dose.time, dose.input, dose.duration].append(dose)
    return [max(own, key=lambda dose: dose.amount) for own in parts.values()]


class _Study:
    """The doses of one route."""

    def __init__(self, by_subject: dict[int, list[Dose]]) -> None:
        sizes = {number: [_size(dose) for dose in doses] for number, doses in by_subject.items()}
        given = sorted({(size, number) for number, own in sizes.items() for size in own})
        self._sizes = [size for size, _ in given]
        self._owners = np.array([number for _, number in given], int)
        self._uneven = {number for number, own in sizes.items() if max(own) >= _CHECK_RATIO * min(own)}
        self._subjects = set(sizes)
        self._counts: dict[tuple[int, int], int] = {}  # of subjects, for each span of the sizes that was asked about
        self.median = statistics.median(map(statistics.median, sizes.values())) if sizes else 0.0

    def lacks(self, size: float, left_out: int) -> bool:
        """Whether hardly any subject has a dose of this size. Two subjects say nothing of each other."""
        others = _count_without(self._subjects, left_out)
        if others <= 1 and left_out >= 0:
            return False
        first = bisect_right(self._sizes, size / _ALIKE)
        end = bisect_left(self._sizes, size * _ALIKE)
        if (first, end) not in self._counts:
            self._counts[first, end] = int(np.count_nonzero(np.bincount(self._owners[first:end])))
        # The subject that is left out has this very dose, and so is among those counted.
        alike = self._counts[first, end] - 1 if left_out >= 0 else self._counts[first, end]
        return alike <= _RARE * others

    def is_even(self, left_out: int) -> bool:
        """Whether hardly any subject has doses of very different sizes."""
        return _count_without(self._uneven, left_out) <= _RARE * _count_without(self._subjects, left_out)


def _count_without(subjects: set[int], left_out: int) -> int:
    return len(subjects) - 1 if left_out in subjects else len(subjects)
