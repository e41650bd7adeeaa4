"""The compiled loops for mixtures of normals: their densities, draws from them, and the two steps of fitting them.

They are three to ten times as fast as NumPy, and let other threads run. normals.py allocates their arrays.

- A *component* is a blend of three normals with one mean. Their SDs are 1, 2 and 4 times those of the component's
  covariance, and they are called its narrow, middle and widest *widths*.
- A *factor* is the Cholesky factor of a covariance, and a *whitener* is that factor's inverse. Both are lower triangles
  of `size` x `size`, where `size` is the number of parameters.
- A *height* is a normal's density at its own mean, times its share of the mixture.

An `@Entry` is called from Python, and is given each array as an address, which is an `int`. Arrays are flat, row after
row, and `floats(address, offset)` is the part of one that starts at that offset. An entry with no result returns 0.
`@compiled` and `@inner` mark functions that compiled code calls. `copy(count, source, target)` and
`fill(count, value, target)` write to their last argument.

Draws are worked on in blocks that are stored with a row for each parameter, so that the innermost loops run along the
draws and become vector instructions.
"""

import math

from pkmodels.native.jit import Entry, Pointer, compiled, floats, inner, integers
from pkmodels.native.small_matrices import copy, factorise, fill

BLOCK = 64
"""The number of draws that are worked on together."""

_BYTES_PER_FLOAT = 8
_WIDTH_COUNT = 3  # The number of normals in a component.


@compiled
def squared_distance(size: int, draw: Pointer, mean: Pointer, whitener: Pointer) -> float:
    """The squared Mahalanobis distance of one draw from a mean."""
    total = 0.0
    for i in range(size):
        whitened = 0.0
        for j in range(i + 1):
            whitened += whitener[i * size + j] * (draw[j] - mean[j])
        total += whitened * whitened
    return total


@compiled
def _exp_of_minus(x: float) -> float:
    """exp(-x) within a factor of 1 + 1e-9, or 1e-261 if that is more. Unlike the library's, it can be vectorised.

    It sums the Taylor series of exp(-x / 4096), and squares the result twelve times.
    """
    r = min(x, 600.0) * (-1 / 4096)
    value = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040)))))))
    value += (r * r) ** 4 * (1 / 40320)
    for _ in range(12):
        value *= value
    return value


@compiled
def relative_densities(square: float, widest: float) -> tuple[float, float, float]:
    """The densities of the narrow, middle and widest normals at a squared distance, as shares of those at the mean.

    The caller gives that of the `widest`, which is exp(-square / 32). Halving the SDs raises it to the fourth power.
    """
    # Numbers close to underflow are very slow, so a density that would be one is set to 0.
    root_of_middle = widest if square < 4000 else 0.0
    middle = (root_of_middle * root_of_middle) * (root_of_middle * root_of_middle)
    root_of_narrow = middle if square < 1000 else 0.0
    narrow = (root_of_narrow * root_of_narrow) * (root_of_narrow * root_of_narrow)
    return narrow, middle, widest


@inner
def _whiten_one(size: int, covariance: Pointer, factor: Pointer, whitener: Pointer) -> float:
    """Fill in one covariance's factor and whitener. Return the whitener's determinant, or 0 if there is no inverse."""
    copy(size * size, covariance, factor)
    # This overwrites the lower triangle with the Cholesky factor, and raises each pivot to at least 1e-300.
    is_definite = factorise(size, factor, 1e-300)
    determinant = 1.0 if is_definite else 0.0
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
    """Fill in each covariance's factor, whitener and whitener's determinant. Return how many of them are singular.

    The matrices are components x size x size. Only the lower triangle of a factor has meaning.
    """
    singular = 0
    for k in range(components):
        start = k * size * size
        determinant = _whiten_one(size, floats(covariances, start), floats(factors, start), floats(whiteners, start))
        floats(determinants, 0)[k] = determinant
        if not determinant > 0:
            singular += 1
    return singular


@inner
def _squared_distances(
    size: int, count: int, by_parameter: int, stride: int, mean: Pointer, whitener: Pointer, work: int
) -> None:
    """Put the squared Mahalanobis distances of `count` draws, which are one block at most, at the start of `work`.

    `by_parameter` has a row of draws for each parameter, and its rows start `stride` numbers apart. `work` has room for
    two blocks.
    """
    squares = floats(work, 0)
    whitened = floats(work, BLOCK)
    for n in range(count):
        squares[n] = 0.0
    for i in range(size):
        for n in range(count):
            whitened[n] = 0.0
        for j in range(i + 1):
            row = floats(by_parameter, j * stride)
            coefficient = whitener[i * size + j]
            centre = mean[j]
            for n in range(count):
                whitened[n] += coefficient * (row[n] - centre)
        for n in range(count):
            squares[n] += whitened[n] * whitened[n]


