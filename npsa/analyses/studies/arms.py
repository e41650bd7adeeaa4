"""Gives each regimen to each stratum of simulated subjects, and solves their profiles in blocks."""

import copy
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from npsa.analyses.exposure.impossible import are_impossible
from npsa.analyses.exposure.regimens import Profiles, Spans, sampled_spans, template_notes
from npsa.analyses.exposure.shared_model import WithCovariates
from npsa.analyses.limits import require_at_most, require_short
from npsa.analyses.studies.cohort import (
    Stratum,
    parse_grid,
    strata,
    stratum_count,
    thinly_drawn,
)
from npsa.analyses.studies.daily_doses import unlike_daily_doses
from npsa.analyses.studies.extrapolation import beyond_the_study, unlike_the_study
from npsa.analyses.studies.regimen_text import TypedRegimen, parse_regimen
from npsa.analyses.studies.request import StudyRequest, checked_request, outputs_needed, require_within_limits
from npsa.inputs.known_units import with_units_of
from npsa.inputs.later_data import usual_assays
from npsa.inputs.options import require_between, require_count
from npsa.inputs.patient_table import read_patients
from npsa.inputs.time_unit import DAY, day_length
from npsa.populations.choice import chosen_population
from npsa.populations.normals import systematic
from npsa.populations.population import Population
from npsa.populations.sampling import draw, source_of_draws
from pkmodels.arrays import Booleans, Floats, Integers
from pkmodels.errors import InputError, listing, suggestion
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Assay, Data, Observation, Occasion, Subject

_BLOCK = 1000  # profiles
_FINE, _COARSE, _FEW = 800, 160, 2000  # intervals of a span's grid. The coarse one serves for one dosing interval.
_MOST_ON_THE_FIRST_DAY = 5000  # subjects. Its grid is the fine one, and it only stands beside the main result.
_SAMPLES = 12  # that a typed regimen gets in its span


@dataclass(frozen=True)
class Arm:
    """One regimen in one stratum. Each of its `parts` is the number of a window, with the subjects that it is for.

    For a typed regimen, `daily` is each subject's dose in 24 hours of the last part, and `total` the mean of all that
    is given before the span ends, unless it is at steady state. `impossible` marks the subjects whose clearance or
    volume is negative. They have no profile.
    """

    regimen: str
    stratum: Stratum
    points: Floats
    weights: Floats
    parts: list[tuple[int, Integers]]
    impossible: Booleans
    daily: Floats = field(default_factory=lambda: np.full(1, np.nan))
    total: float = np.nan

    @property
    def name(self) -> str:
        return f"{self.regimen}, {self.stratum.name}" if self.stratum.name else self.regimen


