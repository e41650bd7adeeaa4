"""The compiled loops of `normals.py`. They are three to ten times as fast as NumPy, and let other threads run.

A factor is the Cholesky factor of a covariance, and a whitener is its inverse. Places are worked on in blocks, stored
with a row for each parameter, so that the innermost loops run along the transformed and become vector instructions.
"""

import math

from pkmodels.native.jit import Entry, Pointer, compiled, floats, inner, integers
from pkmodels.native.small_matrices import copy, factorise, fill

BLOCK = 64


@compiled
def squared_distance(size: int, place: Pointer, mean: Pointer, whitener: Pointer) -> float:
    """Mahalanobis' distance, squared."""
    total = 0.0
    for i in range(size):
        whitened = 0.0
        for j in range(i + 1):
            whitened += whitener[i * size + j] * (place[j] - mean[j])
        total += whitened * whitened
    return total


@compiled
def _decay(x: float) -> float:
    """exp(-x) within a factor of 1 + 1e-9, or 1e-261 if that is more. Unlike the library's, it can be vectorised."""
    r = min(x, 600.0) * (-1 / 4096)
    value = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))))))
    value += (r * r) ** 4 * (1 / 40320)
    for _ in range(12):
        value *= value
    return value


@compiled
def falls(square: float, widest: float) -> tuple[float, float, float]:
    """How far the density of each of WIDTHS has fallen at a squared distance. `widest` is exp(-square / 32)."""
    middle = widest if square < 4000 else 0.0  # numbers close to underflow are very slow
    middle = (middle * middle) * (middle * middle)
    narrow = middle if square < 1000 else 0.0
    return (narrow * narrow) * (narrow * narrow), middle, widest


@inner
def _whiten(size: int, covariance: Pointer, factor: Pointer, whitener: Pointer) -> float:
    """Fill in the factor and the whitener. Give the whitener's determinant, or 0 if the covariance is singular."""
    copy(size * size, covariance, factor)
    determinant = 1.0 if factorise(size, factor, 1e-300) else 0.0
    fill(size * size, 0.0, whitener)
    for i in range(size):
        determinant /= factor[i * size + i]
        for j in range(i + 1):
            value = 1.0 if i == j else 0.0
            for k in range(j, i):
                value -= factor[i * size + k] * whitener[k * size + j]
            whitener[i * size + j] = value / factor[i * size + i]
    return determinant


@Entry
def whiten(components: int, size: int, covariances: int, factors: int, whiteners: int, determinants: int) -> int:
    """Gives the number of singular covariances. Only the lower triangle of a factor has meaning."""
    singular = 0
    for k in range(components):
        at = k * size * size
        found = _whiten(size, floats(covariances, at), floats(factors, at), floats(whiteners, at))
        floats(determinants, 0)[k] = found
        singular += not found > 0
    return singular


@inner
def _squares(size: int, count: int, rows: int, stride: int, mean: Pointer, whitener: Pointer, work: int) -> None:
    """The squared distances of up to BLOCK transformed, put at the start of `work`, which has room for twice as many."""
    squares, whitened = floats(work, 0), floats(work, BLOCK)
    for j in range(count):
        squares[j] = 0.0
    for i in range(size):
        for j in range(count):
            whitened[j] = 0.0
        for k in range(i + 1):
            row, weight, centre = floats(rows, k * stride), whitener[i * size + k], mean[k]
            for j in range(count):
                whitened[j] += weight * (row[j] - centre)
        for j in range(count):
            squares[j] += whitened[j] * whitened[j]


@Entry
def densities(
    count: int,
    size: int,
    components: int,
    transformed: int,
    means: int,
    whiteners: int,
    heights: int,
    work: int,
    out: int,
) -> int:
    """`work` has room for `size + 2` blocks."""
    rows, squares = work + 16 * BLOCK, floats(work, 0)
    for first in range(0, count, BLOCK):
        length, totals = min(BLOCK, count - first), floats(out, first)
        for j in range(length):
            totals[j] = 1e-300
            for i in range(size):
                floats(rows, i * BLOCK)[j] = floats(transformed, (first + j) * size)[i]
        for k in range(components):
            _squares(size, length, rows, BLOCK, floats(means, k * size), floats(whiteners, k * size * size), work)
            low, middling, high = floats(heights, 3 * k)[0], floats(heights, 3 * k)[1], floats(heights, 3 * k)[2]
            for j in range(length):
                narrow, middle, widest = falls(squares[j], _decay(squares[j] * (1 / 32)))
                totals[j] += low * narrow + middling * middle + high * widest
    return 0


