"""Small matrices of expressions. An entry that is always zero costs nothing in the generated code."""

from collections.abc import Sequence

from pkmodels.expressions import ZERO, Expr, total

Matrix = list[list[Expr]]


def times(matrix: Matrix, vector: Sequence[Expr]) -> list[Expr]:
    return [total(a * b for a, b in zip(row, vector, strict=True)) for row in matrix]


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def product(left: Matrix, right: Matrix, plus: Matrix) -> Matrix:
    columns = transposed(right)
    return [
        [
            sum((a * b for a, b in zip(row, column, strict=True)), start)
            for start, column in zip(more, columns, strict=True)
        ]
        for row, more in zip(left, plus, strict=True)
    ]


def reached(matrix: Matrix) -> list[set[int]]:
    """For each row, the columns that affect it, directly or through other rows."""
    found = [{j for j, entry in enumerate(row) if entry is not ZERO} for row in matrix]
    for k in range(len(found)):
        for row in found:
            if k in row:
                row |= found[k]
    return found


class Shifted:
    """The LU factors of `shift` times the identity, minus `matrix`.

    The pivots are on the diagonal, in the order that fills in least. No search for a large one is needed, because a
    compartment loses at least what it gives to the others, which keeps the diagonal dominant.
    """

    def __init__(self, shift: Expr, matrix: Matrix) -> None:
        a = [[(shift if i == j else ZERO) - entry for j, entry in enumerate(row)] for i, row in enumerate(matrix)]
        left, self._order = list(range(len(a))), list[int]()
        while left:
            k = min(left, key=lambda k: sum(a[k][j] is not ZERO for j in left) * sum(a[i][k] is not ZERO for i in left))
            left.remove(k)
            self._order.append(k)
            for i in left:
                a[i][k] *= 1 / a[k][k]
                for j in left:
                    a[i][j] -= a[i][k] * a[k][j]
        self._factors, self.pivots = a, [a[k][k] for k in range(len(a))]

    def solve(self, right: Sequence[Expr]) -> list[Expr]:
        x, a, order = list(right), self._factors, self._order
        for place, k in enumerate(order):
            for i in order[place + 1 :]:
                x[i] -= a[i][k] * x[k]
        for place, k in reversed(list(enumerate(order))):
            x[k] *= 1 / a[k][k]
            for i in order[:place]:
                x[i] -= a[i][k] * x[k]
        return x