class Study:
    """Regimens given to simulated subjects: an arm for each regimen in each stratum.

    `design` has a subject for each course of doses, and `spans` a window for each that is measured. `is_drawn` is false
    where support points are weighed exactly. `is_per_day` holds where the spans were not chosen by the user, so that an
    AUC must be taken per 24 hours. With `simulating`, subjects are always drawn, and every sampled occasion of a
    template is measured. `day` is the length of 24 hours in the model's unit of time, or NaN if that is not known.
    """

    def __init__(self, fitted: Population, request: StudyRequest, simulating: bool = False) -> None:
        require_count("subjects", request.subjects)
        require_count("seed", request.seed, least=0)
        require_short("regimens", request.regimens)
        self._request = request
        self.rng = np.random.default_rng(request.seed)
        typed = [request.regimens] if isinstance(request.regimens, str) else request.regimens or ()
        self.regimens = [parse_regimen(each) for each in dict.fromkeys(typed)]
        self.is_start_given = request.start is not None
        self.is_per_day = bool(self.regimens) and request.end is None
        self.units = fitted.units
        if request.template is not None:
            self.units = with_units_of(request.template, self.units)
        self.day = day_length(self.units)
        self._notes: list[str] = list(checked_request(fitted, request, self.regimens, simulating))

        # Faults in the request must not wait for the smooth population.
        grid, pool = self._covariates(fitted)
        require_within_limits(fitted, request, len(self.regimens), stratum_count(grid), len({*grid, *pool}))
        used = [each.name for each in fitted.model.used_covariates.values()]
        self._lifted = [name for name in used if name in grid or name in pool]
        outputs = outputs_needed(fitted, request, simulating)
        if request.template is not None:
            self._notes += template_notes(WithCovariates(fitted, self._lifted, outputs), request.template)

        if request.sampling not in (None, "smooth", "support", "split", "posterior"):
            choices = "'smooth', 'support', 'split' or 'posterior'"
            raise InputError(f"`sampling` is {request.sampling!r}, but must be {choices}.")
        distribution = "support" if request.sampling in ("split", "posterior") else request.sampling
        self.fitted = fitted = chosen_population(fitted, distribution, request.progress.stage, request.threads)
        self.model = WithCovariates(fitted, self._lifted, outputs)
        if request.template is None and not self.regimens:
            if simulating:
                raise InputError(
                    "give a template or `regimens`. `npsa exposure` has the fitted subjects on their own doses."
                )
            self._as_they_were_dosed()
            return
        varies = len(set(pool) - set(grid)) or any(low < high for bands in grid.values() for low, high in bands)
        self.is_drawn = bool(
            simulating or varies or request.sampling in ("split", "posterior") or not fitted.distribution.is_discrete
        )
        points, weights, owners = self._subjects()
        self.strata = list(strata(grid, pool, len(points), self.rng, owners))
        given = list(grid) if request.covariates_from is None else [*grid, *pool]
        self._notes += [*beyond_the_study(fitted.studied, self.strata, given), *thinly_drawn(self.strata)]
        self._intervals = _COARSE if len(points) > _FEW and self.is_per_day else _FINE
        if self.regimens:
            self.arms = self._typed(points, weights)
            self._notes += self.model.bound_to(self.design).notes
        else:
            self.arms = list(self._of_template(points, weights, simulating))
        self._notes += [*_impossible_notes(self.arms), *self.spans.notes(), *fitted.studied.unchecked_notes()]

    @property
    def who(self) -> str:
        """The subjects, in words."""
        return f"{len(self.arms[0].points)} draws from {self.source}" if self.is_drawn else self.source

    def messages(self, regimens: Collection[str] | None = None) -> list[str]:
        """The study's messages. Doses that are unlike those studied are warned of in these `regimens`, or in all."""
        shown = [each for each in self.design.subjects if regimens is None or each.id in regimens]
        are_typed = bool(self.regimens)
        messages = [*self._notes, *unlike_the_study(self.fitted.studied, shown, are_typed)]
        if self.design is not self.fitted.data:
            messages += unlike_daily_doses(self.fitted, shown, self.day, are_typed)
        return messages

    @property
    def at_steady_state(self) -> list[str]:
        """The names of the typed regimens that are judged at steady state."""
        return [each.name for each in self.regimens if each.is_endless and self._request.end is None]

    def first_day(self) -> "Study | None":
        """The same arms over their first 24 hours, if some typed regimen is judged at steady state."""
        if not (self.is_per_day and any(regimen.is_endless for regimen in self.regimens)):
            return None
        subjects = np.arange(len(self.arms[0].points))
        if self.is_drawn and len(subjects) > _MOST_ON_THE_FIRST_DAY:
            subjects = np.linspace(0, len(subjects) - 1, _MOST_ON_THE_FIRST_DAY).astype(int)
        day = copy.copy(self)
        day._request = replace(self._request, end=DAY)
        day._intervals = _FINE
        day.strata = [replace(each, values=each.values.iloc[subjects]) for each in self.strata]
        day.arms = day._typed(self.arms[0].points[subjects], self.arms[0].weights[subjects])
        return day

    def reduced(self, arm: Arm, reduce: Callable[[Profiles], Floats]) -> Floats:
        """What `reduce` gives, with a column for each of the arm's subjects. That of an impossible one is NaN."""
        jobs = [(number, who[k : k + _BLOCK]) for number, who in arm.parts for k in range(0, len(who), _BLOCK)]
        points = self.points_of(arm)
        blocks = self.spans.mapped([(number, points[who]) for number, who in jobs], reduce, self._request.threads)
        subjects = np.concatenate([who for _, who in jobs])
        found = np.hstack(blocks)
        found[:, arm.impossible[subjects]] = np.nan
        return found[:, np.argsort(subjects)]

    def points_of(self, arm: Arm) -> Floats:
        """The parameters and covariates of the arm's subjects, for `model` to solve.

        An impossible subject's solve might overflow, so another's values stand in. The caller discards that result.
        """
        points = self._with_covariates(arm.points, arm.stratum)
        return np.where(arm.impossible[:, None], points[arm.impossible.argmin()], points)

    def impossible(self, points: Floats, stratum: Stratum, subject: Subject) -> Booleans:
        """Who has a negative clearance or volume, at any of the covariates of this subject of the `design`."""
        rows = self.model.rows(self._with_covariates(points, stratum))
        found = are_impossible(self.model.model, rows, self.design, subject, _bolused(subject))
        if found.all():
            where = f" with {stratum.name}" if stratum.name else ""
            raise InputError(
                f"the model's formulas give a negative clearance, volume or bioavailability to every subject on "
                f"{subject.id}{where}. Check the covariates and their units, and keep within the model's range."
            )
        return found

    def _with_covariates(self, points: Floats, stratum: Stratum) -> Floats:
        if not self._lifted:
            return points
        return np.hstack([points, stratum.values[self._lifted].to_numpy(float)])

    def _covariates(self, fitted: Population) -> tuple[dict[str, list[tuple[float, float]]], pd.DataFrame]:
        """The grid, and the patients from whom the rest are drawn. A template's own columns serve by default."""
        request, grid = self._request, parse_grid(self._request.covariates)
        needed = [each.name for each in fitted.model.used_covariates.values()]
        weight = request.weight.lower()
        if any(each.by_weight for each in self.regimens) and weight not in needed:
            needed.append(weight)
            text = f"The model does not use {weight.upper()}, so doses by weight only add to the variability."
            self._notes.append(Note(text, Kind.REGIMEN))
        for name in (name for name in grid if name not in needed):
            known = listing(needed) or "none"
            raise InputError(
                f"nothing depends on the covariate {name}. The model uses {known}.{suggestion(name, needed)}"
            )
        for name in (name for name in fitted.model.categories if any(low < high for low, high in grid.get(name, ()))):
            raise InputError(f"the model tests {name.upper()} for equality, so a band will not do. Give {name}=A,B.")
        written = () if request.template is None or request.covariates_from is not None else request.template.covariates
        drawn = (
            [name for name in needed if name not in (*grid, *written)]
            if self.regimens or request.covariates_from is not None
            else []
        )
        pool = self._patients(fitted, needed) if drawn else pd.DataFrame()
        if request.covariates_from is not None and not drawn:
            text = "`covariates_from` was not read, since no covariate is left to draw from it."
            self._notes.append(Note(text, Kind.SUSPECT_INPUT))
        if missing := [name for name in drawn if name not in pool and self.regimens]:
            what = (
                "a dose by weight"
                if missing[0] == weight and any(each.by_weight for each in self.regimens)
                else "the model"
            )
            raise InputError(
                f"{what} needs {missing[0].upper()}, which has no values. Give `covariates={{'{missing[0]}': VALUE}}`, "
                "or a table with `covariates_from`. `weight` names the column of weights."
            )
        if kept := [name.upper() for name in drawn if name not in pool]:
            text = f"`covariates_from` has no column {listing(kept)}, so every subject has the template's values."
            self._notes.append(Note(text, Kind.SUSPECT_INPUT))
        return grid, pool

    def _patients(self, fitted: Population, names: list[str]) -> pd.DataFrame:
        if self._request.covariates_from is None:
            return fitted.origin.patients(names)
        patients, messages = read_patients(self._request.covariates_from, names)
        self._notes += messages
        return patients

    def _subjects(self) -> tuple[Floats, Floats, Integers | None]:
        """Points and weights; and for draws from the posteriors, whose they are."""
        fitted, request, owners = self.fitted, self._request, None
        self.source = source_of_draws(fitted, request.sampling == "split")
        if not self.is_drawn:
            return (
                fitted.distribution.points[fitted.distribution.weights > 0],
                fitted.distribution.weights[fitted.distribution.weights > 0],
                None,
            )
        if request.sampling == "posterior":
            owners, chosen = np.divmod(
                systematic(fitted.fitted_posteriors().ravel(), request.subjects, self.rng),
                len(fitted.distribution.points),
            )
            points, self.source = fitted.distribution.points[chosen], "the fitted subjects' own posteriors"
        else:
            points, notes = draw(fitted, request.subjects, request.sampling == "split", self.rng)
            self._notes += notes
        return points, np.ones(len(points)), owners if request.covariates_from is None else None

    def _of_template(self, points: Floats, weights: Floats, simulating: bool) -> Iterator[Arm]:
        request = self._request
        assert request.template is not None
        self.design = design = request.template
        options = request.outeq, request.start, request.end
        if simulating:
            self.spans = sampled_spans(self.model, design, *options, intervals=self._intervals)
        else:
            last = [(each, len(each.occasions) - 1) for each in design.subjects]
            self.spans = Spans(self.model, design, last, *options, intervals=self._intervals)
        for number, window in enumerate(self.spans.windows):
            for stratum in self.strata:
                everyone = [(number, np.arange(len(points)))]
                impossible = self.impossible(points, stratum, window.subject)
                yield Arm(window.subject.id, stratum, points, weights, everyone, impossible)

    def _typed(self, points: Floats, weights: Floats) -> list[Arm]:
        """Make the arms, the `design` and the `spans`. Subjects who get the same amounts share a course of doses."""
        request = self._request
        numbers: dict[tuple[TypedRegimen, tuple[float, ...]], int] = {}
        arms = []
        for regimen in self.regimens:
            for stratum in self.strata:
                amounts = self._amounts(regimen, stratum)
                distinct, which = np.unique(amounts, axis=0, return_inverse=True)
                parts = []
                for k, own in enumerate(distinct.tolist()):
                    number = numbers.setdefault((regimen, tuple(own)), len(numbers))
                    parts.append((number, np.flatnonzero(which.ravel() == k)))
                require_at_most("different courses of doses", len(numbers), "Round doses by weight, as by 'round 50'.")
                daily = amounts[:, -1] * DAY / regimen.phases[-1].length
                total = regimen.total(amounts.mean(axis=0), request.end)
                arms.append(Arm(regimen.name, stratum, points, weights, parts, np.empty(0, bool), daily, total))

        self.design = Data((), source="the regimens")
        self.spans = Spans(self.model, self.design, [], request.outeq, None, None, intervals=self._intervals)
        subjects = tuple(self._added_course(regimen, np.array(amounts)) for regimen, amounts in numbers)
        self.design = replace(self.design, subjects=subjects)
        return list(self._with_the_impossible_marked(arms))

    def _with_the_impossible_marked(self, arms: list[Arm]) -> Iterator[Arm]:
        """Typed regimens that have boluses of the same inputs share the answer for a stratum."""
        known: dict[tuple[str, frozenset[int]], Booleans] = {}
        for arm in arms:
            course = self.design.subjects[arm.parts[0][0]]
            key = (arm.stratum.name, _bolused(course))
            if key not in known:
                known[key] = self.impossible(arm.points, arm.stratum, course)
            yield replace(arm, impossible=known[key])

    def _amounts(self, regimen: TypedRegimen, stratum: Stratum) -> Floats:
        """A row for each subject, and a column for each phase."""
        sizes = np.ones(len(stratum.values))
        if regimen.by_weight:
            sizes = stratum.values[self._request.weight.lower()].to_numpy()
            require_between(f"the least {self._request.weight.upper()}", float(sizes.min()), 0)
        return np.column_stack([phase.amounts(sizes) for phase in regimen.phases])

    def _added_course(self, regimen: TypedRegimen, amounts: Floats) -> Subject:
        """Add the span of one course of doses, and give the course as a subject with samples."""
        output = self.fitted.output(self._request.outeq)
        assay = self._assays.get(output)
        doses, start, end = regimen.course(amounts, self._request.start, self._request.end)
        times = np.linspace(start, end, _SAMPLES + 1)[1:].round(10).tolist()
        samples = tuple(Observation(time, 1.0, output, assay=assay) for time in times)
        subject = Subject(regimen.name, (Occasion(tuple(doses), samples),))
        self.spans.add(subject, 0, start, end, measured=False)
        return subject

    @cached_property
    def _assays(self) -> Mapping[int, Assay | None]:
        return usual_assays(self.fitted.data, self.fitted.model)

    def _as_they_were_dosed(self) -> None:
        """An arm for each fitted subject, on the doses of its last sampled occasion."""
        fitted, request = self.fitted, self._request
        self.design, self.is_drawn, self.source = fitted.data, False, "the fitted subjects' own posteriors"
        self.strata = [Stratum({}, pd.DataFrame())]
        self.spans = sampled_spans(self.model, fitted.data, request.outeq, request.start, request.end, measured=True)
        posterior = dict(zip((each.id for each in fitted.data.subjects), fitted.fitted_posteriors(), strict=True))
        self.arms = []
        for id, number in {window.subject.id: k for k, window in enumerate(self.spans.windows)}.items():
            kept = posterior[id] > 1e-10
            points = fitted.distribution.points[kept]
            everyone = [(number, np.arange(len(points)))]
            impossible = np.zeros(len(points), bool)
            self.arms.append(Arm(id, self.strata[0], points, posterior[id][kept], everyone, impossible))
        self._notes += self.spans.notes()


def _bolused(subject: Subject) -> frozenset[int]:
    return frozenset(dose.input for dose in subject.doses if not dose.duration)


def _impossible_notes(arms: list[Arm]) -> list[str]:
    shares = {arm.name: np.average(arm.impossible, weights=arm.weights) for arm in arms if arm.impossible.any()}
    if not shares:
        return []
    where = listing(f"{100 * share:.3g}% on {name}" for name, share in shares.items())
    text = (
        f"The model's formulas give some subjects a negative clearance, volume or bioavailability: {where}. They have "
        "no levels, never attain a target, and count as harmed. Keep the covariates within the model's range."
    )
    return [Note(text, Kind.EXTRAPOLATION)]