@compiled
def _normal_quantile(p: float) -> float:
    """Acklam's approximation, whose relative error is about 1e-9."""
    q = p - 0.5
    if abs(q) < 0.47575:
        r = q * q
        top = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r + 138.3577518672690
        bottom = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r + 66.80131188771972
        return ((top * r - 30.66479806614716) * r + 2.506628277459239) * q / ((bottom * r - 13.28068155288572) * r + 1)
    r = math.sqrt(-2 * math.log(max(min(p, 1 - p), 1e-16)))
    top = ((-0.007784894002430293 * r - 0.3223964580411365) * r - 2.400758277161838) * r - 2.549732539343734
    bottom = ((0.007784695709041462 * r + 0.3224671290700398) * r + 2.445134137142996) * r + 3.754408661907416
    return math.copysign(((top * r + 4.374664141464968) * r + 2.938163982698783) / (bottom * r + 1), q)


@Entry
def draw(count: int, size: int, which: int, steps: int, shifts: int, means: int, factors: int, out: int) -> int:
    """Place the points `n * steps + shifts` of the unit cube. `which` is 3 times a draw's component, plus its width."""
    for n in range(count):
        component, width = divmod(integers(which, 0)[n], 3)
        place, factor = floats(out, n * size), floats(factors, component * size * size)
        for i in range(size):
            turns = n * floats(steps, 0)[i] + floats(shifts, 0)[i]
            place[i] = _normal_quantile(turns - math.floor(turns)) * (1 << width)
        for i in range(size - 1, -1, -1):
            value = floats(means, component * size)[i]
            for j in range(i + 1):
                value += factor[i * size + j] * place[j]
            place[i] = value
    return 0


@Entry
def moments(
    count: int, size: int, components: int, transformed: int, weights: int, shares: int, means: int, scatters: int
) -> int:
    """The M step of EM. `weights` has a row for each component, and `transformed` one for each place."""
    for k in range(components):
        own, mean = floats(weights, k * count), floats(means, k * size)
        scatter, share = floats(scatters, k * size * size), 1e-300
        fill(size, 0.0, mean)
        fill(size * size, 0.0, scatter)
        for n in range(count):
            share += own[n]
            for i in range(size):
                mean[i] += own[n] * floats(transformed, n * size)[i]
        for i in range(size):
            mean[i] /= share
        for n in range(count):
            if own[n] > 1e-6 * share:
                place = floats(transformed, n * size)
                for i in range(size):
                    weighted = own[n] * (place[i] - mean[i])
                    for j in range(i + 1):
                        scatter[i * size + j] += weighted * (place[j] - mean[j])
        for i in range(size):
            for j in range(i):
                scatter[j * size + i] = scatter[i * size + j]
        floats(shares, 0)[k] = share
    return 0


@Entry
def memberships(
    count: int, size: int, components: int, rows: int, means: int, whiteners: int, heights: int, work: int, out: int
) -> int:
    """The E step of EM. `rows` has a row for each parameter, `out` one for each component, and `work` two blocks."""
    squares, totals = floats(work, 0), floats(work, BLOCK)
    for first in range(0, count, BLOCK):
        length = min(BLOCK, count - first)
        for k in range(components):
            whitener, own = floats(whiteners, k * size * size), floats(out, k * count + first)
            _squares(size, length, rows + 8 * first, count, floats(means, k * size), whitener, work)
            height = floats(heights, 0)[k]
            for j in range(length):
                own[j] = height * _decay(0.5 * squares[j])
        fill(length, 0.0, totals)
        for k in range(components):
            for j in range(length):
                totals[j] += floats(out, k * count + first)[j]
        for k in range(components):
            for j in range(length):
                floats(out, k * count + first)[j] /= totals[j]
    return 0
