"""Follows the likelihood's ridge along a direction that the study determines poorly, as a profile likelihood does.

A normal distribution misleads there. Vmax and Km may rise together only until Km meets the edge of its range, and
troughs may rule out a large volume and yet allow every small one. `typical_levels.py` defines the *location*, and what
a change of it is expected to cost. Here the location is all transformed values, and a *shift* is a change of it.

The *loss* of a shift is that cost, with the prior's. Its *distance* is the root of twice the loss, which is the number
of standard errors if the model is linear.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from npsa.populations.scale import Scale
from npsa.populations.uncertainty.typical_levels import TypicalLevels, WhitenedLevels
from pkmodels.arrays import Floats

_FARTHEST = 3.0  # A ridge is followed to this distance.
_STRIDE = 1.0  # Each step along it aims to add this distance, and is tried again if it adds more than twice as much.
_LEAST_STRIDE = 0.05  # A step counts as adding this much at least, so that a plateau is crossed.
_MOST_STEPS = 12
_MOST_CORRECTIONS = 4
_SMALL_CORRECTION = 0.15  # In transformed values. Up to this, the linear model is trusted with the loss.
_SD_BEYOND_AN_EDGE = 0.03  # A typical value beyond the edge of its range has a normal prior that is this narrow.


@dataclass(frozen=True)
class Ridge:
    """Some `shifts` along a ridge, in the rising order of their signed `distances`."""

    distances: Floats
    shifts: Floats

    def at(self, distances: Floats) -> Floats:
        """The shift at each of these signed distances. Beyond its ends, the ridge goes on for one more segment."""
        segments = (np.searchsorted(self.distances, distances) - 1).clip(0, len(self.distances) - 2)
        shares = (distances - self.distances[segments]) / np.diff(self.distances)[segments]
        return self.shifts[segments] + shares.clip(-1, 2)[:, None] * np.diff(self.shifts, axis=0)[segments]


class RidgeFinder:
    """Finds the ridges through an `estimate` of the location, whose `scale` has the parameters and then the effects.

    The prior is normal, with these SDs, and `pull` is the slope of its logarithm at the estimate. The study's own
    levels balance that pull. `size` is the number of parameters.
    """

    def __init__(
        self, typical: TypicalLevels, scale: Scale, size: int, estimate: Floats, prior_sds: Floats, pull: Floats
    ) -> None:
        self._typical = typical
        self._scale = scale
        self._size = size
        self._estimate = estimate
        self._prior_precision = np.diag(prior_sds**-2)
        self._lowest_shift = np.minimum(scale.first - estimate, 0)
        self._highest_shift = np.maximum(scale.last - estimate, 0)

        # The study's levels and the prior's centre are put where the estimate has the least loss.
        levels, slopes = self._along_transformed(typical.at_estimate, estimate)
        information = slopes.T @ slopes
        offset = np.linalg.solve(information + self._prior_precision, -pull)
        self._is_solved = np.isfinite(levels)
        self._observed = levels + slopes @ offset
        self._prior_centre = -(prior_sds**2) * (information @ offset)
        self._least_loss = self._loss(-slopes @ offset, np.zeros(len(estimate)))

    def ridge(self, axis: Floats, coordinate: Floats) -> Ridge:
        """The ridge that sets out along an `axis`, which is one standard error long.

        `coordinate` measures how far along the axis a shift is. At each value of it, the loss is made least.
        """
        distances_down, shifts_down = self._half(-axis, coordinate)
        distances_up, shifts_up = self._half(axis, coordinate)
        distances = np.append(-np.array(distances_down[:0:-1]), distances_up)
        return Ridge(distances, np.vstack([*shifts_down[:0:-1], *shifts_up]))

    def _half(self, axis: Floats, coordinate: Floats) -> tuple[Sequence[float], Sequence[Floats]]:
        """The distances and the shifts on one side, from the estimate outwards."""
        distances = [0.0]
        shifts = [np.zeros(len(axis))]
        step = _STRIDE * axis
        for attempt in range(1, _MOST_STEPS + 1):
            shift, distance = self._on_the_ridge(shifts[-1] + step, coordinate)
            stride = max(distance - distances[-1], _LEAST_STRIDE)
            is_last_chance = attempt == _MOST_STEPS and math.isfinite(stride)
            if stride > 2 * _STRIDE and not is_last_chance:
                step = step / 2
                continue
            step = (shift - shifts[-1]) * min(_STRIDE / stride, 2)
            shifts.append(shift)
            distances.append(distances[-1] + stride)
            if distances[-1] > _FARTHEST - _STRIDE / 2:
                break
        if len(shifts) == 1:  # Nothing could be solved on this side, so the linear model must serve.
            return [0.0, _FARTHEST], [shifts[0], _FARTHEST * axis]
        return distances, shifts

    def _on_the_ridge(self, guess: Floats, coordinate: Floats) -> tuple[Floats, float]:
        """The shift of least loss that has the coordinate of a guess, and its distance. That is infinite on failure."""
        shift = guess
        for _ in range(_MOST_CORRECTIONS):
            location = self._estimate + shift
            effects = self._scale.points(location)[self._size :]
            levels, slopes = self._along_transformed(self._typical.at(location[: self._size], effects), location)
            misfits = np.where(self._is_solved, levels - self._observed, 0)
            if not np.isfinite(misfits).all():
                return guess, math.inf
            correction = self._correction(shift, misfits, slopes, coordinate)
            shift = shift + correction
            if np.abs(correction).max() < _SMALL_CORRECTION:
                break
        loss = self._loss(misfits + slopes @ correction, shift) - self._least_loss
        return shift, math.sqrt(2 * max(loss, 0))

    def _correction(self, shift: Floats, misfits: Floats, slopes: Floats, coordinate: Floats) -> Floats:
        """A step of Gauss and Newton that keeps the coordinate. Each edge that it would cross then holds it back."""
        information = slopes.T @ slopes + self._prior_precision
        gradient = slopes.T @ misfits + self._prior_precision @ (shift - self._prior_centre)
        edges = np.zeros(len(shift))
        is_held = np.zeros(len(shift), bool)
        while True:
            of_edges = is_held / _SD_BEYOND_AN_EDGE**2
            covariance = np.linalg.inv(information + np.diag(of_edges))
            free = -covariance @ (gradient + of_edges * (shift - edges))
            along_coordinate = covariance @ coordinate
            correction = free - along_coordinate * (coordinate @ free) / (coordinate @ along_coordinate)
            inside = np.clip(shift + correction, self._lowest_shift, self._highest_shift)
            would_cross = (inside != shift + correction) & ~is_held
            if not would_cross.any():
                return correction
            edges[would_cross] = inside[would_cross]
            is_held |= would_cross

    def _loss(self, misfits: Floats, shift: Floats) -> float:
        from_prior = shift - self._prior_centre
        beyond_edges = (shift - np.clip(shift, self._lowest_shift, self._highest_shift)) / _SD_BEYOND_AN_EDGE
        of_prior = from_prior @ self._prior_precision @ from_prior + beyond_edges @ beyond_edges
        return float(misfits @ misfits + of_prior) / 2

    def _along_transformed(self, whitened: WhitenedLevels, location: Floats) -> WhitenedLevels:
        """The same levels, with the slopes along the fixed effects' transformed values too."""
        factors = self._scale.slopes(location)
        factors[: self._size] = 1
        return WhitenedLevels(whitened.levels, whitened.slopes * factors)
