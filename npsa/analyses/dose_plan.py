"""A patient's future doses: when they fall, what they lead to, and the best amounts."""

from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np
from scipy.optimize import least_squares

from npsa.analyses.curves import Window, curves
from npsa.inputs.options import require_between, require_count
from npsa.populations.fitted import Fitted
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.notes import Kind, noted
from pkmodels.regimen import dose_times, tidy
from pkmodels.subjects import Data, Dose, Subject

_STEP = 1e-3  # of a dose, for its slopes


@dataclass(frozen=True)
class DosePlan:
    """One patient's data, and when and how future doses are given. `npsa.dose` explains the fields."""

    data: Data
    start: float
    interval: float
    doses: int
    measure: str
    after: float | None
    duration: float
    input: int
    outeq: int

    def __post_init__(self) -> None:
        if len(self.data.subjects) != 1:
            ids = listing(subject.id for subject in self.data.subjects)
            raise InputError(located(f"has the subjects {ids}. Give one patient.", self.data.source))
        if self.measure not in ("concentration", "auc") or (self.measure == "auc" and self.after is not None):
            raise InputError("measure must be 'concentration' or 'auc', and after goes with the first only.")
        for name in ("doses", "input", "outeq"):
            require_count(name, getattr(self, name))
            require_between(name, getattr(self, name), 0, 101)
        require_between("interval", self.interval, 1e-4, 1e6)
        require_between("after", self.interval if self.after is None else self.after, 1e-4, 1e6)
        if not 0 <= self.duration <= self.interval:
            raise InputError(f"duration is {self.duration:g}, but must be from 0 to the interval.")
        past = self.data.subjects[0].occasions[-1]
        given = [dose_times(each)[-1] for each in past.doses if each.amount > 0 and each.input == self.input - 1]
        latest = max([past.start, *given, *(sample.time for sample in past.observations if sample.value is not None)])
        if not latest <= self.start < 1e9 or self.start in given:
            problem = f"start is {self.start:g}, but the history runs to {latest:g}. Future doses must come after it."
            raise InputError(located(problem, self.data.source, subject=self.data.subjects[0].id))

    @property
    def times(self) -> list[float]:
        return [tidy(self.start + k * self.interval) for k in range(self.doses)]

    @property
    def ends(self) -> list[float]:
        return [tidy(time + (self.after or self.interval)) for time in self.times]

    @property
    def horizon(self) -> float:
        """The last time that the advice speaks of."""
        return max(self.ends[-1], self.times[-1] + self.interval)

    def patient(self, amounts: Floats) -> Subject:
        subject = self.data.subjects[0]
        *earlier, last = subject.occasions
        future = [
            Dose(t, float(amount), self.input - 1, self.duration) for t, amount in zip(self.times, amounts, strict=True)
        ]
        return replace(subject, occasions=(*earlier, replace(last, doses=(*last.doses, *future))))

    def outcomes(self, fitted: Fitted, candidates: Floats, points: Floats) -> Floats:
        """The measure by candidate (a row of amounts), dose and point."""
        given, block = self.patient(np.ones(self.doses)), len(self.data.subjects[0].occasions) - 1
        key, intervals = ("auc", 200) if self.measure == "auc" else ("last", 2)
        parts = [Window.of(given, block, *span, intervals) for span in zip(self.times, self.ends, strict=True)]
        times = np.unique(np.concatenate([part.times for part in parts]))
        windows = [replace(parts[0], subject=self.patient(amounts), times=times) for amounts in candidates]
        return np.array(
            [
                [part.exposure(profiles[:, np.searchsorted(times, part.times)])[key] for part in parts]
                for profiles in curves(fitted, self.data, windows, self.outeq - 1, repeat(points))
            ]
        )


@dataclass(frozen=True)
class Goal:
    target: float
    same_dose: bool
    min_dose: float
    max_dose: float
    bias_weight: float

    def __post_init__(self) -> None:
        require_between("target", self.target, 0)
        if not (0 <= self.min_dose < self.max_dose and 0 <= self.bias_weight <= 1):
            raise InputError("min_dose must be 0 or more and below max_dose, and bias_weight from 0 to 1.")


def best_amounts(
    fitted: Fitted, plan: DosePlan, goal: Goal, points: Floats, weights: Floats
) -> tuple[Floats, list[str]]:
    """The amounts and their warnings. They are found by bounded least squares, in units of a typical fitted dose."""
    given = [dose for subject in fitted.data.subjects for dose in subject.doses if dose.input == plan.input - 1]
    studied = [dose.amount for dose in given if dose.amount and (dose.duration > 0) == (plan.duration > 0)]
    route = f"{'infusion' if plan.duration else 'bolus'} of input {plan.input}"
    typical, largest = float(np.median(studied or [1])), max(studied, default=np.inf)

    def misses(candidates: Floats) -> Floats:
        amounts = typical * np.broadcast_to(candidates, (len(candidates), plan.doses))
        outcomes = plan.outcomes(fitted, amounts, points)[:, -1 if goal.same_dose else 0 :]
        means = (outcomes @ weights)[:, :, None]
        parts = [means - goal.target, np.sqrt((1 - goal.bias_weight) * weights) * (outcomes - means)]
        return np.concatenate(parts, axis=2).reshape(len(candidates), -1) / goal.target

    def slopes(amounts: Floats) -> Floats:
        steps = np.diag(_STEP * np.maximum(amounts, 0.01))
        here, near, far = np.split(misses(amounts + np.vstack([0 * amounts, steps, 2 * steps])), [1, 1 + len(amounts)])
        return (2 * (near - here) - 0.5 * (far - here)).T / np.diag(steps)  # one-sided, since no dose is negative

    limits = goal.min_dose / typical, goal.max_dose / typical
    first = np.full(1 if goal.same_dose else plan.doses, np.clip(1, *limits))
    if not np.abs(slopes(first)).max(axis=0).all():
        raise InputError(f"a dose of input {plan.input} has no effect on output {plan.outeq} in time. Check --after.")
    tolerances = {"xtol": 1e-8, "ftol": 1e-12, "gtol": 1e-14}
    best = least_squares(lambda x: misses(x[None])[0], first, slopes, limits, "dogbox", max_nfev=60, **tolerances)
    amounts = np.broadcast_to(typical * best.x, plan.doses)
    doubts, beyond = [], []
    if not best.success:
        doubts.append("The search did not settle, so the target may be out of reach. Do not rely on these doses.")
    if best.active_mask.any():
        doubts.append("A dose is at its lower or upper limit, which holds it back from the target.")
    if amounts.max() > largest:
        beyond.append(f"A dose is above the largest {route} in the fitted data, {largest:g}.")
    if not studied:
        beyond.append(f"The fitted data have no {route}. Check --duration and --input.")
    return amounts, noted(Kind.ADVICE, doubts) + noted(Kind.EXTRAPOLATION, beyond)
