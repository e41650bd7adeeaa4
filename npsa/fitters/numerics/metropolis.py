"""NPSA's Metropolis step, compiled: it accepts or rejects a change of one column, one weight, or the whole matrix.

A row's entries differ by thousands of log units, and one often holds nearly all of its sum. So sums are
kept as logarithms, and are added up afresh whenever taking a term away would cancel.
"""

import math

import numpy as np

from npsa.fitters.numerics.annealing import accepts, propose
from pkmodels.arrays import Floats, Integers
from pkmodels.native.jit import Entry, Pointer, Record, Struct, compiled, floats, integers, records

# This stands for the log of zero, because the difference of two minus infinities would be NaN.
_IMPOSSIBLE = -1e100
_NEGLIGIBLE = -40.0  # a term this many log units below a sum does not change it
_MOST_CANCELLED = 7.0  # how far a sum may fall, in log units, before it is added up afresh

# For each subject, `sums` is its log-likelihood, and `peaks` the highest value since it was last added up afresh.
_CHAIN = Struct(
    "subjects points size length",
    "phi best steps accepted log_matrix log_weights sums peaks lowest trial_sums",
    floats="value best_value temperature",
)
_chain_at = records(_CHAIN.dtype)


class Chain:
    """The state `phi` is the points' coordinates, then the weights, then beta; `steps` has a step size for each.

    `value` is its log-likelihood, and `temperature` is in the same units.
    """

    def __init__(
        self,
        phi: Floats,
        best: Floats,
        best_value: float,
        steps: Floats,
        log_matrix: Floats,
        size: int,
        temperature: float,
    ) -> None:
        subjects, points = log_matrix.shape
        self.phi, self.best, self.accepted = phi.copy(), best.copy(), np.zeros(len(phi))
        self.lowest = np.full(subjects, np.inf)  # that each subject's log-likelihood has been
        self._record = _CHAIN.new(
            subjects=subjects,
            points=points,
            size=size,
            length=len(phi),
            phi=self.phi,
            best=self.best,
            steps=steps,
            accepted=self.accepted,
            log_matrix=np.zeros_like(log_matrix),
            log_weights=np.zeros(points),
            **{name: np.zeros(subjects) for name in ("sums", "peaks", "trial_sums")},
            lowest=self.lowest,
            value=-np.inf,
            best_value=best_value,
            temperature=temperature,
        )
        self._address = self._record.address
        _try_matrix(self._address, log_matrix, -1, 0.0, 0.0)

    @staticmethod
    def compile() -> None:
        for entry in (_try_matrix, _try_columns, _move_weights):
            entry.compile()

    @property
    def values(self) -> tuple[float, float]:
        """The log-likelihood now, and the best so far."""
        return self._record["value"], self._record["best_value"]

    def try_columns(self, log_matrix: Floats, elements: Integers, proposed: Floats, uniforms: Floats) -> None:
        """Accept or reject a move of each point in turn.

        The move of point k puts `proposed[k]` at `elements[k]` of phi, and has column k of `log_matrix`.
        """
        _try_columns(self._address, log_matrix, elements, proposed, uniforms)

    def try_matrix(self, log_matrix: Floats, element: int, proposed: float, uniform: float) -> None:
        _try_matrix(self._address, log_matrix, element, proposed, uniform)

    def move_weights(self, points: Integers, uniforms: Floats) -> None:
        """Try a change of each point's weight in turn, at the expense of the last. Each takes three uniforms."""
        _move_weights(self._address, len(points), points, uniforms)


@compiled
def _row_sum(chain: Record, row: Pointer, without: int, and_without: int) -> float:
    log_weights, top, total = floats(chain.log_weights, 0), 4 * _IMPOSSIBLE, 0.0
    for k in range(chain.points):
        if k != without and k != and_without:
            top = max(top, max(row[k], _IMPOSSIBLE) + log_weights[k])
    for k in range(chain.points):
        below = max(row[k], _IMPOSSIBLE) + log_weights[k] - top
        if below > _NEGLIGIBLE and k != without and k != and_without:
            total += math.exp(below)
    return top + math.log(total) if total else top


@compiled
def _log_add(a: float, b: float) -> float:
    apart = -abs(a - b)
    return max(a, b) + (math.log1p(math.exp(apart)) if apart > _NEGLIGIBLE else 0.0)


@compiled
def _log_weight(weight: float) -> float:
    return math.log(weight) if weight > 0 else _IMPOSSIBLE


