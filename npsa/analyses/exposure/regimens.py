"""The regimens of a template or of the fitted subjects, as spans of time whose profiles can be solved.

A template is a data file with a subject for each regimen. A dose row with ADDL -1 is a steady state: endlessly many
doses came before it. Whether further doses follow it is settled here. Occasions are counted from 0, and a point is one
set of values of the model's parameters.

An occasion is a subject's rows from one reset of the system to the next. A span is the time over which exposure is
taken in one occasion, and a profile is the predicted curve over it at one point. A cycle is the shortest run of doses
that a regimen repeats. A steady state is continued by writing out its later doses, until a later dose row of its input
takes over. It lapses if the written doses are then fewer than it would have given.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from npsa.analyses.exposure.curves import Predictor, Window, curve_solvers, curves
from npsa.analyses.exposure.profiles import Profiles
from npsa.analyses.exposure.spans import Span, last_sample_time, span_of
from npsa.likelihood.predictions import subject_predictions
from npsa.likelihood.team import Team
from pkmodels.arrays import Floats
from pkmodels.continuation import continued, continuing_doses, lapses
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, Level, Note, noted
from pkmodels.regimen import dose_times
from pkmodels.solvers.solver import Solver
from pkmodels.subjects import Data, Dose, Occasion, Subject
from pkmodels.supply import supplying_inputs

LAPSE = (
    "a later dose row ends the steady state, and from then on only the written doses are given. They are fewer than "
    "the steady state's. If that row is a top-up, or the regimen goes on, write its later doses too, with ADDL."
)
"""The warning for a steady state that a later row ends, perhaps by mistake."""
_LATEST_TIME = 1e9
_SHORTEST_SPAN = 1e-5


class Dosed(Predictor, Protocol):
    """What spans need of a `Population`."""

    @property
    def model(self) -> Model:
        """The structural model."""

    def output(self, outeq: int) -> int:
        """The number of an output counted from 0, given the user's, which is counted from 1."""

    def numbering_notes(self, option: str) -> list[str]:
        """A warning if the option counts from 1 where the fitted data count from 0."""

    def odd_doses(self, data: Data) -> list[str]:
        """A warning for each of the data's doses that is clearly unlike the others and those that were fitted."""


def with_steady_states_continued(subject: Subject) -> Subject:
    """The subject with the doses of each steady state continued up to its occasion's last sample."""
    occasions = tuple(continued(occasion, last_sample_time(occasion)) for occasion in subject.occasions)
    return replace(subject, occasions=occasions)


def continuation_notes(data: Data, subject: Subject, added: Sequence[Dose]) -> list[str]:
    """A warning that names the doses `added` to continue a steady state, after whose row a fit would give no dose."""
    times = sorted(time for dose in added for time in dose_times(dose))
    if not times:
        return []
    when = f"a dose at {times[0]:g}"
    if len(times) > 1:
        when = f"{len(times)} doses from {times[0]:g} to {times[-1]:g}"
    text = f"the steady state was taken to go on, with {when}. If it was stopped, write ADDL -100 in place of -1."
    return [Note(located(text, data.source, subject=subject.id), Kind.REGIMEN)]


def template_notes(population: Dosed, design: Data) -> list[str]:
    """All that is assumed of the template `design`, or looks odd in it. InputError if the model cannot take it."""
    notes = [*population.bound_to(design).notes, *population.odd_doses(design)]
    for subject in design.subjects:
        # Doses past the last sample only fill a span. They need no note, since that is what the regimen means.
        added: list[Dose] = []
        for occasion in subject.occasions:
            added += continuing_doses(occasion, last_sample_time(occasion))
        for message in continuation_notes(design, subject, added):
            notes.append(Note(message, Kind.REGIMEN, Level.NOTE))
    return notes


