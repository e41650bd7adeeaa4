"""The regimens of a template or of the fitted subjects, as spans of time with their exposures."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from npsa.analyses.exposure.curves import Predictor, Window, curve_solvers, curves
from npsa.analyses.exposure.spans import Span, span_of
from npsa.inputs.time_unit import DAY
from npsa.likelihood.predictions import subject_predictions
from npsa.likelihood.team import Team
from pkmodels.arrays import Booleans, Floats
from pkmodels.continuation import continued, continuing_doses, lapses
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, Level, Note, noted
from pkmodels.regimen import dose_times
from pkmodels.solvers.solver import Solver
from pkmodels.subjects import Data, Dose, Occasion, Subject
from pkmodels.supply import supplying_inputs


class Dosed(Predictor, Protocol):
    """What spans need of a `Population`."""

    @property
    def model(self) -> Model: ...

    def output(self, outeq: int) -> int: ...

    def numbering_notes(self, option: str) -> list[str]: ...

    def odd_doses(self, data: Data) -> list[str]: ...


@dataclass(frozen=True)
class Profiles:
    """A row of `curves` for each point. It is NaN where the doses reach no steady state."""

    window: Window
    span: Span
    curves: Floats
    troughs: Floats

    @property
    def steady(self) -> Booleans:
        return np.isfinite(self.troughs)

    @property
    def place(self) -> dict[str, float]:
        """The columns that say where in a table's subject these profiles lie."""
        return {"block": self.window.block + 1, "start": self.span.start, "end": self.span.end}

    def measure(self, name: str) -> Floats:
        """One of the MEASURES, or "auc24", which is the mean level times 24 hours, whatever the unit of time."""
        if name == "auc24":
            return self.measure("auc") * DAY / self.span.length
        return self.troughs if name == "trough" else self.window.exposure(self.curves)[name]

    @property
    def measures(self) -> dict[str, Floats]:
        found = self.window.exposure(self.curves)
        return {name: self.troughs if name == "trough" else found[name] for name in MEASURES}

    @property
    def start_empty(self) -> Booleans:
        """Whether each profile begins before any drug is in. That of an intravenous bolus does not."""
        if self.span.rise_ends is None:
            return np.zeros(len(self.curves), bool)
        return np.asarray(np.abs(self.curves[:, 0]) < _NEXT_TO_NOTHING * self.curves.max(axis=1))

    def without_first_rise(self) -> "Profiles":
        """The profiles, with each that starts empty held at its first peak until it gets there."""
        if self.span.rise_ends is None:
            return self
        rising = int(np.searchsorted(self.window.times, self.span.rise_ends + 1e-9))
        peaks = np.where(self.start_empty, self.curves[:, :rising].argmax(axis=1), 0)[:, None]
        is_before_peak = np.arange(len(self.window.times)) < peaks
        held = np.where(is_before_peak, np.take_along_axis(self.curves, peaks, axis=1), self.curves)
        return replace(self, curves=held)


_NEXT_TO_NOTHING = 1e-5  # of the peak
MEASURES = ("auc", "peak", "trough", "last", "minimum")
LAPSE = (
    "a later dose row ends the steady state, and from then on only the written doses are given. They are fewer than "
    "the steady state's. If that row is a top-up, or the regimen goes on, write its later doses too, with ADDL."
)


def kept_up(subject: Subject) -> Subject:
    """The subject with each steady state going on up to its occasion's last sample."""
    return replace(subject, occasions=tuple(continued(each, _last_sample(each)) for each in subject.occasions))


def continuation_notes(data: Data, subject: Subject, added: Sequence[Dose]) -> list[str]:
    """Say which doses a steady state was given, where a fit would have read it as the last dose."""
    times = sorted(time for dose in added for time in dose_times(dose))
    if not times:
        return []
    when = f"a dose at {times[0]:g}" if len(times) == 1 else f"{len(times)} doses from {times[0]:g} to {times[-1]:g}"
    note = f"the steady state was taken to go on, with {when}. If it was stopped, write ADDL -100 in place of -1."
    return [Note(located(note, data.source, subject=subject.id), Kind.REGIMEN)]


def template_notes(fitted: Dosed, design: Data) -> list[str]:
    """All that is assumed of a template, or looks odd in it. Raises InputError if the model cannot take it."""
    notes = [*fitted.bound_to(design).notes, *fitted.odd_doses(design)]
    for subject in design.subjects:
        # Doses that only fill a span need no note: that is what the regimen means.
        added = [dose for each in subject.occasions for dose in continuing_doses(each, _last_sample(each))]
        notes += [Note(text, Kind.REGIMEN, Level.NOTE) for text in continuation_notes(design, subject, added)]
    return notes


