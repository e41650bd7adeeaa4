"""Finds the levels and doses that look ten times off.

A nonparametric fit can give a mistyped subject a support point of its own, and then shows no misfit. So a subject is
set against the points of the other subjects: how much likelier would its levels be, were one row put right? Levels are
compared on the log scale, with enough blur for a subject to lie between the points.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.fitters.numerics.mixture import Mixture, log_sum_exp
from npsa.inputs.odd_doses import OddDose, odd_doses
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood
from npsa.likelihood.predictions import subject_predictions
from npsa.results.missed_levels import undosed_level_warnings
from npsa.results.statistics import weighted_covariance, weighted_mean
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import listing, located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Data, Dose, Subject

_SHIFT = 0.3  # the SD, on the log scale, of a shift that all of a subject's levels share
_SCATTER = 0.2  # the smallest SD of one level, on the log scale
# A subject lies between the support points, so shares of the spread between their predictions are added to its SDs.
_BLUR = 0.6  # the share that moves a whole curve
_BLUR_ALONE = 0.25  # the share that moves each level by itself
_EVIDENCE = 7.0  # a correction that gains this much log-likelihood names its row
_REFUTED = -3.0  # and one that loses this much is ruled out
_FACTORS = (0.1, 10.0, 0.001, 1000.0)
_CLOSE = np.log(1.5)
_MOST_TRIED, _MOST_NAMED = 100, 8


@dataclass(frozen=True)
class ReferencePoints:
    """The points as a solver takes them, and for each subject their weights, predictions and `floors`.

    The `explained` subjects are unusual at most: no single level of theirs is out of line with their others.
    """

    rows: Floats
    weights: Floats
    predictions: Mapping[int, Floats]
    floors: Sequence[Floats]
    explained: Collection[int] = ()


def screen_run(
    accuracy: Accuracy, likelihood: PKLikelihood, mixture: Mixture, predictions: Mapping[int, Floats], fitted: bool
) -> list[str]:
    """Warnings of a run's mistyped rows. `predictions` has an array of points x samples for each subject.

    If the mixture was `fitted` to these subjects, each is judged only by the points that other subjects support.
    """
    edges = np.cumsum(likelihood.system.samples)[:-1]
    posterior = mixture.posterior
    own = np.concatenate([weighted_mean(predictions[k], weights) for k, weights in enumerate(posterior)])
    observed = np.where(likelihood.samples["censoring"] == 0, likelihood.samples["value"], np.nan)
    data = likelihood.system.data
    noise = likelihood.residual_error(mixture.beta).sd_at_zero()
    floor = floors(data, noise, data)
    misses = log_misses(observed, own, floor)
    others = (posterior.sum(axis=0) - posterior).clip(0)
    weights = np.where(others > 0.01, others, 0) if fitted else np.broadcast_to(mixture.weights, posterior.shape)
    explained = explained_subjects(np.split(misses, edges), len(likelihood.theta))
    rows = likelihood.rows(mixture.points, mixture.beta)
    reference = ReferencePoints(rows, weights, predictions, np.split(floor, edges), explained)
    return [*undosed_level_warnings(data, observed, own, noise), *suspect_rows(accuracy, reference, misses)]


def explained_subjects(misses_by_subject: Sequence[Floats], parameter_count: int) -> set[int]:
    """The numbers of the subjects whose own curves pass close to more levels than their parameters could bend to."""
    return {
        number
        for number, misses in enumerate(misses_by_subject)
        if np.isfinite(misses).sum() > parameter_count + 1 and np.nanmax(misses) < _CLOSE
    }


def suspect_rows(
    accuracy: Accuracy, population: ReferencePoints, misses: Floats, fitted: Data | None = None
) -> list[str]:
    """`misses` are the `log_misses` of a run's levels from its subjects' own curves. `fitted` has doses to compare."""
    data = accuracy.system.data
    misses = misses[np.isfinite(misses)]
    scatter = float(np.quantile(misses, 0.8)) / 1.28 if len(misses) >= 10 else 0.0  # an SD robust to typing errors
    subjects = {
        number: levels
        for number, subject in enumerate(data.subjects)
        if (levels := _Levels.of(subject, number, population, max(_SCATTER, 1.5 * scatter)))
    }
    doses = list(_judged_doses(accuracy, population, subjects, list(odd_doses(data, fitted))))
    notes: list[Note] = []
    named: list[str] = []  # the subject of each note
    for number in range(len(data.subjects)):
        singly = number not in population.explained
        gain, on_levels = subjects[number].slips(data, singly) if number in subjects else (0.0, [])
        own = [(evidence, odd) for evidence, odd in doses if odd.subject == number]
        best, likeliest = max(own, key=lambda pair: pair[0], default=(0.0, None))
        for evidence, odd in own:
            if odd is likeliest and evidence > _EVIDENCE and evidence > gain - 3:
                notes.append(odd.note(data, f", and the levels suit {odd.dose.amount * odd.correction:g}"))
            elif odd.clearly_odd and evidence > _REFUTED:
                notes.append(odd.note(data))
        if gain > best + 3:
            notes += on_levels
        named += [data.subjects[number].id] * (len(notes) - len(named))
    if len(notes) > _MOST_NAMED:
        subjects_left = listing(dict.fromkeys(named[_MOST_NAMED:]), 40)
        text = f"{len(notes) - _MOST_NAMED} more row(s) look mistyped, of subject {subjects_left}."
        notes[_MOST_NAMED:] = [Note(text, Kind.SUSPECT_ROW)]
    return list(notes)


def floors(data: Data, noise: Floats, fitted: Data) -> Floats:
    """What is added to each row's level before its logarithm is taken, so that levels near 0 are all alike.

    `noise` is the SD that each row would have at a level of 0.
    """
    levels: dict[int, list[float]] = {}
    for sample in (sample for subject in fitted.subjects for sample in subject.observations if sample.value):
        levels.setdefault(sample.output, []).append(abs(sample.value or 0))
    least = {output: 0.02 * np.median(values) for output, values in levels.items()}
    rows = [least.get(sample.output, 1e-100) for subject in data.subjects for sample in subject.observations]
    return np.maximum(3 * np.nan_to_num(noise), rows)


def log_misses(observed: Floats, predicted: Floats, floor: Floats) -> Floats:
    return np.abs(_logged(observed, floor) - _logged(predicted, floor))


def _logged(levels: Floats, floor: Floats) -> Floats:
    return np.log(levels.clip(0) + floor)


@dataclass(frozen=True)
class _Levels:
    """One subject's measured levels, among the points that count."""

    subject: Subject
    points: Booleans
    samples: Booleans
    observed: Floats
    floor: Floats
    predicted: Floats
    log_weights: Floats
    precision: Floats

    @classmethod
    def of(cls, subject: Subject, number: int, population: ReferencePoints, scatter: float) -> "_Levels | None":
        observed = np.array([np.nan if s.censoring or s.value is None else s.value for s in subject.observations])
        weights = population.weights[number]
        predicted = population.predictions[number]
        samples = observed > 0
        points = (weights > 0) & np.isfinite(predicted).all(axis=1)
        if not (points.any() and samples.any()):
            return None
        weights = weights[points] / weights[points].sum()
        predicted = predicted[points][:, samples]
        floor = population.floors[number][samples]
        spread = weighted_covariance(_logged(predicted, floor), weights)
        alone = np.diag(scatter**2 + _BLUR_ALONE**2 * np.diag(spread))
        precision = np.linalg.inv(_SHIFT**2 + _BLUR**2 * spread + alone).astype(float)
        return cls(subject, points, samples, observed[samples], floor, predicted, np.log(weights), precision)

    def by_point(self, observed: Floats, predicted: Floats) -> Floats:
        """Log weight plus log-likelihood. `observed` may have a row for each of several readings."""
        misses = _logged(observed, self.floor)[..., None, :] - _logged(predicted, self.floor)
        squares = (misses @ self.precision * misses).sum(axis=-1)
        return self.log_weights - 0.5 * np.nan_to_num(squares, nan=1e100)

    def gain_from(self, predictions: Floats) -> float:
        """The log-likelihood gained by other predictions, such as those with a dose put right."""
        other = self.by_point(self.observed, predictions[self.points][:, self.samples])
        return float(log_sum_exp(other, 0) - log_sum_exp(self.by_point(self.observed, self.predicted), 0))

    def slips(self, data: Data, singly: bool) -> tuple[float, list[Note]]:
        """Put right one level at a time, or all of an output's at once, while that gains much. Gives the whole gain."""
        rows = [sample for sample, used in zip(self.subject.observations, self.samples, strict=True) if used]
        outputs = np.array([sample.output for sample in rows])
        observed = self.observed
        total = 0.0
        notes = list[Note]()
        while len(notes) < 3:
            present = self.by_point(observed, self.predicted)
            misses = _logged(observed, self.floor) - _logged(self.predicted[present.argmax()], self.floor)
            far = np.abs(self.precision @ misses) / np.sqrt(np.diag(self.precision))
            # Only the worst few can be it, which keeps a subject with hundreds of samples cheap.
            groups = [np.arange(len(rows)) == k for k in np.argsort(-far)[: 6 if singly else 0]]
            groups += [outputs == output for output in set(outputs.tolist())]
            readings = np.array([np.where(group, factor, 1) * observed for group in groups for factor in _FACTORS])
            scores = self.by_point(readings, self.predicted)
            gains = log_sum_exp(scores, 1) - log_sum_exp(present, 0)
            # Levels under the floor are all alike, so sinking them there is no evidence. The Jacobian takes that back.
            slopes = readings / (readings + self.floor) * (observed + self.floor) / observed
            gains += np.log(slopes).clip(max=0).sum(axis=1)
            # A subject who is merely unlike the others gains from any change. A slip's levels all come nearer.
            expected = self.predicted[scores.argmax(axis=1)]
            further = log_misses(readings, expected, self.floor) - log_misses(observed, expected, self.floor)
            gains[(further > 0.5).any(axis=1)] = -np.inf
            best = int(gains.argmax())
            if gains[best] < _EVIDENCE:
                break
            changed = np.flatnonzero(readings[best] != observed)
            first = rows[changed[0]]
            about = expected[best, changed[0]]
            text = f"OUT of {first.value:g} looks mistyped: the other data lead one to expect about {about:.3g}."
            if len(changed) > 1:
                text += f" So do this output's other levels (line {listing(rows[k].line for k in changed[1:])})."
            text += " Check its decimal point, its unit and the doses before it."
            notes.append(Note(located(text, data.source, first.line, self.subject.id), Kind.SUSPECT_ROW))
            observed = readings[best]
            total = total + float(gains[best])
        return total, notes