class Spans:
    """The spans over which one output's exposure is taken in some occasions, and the means to solve them.

    `spans` and `windows` run in step: each span has the grid of times on which it is solved. A span's `number` is its
    index in both.
    """

    def __init__(
        self,
        population: Dosed,
        data: Data,
        occasions: Iterable[tuple[Subject, int]],
        outeq: int,
        start: float | None,
        end: float | None,
        measured: bool = False,
        intervals: int = 800,
    ) -> None:
        """Add a span for each of the `occasions`, which are subjects of `data`, each with the number of an occasion.

        `outeq` counts from 1, and `intervals` is the least number of steps in each grid. The method `add` explains
        `start`, `end` and `measured`.
        """
        self._population = population
        self._data = data
        self._output = population.output(outeq)
        self._intervals = intervals
        self._team: Team[Solver] | None = None
        self.windows: list[Window] = []
        self.spans: list[Span] = []
        # These are the IDs of the subjects whose steady state is their last dose, or is ended by a later row.
        self._stopped: list[str] = []
        self._lapsed: list[str] = []
        for subject, block in occasions:
            self.add(subject, block, start, end, measured)

    def add(self, subject: Subject, block: int, start: float | None, end: float | None, measured: bool) -> None:
        """Add the span from `start` to `end` of the subject's occasion `block`. By default it is one cycle of doses.

        `measured` says that the subject's samples are real ones, and not a template's placeholders. A steady state that
        was then sampled after its next dose was due has been fitted as the last dose. It stays so here. Every other
        steady state goes on.
        """
        for time in (start, end):
            if time is not None and not abs(time) < _LATEST_TIME:
                raise InputError("`start` and `end` must be times below 1e9.")
        occasion = subject.occasions[block]
        last_level = _last_level_time(occasion)
        is_stopped = measured and last_level > -np.inf and bool(continuing_doses(occasion, last_level))
        if is_stopped:
            self._stopped.append(subject.id)

        dosed_inputs = {dose.input for dose in occasion.doses if dose.amount}
        # Only the inputs that can by themselves raise the output set the cycle. If there are none, all do.
        inputs = supplying_inputs(self._population.model, self._output, dosed_inputs) or dosed_inputs
        span = span_of(occasion, inputs, start, end, steady_goes_on=not is_stopped)
        self._require_possible(span, subject, occasion)

        if measured:
            # A fitted subject's doses up to its last level are a record of what was given.
            has_lapsed = end is not None and end > last_level and lapses(occasion, span.end)
        else:
            has_lapsed = lapses(occasion, max(span.end, last_sample_time(occasion)))
        if has_lapsed:
            self._lapsed.append(subject.id)

        if not is_stopped:
            occasions = list(subject.occasions)
            occasions[block] = continued(occasion, span.trough_time)
            subject = replace(subject, occasions=tuple(occasions))
        self.windows.append(Window.of(subject, block, span.start, span.end, self._intervals))
        self.spans.append(span)

    def profiles(
        self, points: Iterable[Floats], predictor: Predictor | None = None, threads: int = 1
    ) -> Iterator[Profiles]:
        """The profiles of each span in turn. `points` has an array of points for each span.

        A `predictor` solves them in place of the population for which the spans were chosen.
        """
        windows = self._windows_with_troughs()
        solved = curves(predictor or self._population, self._data, windows, self._output, points, threads=threads)
        for number, levels in zip(range(len(self.spans)), solved, strict=True):
            yield self._profiles_from(number, levels)

    def mapped(
        self, jobs: Sequence[tuple[int, Floats]], reduce: Callable[[Profiles], Floats], threads: int
    ) -> list[Floats]:
        """What `reduce` makes of each job's profiles, which are not kept. A job is a span's number, with points.

        The results are in the jobs' order. The solvers are made at the first call and kept, so later calls have its
        number of `threads`, and no span may be added after it.
        """
        if self._team is None:
            windows = self._windows_with_troughs()
            self._team = curve_solvers(self._population, self._data, windows, self._output, threads)

        def solve_and_reduce(solver: Solver, part: slice) -> list[Floats]:
            reduced = []
            for number, points in jobs[part]:
                levels = subject_predictions(solver, number, self._population.rows(points))
                reduced.append(reduce(self._profiles_from(number, levels)))
            return reduced

        _, first_points = jobs[0]
        results = []
        for reduced in self._team.map(solve_and_reduce, len(jobs), cost=len(first_points)):
            results += reduced
        return results

    def levels_at(self, number: int, times: Floats, points: Floats) -> Floats:
        """One span's levels at rising times, with a row for each point. A level at a dose's time comes before it."""
        window = replace(self.windows[number], times=times)
        [levels] = curves(self._population, self._data, [window], self._output, [points])
        return levels

    def notes(self) -> list[str]:
        """The warnings of spans that had to be guessed, and of steady states that do not go on."""
        notes = self._population.numbering_notes("outeq")
        guessed = []
        for window, span in zip(self.windows, self.spans, strict=True):
            if span.guessed:
                guessed.append(f"{window.subject.id} ({window.start:g} to {window.end:g})")
        if guessed:
            notes.append(
                "The doses keep to no regular cycle for long, so the span may not stand for the regimen: "
                f"{listing(dict.fromkeys(guessed))}. To choose it, give `start` and `end`."
            )
        if self._stopped:
            notes.append(
                f"Subject {listing(dict.fromkeys(self._stopped))} was sampled more than one interval after a "
                "steady-state dose, with no dose between. As in the fit, no dose is taken to have been given then."
            )
        if self._lapsed:
            notes.append(f"Subject {listing(dict.fromkeys(self._lapsed))}: {LAPSE}")
        return noted(Kind.REGIMEN, notes)

    @property
    def differ_in_length(self) -> bool:
        """Whether some spans are longer than others, so that their AUCs cannot be compared."""
        return bool(np.ptp([span.length for span in self.spans]) > 1e-9)

    def _require_possible(self, span: Span, subject: Subject, occasion: Occasion) -> None:
        """Raise InputError if the span is empty, or begins before the occasion has levels."""
        if span.start < _earliest_time(occasion) or span.end <= span.start + _SHORTEST_SPAN:
            problem = (
                f"the span from {span.start:g} to {span.end:g} is empty, or begins before the occasion does, at "
                f"{occasion.start:g}. Give `start` and `end`."
            )
            raise InputError(located(problem, self._data.source, subject=subject.id))

    def _windows_with_troughs(self) -> list[Window]:
        """The windows, each with the time of its trough after its own times."""
        windows = []
        for window, span in zip(self.windows, self.spans, strict=True):
            windows.append(replace(window, times=np.append(window.times, span.trough_time)))
        return windows

    def _profiles_from(self, number: int, levels: Floats) -> Profiles:
        """A span's profiles, from levels whose last column is the trough."""
        return Profiles(self.windows[number], self.spans[number], curves=levels[:, :-1], troughs=levels[:, -1])


