"""Compiled algebra on small square matrices, where a library call would cost more than the work."""

import math

from pkmodels.native.jit import Pointer, inner


@inner
def dot(size: int, first: Pointer, second: Pointer) -> float:
    total = 0.0
    for k in range(size):
        total += first[k] * second[k]
    return total


@inner
def row_times(size: int, matrix: Pointer, row: int, vector: Pointer) -> float:
    total = 0.0
    for k in range(size):
        total += matrix[row * size + k] * vector[k]
    return total


@inner
def copy(size: int, source: Pointer, target: Pointer) -> None:
    for k in range(size):
        target[k] = source[k]


@inner
def fill(size: int, value: float, target: Pointer) -> None:
    for k in range(size):
        target[k] = value


@inner
def factorise(size: int, matrix: Pointer, least: float) -> bool:
    """Overwrite the lower triangle with the Cholesky factor. Return False if a pivot had to be raised to `least`."""
    definite = True
    for j in range(size):
        for i in range(j, size):
            rest = matrix[i * size + j]
            for k in range(j):
                rest -= matrix[i * size + k] * matrix[j * size + k]
            if i == j:
                definite &= rest > least
                matrix[j * size + j] = math.sqrt(max(rest, least))
            else:
                matrix[i * size + j] = rest / matrix[j * size + j]
    return definite


@inner
def solve_factorised(size: int, factor: Pointer, vector: Pointer) -> None:
    for i in range(size):
        for k in range(i):
            vector[i] -= factor[i * size + k] * vector[k]
        vector[i] /= factor[i * size + i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            vector[i] -= factor[k * size + i] * vector[k]
        vector[i] /= factor[i * size + i]


@inner
def make_definite(size: int, matrix: Pointer, work: Pointer, axes: Pointer) -> None:
    """Replace each negative eigenvalue of a symmetric matrix by its absolute value, using Jacobi rotations."""
    copy(size * size, matrix, work)
    if factorise(size, work, 1e-300):
        return
    copy(size * size, matrix, work)
    for k in range(size * size):
        axes[k] = 1.0 if k % (size + 1) == 0 else 0.0  # the identity matrix
    for _ in range(12):
        turned = False
        for p in range(size):
            for q in range(p + 1, size):
                coupling, first, second = work[p * size + q], work[p * size + p], work[q * size + q]
                if coupling * coupling > 1e-12 * abs(first * second):
                    turned = True
                    apart = 0.5 * (second - first)
                    tangent = coupling / (apart + math.copysign(math.sqrt(apart**2 + coupling**2), apart))
                    _rotate(size, work, p, q, 1, size, tangent)
                    _rotate(size, work, p, q, size, 1, tangent)
                    _rotate(size, axes, p, q, size, 1, tangent)
        if not turned:
            break
    fill(size * size, 0.0, matrix)
    for k in range(size):
        for i in range(size):
            weight = abs(work[k * size + k]) * axes[k * size + i]
            for j in range(size):
                matrix[i * size + j] += weight * axes[k * size + j]


@inner
def _rotate(size: int, matrix: Pointer, p: int, q: int, across: int, along: int, tangent: float) -> None:
    cosine = 1 / math.sqrt(1 + tangent * tangent)
    for k in range(size):
        first, second = matrix[p * across + k * along], matrix[q * across + k * along]
        matrix[p * across + k * along] = cosine * (first - tangent * second)
        matrix[q * across + k * along] = cosine * (second + tangent * first)