def _judged_doses(
    accuracy: Accuracy, population: ReferencePoints, subjects: Mapping[int, _Levels], odd: list[OddDose]
) -> Iterator[tuple[float, OddDose]]:
    """What each odd dose's correction would gain; 0 where that cannot be told."""
    data = accuracy.system.data
    odd = sorted(odd, key=lambda each: (not each.clearly_odd, -abs(np.log(each.usual / each.dose.amount))))
    tried = [each for each in odd if each.subject in subjects][:_MOST_TRIED]
    yield from ((0.0, each) for each in odd if each.clearly_odd and each not in tried)
    if tried:
        corrected = tuple(_corrected(data.subjects[each.subject], each) for each in tried)
        solver = Accuracy(replace(data, subjects=corrected), accuracy.system.model, accuracy.solver).for_search()
        for number, each in enumerate(tried):
            predictions = subject_predictions(solver, number, population.rows, strict=False)
            yield subjects[each.subject].gain_from(predictions), each


def _corrected(subject: Subject, odd: OddDose) -> Subject:
    def right(dose: Dose) -> Dose:
        continues = odd.dose.steady_state and dose.line is None and dose.amount == odd.dose.amount
        return replace(dose, amount=dose.amount * odd.correction) if dose is odd.dose or continues else dose

    occasions = (replace(occasion, doses=tuple(map(right, occasion.doses))) for occasion in subject.occasions)
    return replace(subject, occasions=tuple(occasions))