@Entry
def densities(
    count: int,
    size: int,
    components: int,
    draws: int,
    means: int,
    whiteners: int,
    heights: int,
    work: int,
    out: int,
) -> int:
    """Put a mixture's density at each of `count` draws in `out`. No density is less than 1e-300.

    `draws` is count x size, `means` is components x size, `whiteners` is components x size x size, and `heights` is
    components x 3 widths. `work` has room for `size + 2` blocks: two for the distances, and the rest for the draws.
    """
    squares = floats(work, 0)
    by_parameter = work + 2 * BLOCK * _BYTES_PER_FLOAT
    for first in range(0, count, BLOCK):
        length = min(BLOCK, count - first)
        totals = floats(out, first)
        for n in range(length):
            totals[n] = 1e-300
            for i in range(size):
                floats(by_parameter, i * BLOCK)[n] = floats(draws, (first + n) * size)[i]
        for k in range(components):
            mean = floats(means, k * size)
            whitener = floats(whiteners, k * size * size)
            _squared_distances(size, length, by_parameter, BLOCK, mean, whitener, work)
            narrow_height = floats(heights, _WIDTH_COUNT * k)[0]
            middle_height = floats(heights, _WIDTH_COUNT * k)[1]
            widest_height = floats(heights, _WIDTH_COUNT * k)[2]
            for n in range(length):
                narrow, middle, widest = relative_densities(squares[n], _exp_of_minus(squares[n] * (1 / 32)))
                totals[n] += narrow_height * narrow + middle_height * middle + widest_height * widest
    return 0


@compiled
def _normal_quantile(p: float) -> float:
    """The standard normal's quantile at `p`, by Acklam's rational approximation, whose relative error is about 1e-9."""
    q = p - 0.5
    is_central = abs(q) < 0.47575
    if is_central:
        r = q * q
        top = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r + 138.3577518672690
        bottom = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r + 66.80131188771972
        return ((top * r - 30.66479806614716) * r + 2.506628277459239) * q / ((bottom * r - 13.28068155288572) * r + 1)
    tail = max(min(p, 1 - p), 1e-16)
    r = math.sqrt(-2 * math.log(tail))
    top = ((-0.007784894002430293 * r - 0.3223964580411365) * r - 2.400758277161838) * r - 2.549732539343734
    bottom = ((0.007784695709041462 * r + 0.3224671290700398) * r + 2.445134137142996) * r + 3.754408661907416
    return math.copysign(((top * r + 4.374664141464968) * r + 2.938163982698783) / (bottom * r + 1), q)


@Entry
def quasi_random_draws(
    count: int, size: int, normals: int, steps: int, shifts: int, means: int, factors: int, out: int
) -> int:
    """Fill `out`, which is count x size, with quasi-random draws from a mixture.

    Draw n starts as the point `n * steps + shifts`, wrapped into the unit cube, and is then mapped to the normal that
    `normals[n]` names. That integer is 3 times the component's number, plus 0, 1 or 2 for the width.
    """
    for n in range(count):
        component, width = divmod(integers(normals, 0)[n], _WIDTH_COUNT)
        sd_multiple = 1 << width
        mean = floats(means, component * size)
        factor = floats(factors, component * size * size)
        draw = floats(out, n * size)
        for i in range(size):
            unwrapped = n * floats(steps, 0)[i] + floats(shifts, 0)[i]
            draw[i] = _normal_quantile(unwrapped - math.floor(unwrapped)) * sd_multiple
        # This is mean + factor @ draw. From the last row upwards, it can be done in place.
        for i in range(size - 1, -1, -1):
            value = mean[i]
            for j in range(i + 1):
                value += factor[i * size + j] * draw[j]
            draw[i] = value
    return 0


@Entry
def moments(
    count: int, size: int, components: int, draws: int, weights: int, shares: int, means: int, scatters: int
) -> int:
    """The M step of expectation-maximisation: fill in each component's share, mean and scatter from weighted draws.

    `draws` is count x size, and `weights` is components x count. A share is the sum of a component's weights. A scatter
    is the weighted sum of the outer products of the draws' deviations from the mean, and is size x size.
    """
    for k in range(components):
        weight = floats(weights, k * count)
        mean = floats(means, k * size)
        scatter = floats(scatters, k * size * size)

        share = 1e-300
        fill(size, 0.0, mean)
        for n in range(count):
            share += weight[n]
            for i in range(size):
                mean[i] += weight[n] * floats(draws, n * size)[i]
        for i in range(size):
            mean[i] /= share
        floats(shares, 0)[k] = share

        fill(size * size, 0.0, scatter)
        for n in range(count):
            if weight[n] > 1e-6 * share:  # The other draws would take time and add next to nothing.
                draw = floats(draws, n * size)
                for i in range(size):
                    weighted_deviation = weight[n] * (draw[i] - mean[i])
                    for j in range(i + 1):
                        scatter[i * size + j] += weighted_deviation * (draw[j] - mean[j])
        for i in range(size):
            for j in range(i):
                scatter[j * size + i] = scatter[i * size + j]
    return 0


@Entry
def memberships(
    count: int,
    size: int,
    components: int,
    by_parameter: int,
    means: int,
    whiteners: int,
    heights: int,
    work: int,
    out: int,
) -> int:
    """The E step of expectation-maximisation: fill `out` with the chance that each draw came from each component.

    Here a component is one plain normal, with one of the `heights`. `by_parameter` has the draws as size x count, `out`
    is components x count, and `work` has room for two blocks.
    """
    squares = floats(work, 0)
    totals = floats(work, BLOCK)
    for first in range(0, count, BLOCK):
        length = min(BLOCK, count - first)
        block = by_parameter + _BYTES_PER_FLOAT * first
        for k in range(components):
            mean = floats(means, k * size)
            whitener = floats(whiteners, k * size * size)
            _squared_distances(size, length, block, count, mean, whitener, work)
            height = floats(heights, 0)[k]
            density = floats(out, k * count + first)
            for n in range(length):
                density[n] = height * _exp_of_minus(0.5 * squares[n])
        fill(length, 0.0, totals)
        for k in range(components):
            for n in range(length):
                totals[n] += floats(out, k * count + first)[n]
        for k in range(components):
            for n in range(length):
                floats(out, k * count + first)[n] /= totals[n]
    return 0