def _last_level_time(occasion: Occasion) -> float:
    """When the last level was measured, or minus infinity if none was."""
    return max((sample.time for sample in occasion.observations if sample.value is not None), default=-np.inf)


def _earliest_time(occasion: Occasion) -> float:
    """The earliest time at which the occasion has levels. A steady state has them at all times."""
    if any(dose.steady_state for dose in occasion.doses):
        return -np.inf
    return min([occasion.start, *(dose_times(dose)[0] for dose in occasion.doses)])


def sampled_spans(
    population: Dosed,
    data: Data,
    outeq: int,
    start: float | None,
    end: float | None,
    measured: bool = False,
    intervals: int = 800,
) -> Spans:
    """The spans of every occasion that has a sample. The other arguments are passed on to `Spans`.

    With no `end`, an occasion that has no default span is left out. If none is left, InputError is raised.
    """
    occasions = []
    for subject in data.subjects:
        for block, occasion in enumerate(subject.occasions):
            if occasion.observations and (end is not None or _has_span(occasion)):
                occasions.append((subject, block))
    if not occasions:
        raise InputError(f"no occasion of {data.source} spans any time. Give `start` and `end`.")
    return Spans(population, data, occasions, outeq, start, end, measured, intervals)


def _has_span(occasion: Occasion) -> bool:
    """Whether the occasion has a default span. A baseline sample alone has none, nor has one before a lone dose."""
    doses = [dose for dose in occasion.doses if dose.amount]
    first_dose = doses[0].time if doses else occasion.start
    has_repeats = any(dose.additional or dose.steady_state for dose in doses)
    return occasion.observations[-1].time > first_dose or has_repeats
