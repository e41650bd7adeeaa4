"""The stepper for linear equations with constant coefficients: one matrix exponential from an event to the next.

It is scaling and squaring with a fixed number of squarings, so that all lanes do the same work. That suffices for any
stiffness, because the approximation that is squared is L-stable: a mode that is too fast for it is also gone by the
end. It needs no eigenvalues, so rate constants may be equal or 0. Its error is about 1e-12 of the amounts.
"""

import math
from collections.abc import Sequence

import numpy as np

from pkmodels.expressions import ONE, ZERO, Expr, where
from pkmodels.model import TIME
from pkmodels.solvers.matrices import Matrix, Shifted, product, reached, times, transposed
from pkmodels.solvers.state import CONTROL

_SQUARINGS, _DEGREE = 9, 4
# This is Nørsett's restricted Padé approximation: a polynomial in Z = z / (1 - _GAMMA z), so it needs one
# factorisation. It vanishes at minus infinity if 1 / _GAMMA is a root of the Laguerre polynomial of its degree.
_GAMMA = round(1 / float(np.polynomial.laguerre.lagroots([0] * _DEGREE + [1])[2]), 12)
_COEFFICIENTS = [
    sum(math.comb(k - 1, j - 1) * (-_GAMMA) ** (k - j) / math.factorial(j) for j in range(1, k + 1))
    for k in range(1, _DEGREE + 1)
]
_MOST_GROWTH = 10.0  # the logarithm of the factor by which an amount may grow in one step
_FASTEST_EXCHANGE = 1e7  # turnovers in one step, beyond which rounding hides a slow loss
_MOST_PRODUCTS = 300  # in one squaring. A larger model is quicker to compile, and to solve, step by step.


def is_affordable(form: Matrix) -> bool:
    rows = reached([*form, [ZERO] * len(form[0])])
    return sum(len(rows[k]) for row in rows for k in row) <= _MOST_PRODUCTS


def exact_step(change: Matrix, safe: Expr, amounts: Sequence[Expr]) -> dict[Expr, Expr]:
    """The assignments that take the lanes marked `exact` to their targets, given the results of `propagator`.

    A lane for which that might be inaccurate stays where it is and loses its mark, and so goes on step by step.
    """
    marked = CONTROL["exact"]
    moves = (marked > 0) & safe
    return {
        TIME: where(moves, CONTROL["target"], TIME),
        marked: moves,
        CONTROL["fresh"]: where(marked, ~safe, CONTROL["fresh"]),
        **{x: where(moves, x + more, x) for x, more in zip(amounts, times(change, [*amounts, ONE]), strict=True)},
    }


def propagator(form: Matrix, elapsed: Expr) -> tuple[Matrix, Expr]:
    """The change of the amounts over `elapsed`, and whether that is accurate. Both matrices are as `linear_form`'s."""
    matrix = [*form, [ZERO] * len(form[0])]  # the constant terms multiply one more amount, which stays at 1
    size, shift = len(matrix), 2**_SQUARINGS / _GAMMA / elapsed
    system = Shifted(shift, matrix)
    # This is _GAMMA Z. Its diagonal and its other entries are each computed in the way that does not cancel.
    z = transposed([system.solve([shift if i == j else ZERO for i in range(size)]) for j in range(size)])
    for k, column in enumerate(transposed(matrix)):
        z[k][k] = system.solve(column)[k]

    def scaled(factor: float, given: Matrix) -> Matrix:
        return [[factor * entry for entry in row] for row in given]

    # The identity is left out of `change`, since adding it would round the slow modes away.
    change = scaled(_COEFFICIENTS[-1] / _GAMMA**_DEGREE, z)
    for power in range(_DEGREE - 1, 0, -1):
        change = product(z, change, scaled(_COEFFICIENTS[power - 1] / _GAMMA**power, z))
    for _ in range(_SQUARINGS):
        change = product(change, change, scaled(2, change))

    safe = ONE
    for pivot in system.pivots:
        safe &= pivot >= shift - _MOST_GROWTH / elapsed
    affecting = reached(matrix)
    for i, j in ((i, j) for i, row in enumerate(affecting) for j in row if i != j and i in affecting[j]):
        # Compartments that only exchange drug cannot oscillate, whereas those with negative feedback can.
        safe &= (matrix[i][j] >= 0) & (matrix[i][i] * elapsed >= -_FASTEST_EXCHANGE)
    return change[:-1], safe