@compiled
def _sum_with(chain: Record, subject: int, first: int, second: int, new: float) -> float:
    """The subject's log sum with the terms of two points (or one, given twice) replaced by `new`."""
    row, log_weights = floats(chain.log_matrix, subject * chain.points), floats(chain.log_weights, 0)
    total, old = floats(chain.sums, 0)[subject], row[first] + log_weights[first]
    if second != first:
        old = _log_add(old, row[second] + log_weights[second])
    if old - total < _NEGLIGIBLE:
        return _log_add(total, new)
    left = -math.expm1(old - total)
    if left > 0 and total + math.log(left) > floats(chain.peaks, 0)[subject] - _MOST_CANCELLED:
        return _log_add(total + math.log(left), new)
    return _log_add(_row_sum(chain, row, first, second), new)


@compiled
def _accepted(chain: Record, element: int, proposed: float, uniform: float) -> bool:
    """Apply Metropolis' rule to the trial sums, and if they pass adopt them with the proposed element."""
    sums, peaks, trial = floats(chain.sums, 0), floats(chain.peaks, 0), floats(chain.trial_sums, 0)
    gain = value = 0.0
    for subject in range(chain.subjects):
        gain += trial[subject] - sums[subject]
        value += trial[subject]
    if element >= 0:
        if not accepts(gain, chain.temperature, uniform):
            return False
        floats(chain.phi, 0)[element] = proposed
        floats(chain.accepted, 0)[element] += 1
    for subject in range(chain.subjects):
        sums[subject], peaks[subject] = trial[subject], max(peaks[subject], trial[subject])
        floats(chain.lowest, 0)[subject] = min(floats(chain.lowest, 0)[subject], trial[subject])
    chain.value = value
    return True


@compiled
def _note_best(chain: Record) -> None:
    if chain.value > chain.best_value:
        chain.best_value = chain.value
        for element in range(chain.length):
            floats(chain.best, 0)[element] = floats(chain.phi, 0)[element]


@compiled
def _recompute_sums(chain: Record) -> None:
    for subject in range(chain.subjects):
        total = _row_sum(chain, floats(chain.log_matrix, subject * chain.points), -1, -1)
        floats(chain.sums, 0)[subject] = floats(chain.peaks, 0)[subject] = total


@Entry
def _try_matrix(address: int, matrix: int, element: int, proposed: float, uniform: float) -> int:
    """Accept or reject a move that changes the whole matrix. If `element` is -1, the matrix is simply adopted."""
    chain = _chain_at(address, 0)
    for k in range(chain.points):
        floats(chain.log_weights, 0)[k] = _log_weight(floats(chain.phi, chain.points * chain.size)[k])
    for subject in range(chain.subjects):
        floats(chain.trial_sums, 0)[subject] = _row_sum(chain, floats(matrix, subject * chain.points), -1, -1)
    if _accepted(chain, element, proposed, uniform):
        for entry in range(chain.subjects * chain.points):
            floats(chain.log_matrix, 0)[entry] = max(floats(matrix, 0)[entry], _IMPOSSIBLE)
        _recompute_sums(chain)
        _note_best(chain)
    return 0


@Entry
def _try_columns(address: int, matrix: int, elements: int, proposed: int, uniforms: int) -> int:
    chain = _chain_at(address, 0)
    _recompute_sums(chain)
    for k in range(chain.points):
        column, log_weight = floats(matrix, k), floats(chain.log_weights, 0)[k]
        for subject in range(chain.subjects):
            new = max(column[subject * chain.points], _IMPOSSIBLE) + log_weight
            floats(chain.trial_sums, 0)[subject] = _sum_with(chain, subject, k, k, new)
        if _accepted(chain, integers(elements, 0)[k], floats(proposed, 0)[k], floats(uniforms, 0)[k]):
            for subject in range(chain.subjects):
                floats(chain.log_matrix, k)[subject * chain.points] = max(column[subject * chain.points], _IMPOSSIBLE)
            _note_best(chain)
    return 0


@Entry
def _move_weights(address: int, count: int, points: int, uniforms: int) -> int:
    chain = _chain_at(address, 0)
    first, last = chain.points * chain.size, chain.points - 1
    weights, log_weights = floats(chain.phi, first), floats(chain.log_weights, 0)
    for move in range(count):
        k, uniform = integers(points, 0)[move], floats(uniforms, 3 * move)
        weight = propose(weights[k], floats(chain.steps, first)[k], 0.0, 1.0, uniform[0], uniform[1])
        rest = weights[last] + (weights[k] - weight)
        if rest < 0:
            continue
        log_weight, log_rest = _log_weight(weight), _log_weight(rest)
        for subject in range(chain.subjects):
            row = floats(chain.log_matrix, subject * chain.points)
            new = _log_add(row[k] + log_weight, row[last] + log_rest)
            floats(chain.trial_sums, 0)[subject] = _sum_with(chain, subject, k, last, new)
        if _accepted(chain, first + k, weight, uniform[2]):
            weights[last], log_weights[k], log_weights[last] = rest, log_weight, log_rest
            _note_best(chain)
    return 0