class Spans:
    """A window for each of the `occasions`, which are subjects of `data` with the number of an occasion.

    In `measured` data, a steady state that was sampled after its next dose was due has been fitted as the last dose.
    It stays so here. Every other one goes on.
    """

    def __init__(
        self,
        fitted: Dosed,
        data: Data,
        occasions: Iterable[tuple[Subject, int]],
        outeq: int,
        start: float | None,
        end: float | None,
        measured: bool = False,
        intervals: int = 800,
    ) -> None:
        self._intervals = intervals
        self._team: Team[Solver] | None = None
        self._fitted, self._data, self._output = fitted, data, fitted.output(outeq)
        self.windows: list[Window] = []
        self.spans: list[Span] = []
        self._stopped: list[str] = []
        self._lapsed: list[str] = []
        for subject, block in occasions:
            self.add(subject, block, start, end, measured)

    def add(self, subject: Subject, block: int, start: float | None, end: float | None, measured: bool) -> None:
        occasion = subject.occasions[block]
        dosed = {dose.input for dose in occasion.doses if dose.amount}
        inputs = supplying_inputs(self._fitted.model, self._output, dosed) or dosed
        last_level = max((s.time for s in occasion.observations if s.value is not None), default=-np.inf)
        goes_on = not (measured and last_level > -np.inf and continuing_doses(occasion, last_level))
        if not goes_on:
            self._stopped.append(subject.id)
        if not all(abs(time or 0) < 1e9 for time in (start, end)):
            raise InputError("start and end must be times below 1e9.")
        span = span_of(occasion, inputs, start, end, goes_on)
        begins = min([occasion.start, *(-np.inf if d.steady_state else dose_times(d)[0] for d in occasion.doses)])
        if span.start < begins or span.end <= span.start + 1e-5:
            problem = (
                f"the span from {span.start:g} to {span.end:g} is empty, or begins before the occasion does, at "
                f"{occasion.start:g}. Give `start` and `end`."
            )
            raise InputError(located(problem, self._data.source, subject=subject.id))
        # A fitted subject's doses up to its last level are a record of what was given.
        until = span.end if measured else max(span.end, _last_sample(occasion))
        if (not measured or (end is not None and end > last_level)) and lapses(occasion, until):
            self._lapsed.append(subject.id)
        if goes_on:
            occasions = list(subject.occasions)
            occasions[block] = continued(occasion, span.trough_time)
            subject = replace(subject, occasions=tuple(occasions))
        self.windows.append(Window.of(subject, block, span.start, span.end, self._intervals))
        self.spans.append(span)

    def profiles(self, points: Iterable[Floats]) -> Iterator[Profiles]:
        """The profiles of each window, at its own points."""
        pairs = list(zip(self.windows, self.spans, strict=True))
        longer = self._with_troughs()
        for pair, values in zip(pairs, curves(self._fitted, self._data, longer, self._output, points), strict=True):
            yield Profiles(*pair, values[:, :-1], values[:, -1])

    def mapped(
        self, jobs: Sequence[tuple[int, Floats]], reduce: Callable[[Profiles], Floats], threads: int
    ) -> list[Floats]:
        """What `reduce` makes of each job's profiles, which are not kept. A job is a window's number, with points."""
        self._team = self._team or curve_solvers(self._fitted, self._data, self._with_troughs(), self._output, threads)

        def reduced(solver: Solver, part: slice) -> list[Floats]:
            found = []
            for number, points in jobs[part]:
                values = subject_predictions(solver, number, self._fitted.rows(points))
                profiles = Profiles(self.windows[number], self.spans[number], values[:, :-1], values[:, -1])
                found.append(reduce(profiles))
            return found

        return [found for piece in self._team.map(reduced, len(jobs), cost=len(jobs[0][1])) for found in piece]

    def levels_at(self, number: int, times: Floats, points: Floats) -> Floats:
        """One window's levels at rising times, with a row for each point. A level at a dose's time comes before it."""
        sampled = replace(self.windows[number], times=times)
        [levels] = curves(self._fitted, self._data, [sampled], self._output, [points])
        return levels

    def _with_troughs(self) -> list[Window]:
        pairs = zip(self.windows, self.spans, strict=True)
        return [replace(window, times=np.append(window.times, span.trough_time)) for window, span in pairs]

    def notes(self) -> list[str]:
        notes = self._fitted.numbering_notes("outeq")
        pairs = zip(self.windows, self.spans, strict=True)
        if guessed := [f"{w.subject.id} ({w.start:g} to {w.end:g})" for w, span in pairs if span.guessed]:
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
        return bool(np.ptp([span.length for span in self.spans]) > 1e-9)


def _last_sample(occasion: Occasion) -> float:
    return max((sample.time for sample in occasion.observations), default=occasion.start)


def sampled_spans(
    fitted: Dosed,
    data: Data,
    outeq: int,
    start: float | None,
    end: float | None,
    measured: bool = False,
    intervals: int = 800,
) -> Spans:
    """The spans of every occasion that has a sample."""
    occasions = [
        (subject, block)
        for subject in data.subjects
        for block, occasion in enumerate(subject.occasions)
        if occasion.observations and (end is not None or _has_span(occasion))
    ]
    if not occasions:
        raise InputError(f"no occasion of {data.source} spans any time. Give `start` and `end`.")
    return Spans(fitted, data, occasions, outeq, start, end, measured, intervals)


def _has_span(occasion: Occasion) -> bool:
    """An occasion has no span if it holds only a baseline sample, or only a sample before a lone dose."""
    doses = [dose for dose in occasion.doses if dose.amount]
    first = doses[0].time if doses else occasion.start
    return occasion.observations[-1].time > first or any(dose.additional or dose.steady_state for dose in doses)
