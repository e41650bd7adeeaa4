"""Turns the groups of a paper's table into a mixture of normals that is cut off at the table's limits.

- A *group* is one subpopulation of the table, with its share and its correlations. It has a *marginal* for each row:
  a normal distribution, with a `centre` and an `sd`, of the value or, if it is `logged`, of the value's logarithm. A
  marginal's `lower` and `upper` are its MIN and MAX. Those, and whether it is logged, are the same in every group.
- *Transformed values* are values on an unbounded scale: their logarithm, or a multiple of them if their range goes
  below 0. The mixture is of those, with a *component* for each group. An array of them is draws x rows.
- A `Scale` maps between the two: `points` gives the values of transformed values, and `slopes` its derivatives. It
  bends near the edges of the ranges, as `inside` does. `position` is the map back, without that bend.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from npsa.inputs.population_file import Group, Marginal
from npsa.populations.normals import NO_TAILS, Normals, systematic_resample
from npsa.populations.scale import Scale
from pkmodels.arrays import Booleans, Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Parameter

NOTABLE_SHARE = 0.01
"""The user is told if more than this share of a population's draws are outside some limits."""

_DRAWS = 20_000  # The draws from which the share of a group that is within the limits is estimated.
_LEAST_SHARE_INSIDE = 0.02  # Limits that leave less of some group are refused.
_LEAST_SD = 1e-8  # Of a transformed value, so that even a constant has a density.
_LOG_REACH = 60  # How far the range of a log-normal value reaches to each side, on the log scale.


@dataclass(frozen=True)
class TruncatedNormals(Normals):
    """A mixture of normals that is cut off at the transformed values `lower` and `upper`.

    Each component keeps its weight. `shares_inside` has the share of each that would lie within the limits if it were
    not cut off.
    """

    lower: Floats
    upper: Floats
    shares_inside: Floats

    def is_inside(self, transformed: Floats) -> Booleans:
        """Whether each row of transformed values is within all the limits."""
        return np.asarray(((self.lower <= transformed) & (transformed <= self.upper)).all(axis=1))

    def whole_component(self, k: int) -> Normals:
        """Component k by itself, and not cut off."""
        return Normals.of(np.ones(1), self.means[k : k + 1], self.covariances[k : k + 1], NO_TAILS)

    def density(self, transformed: Floats) -> Floats:
        """The density at each row of transformed values. Outside the limits it is 1e-300, which has a logarithm."""
        scaled_up = Normals(self.shares / self.shares_inside[:, None], self.means, self.covariances)
        return scaled_up.density(transformed) * self.is_inside(transformed) + 1e-300

    def draw_evenly(self, count: int, rng: np.random.Generator) -> Floats:
        """Quasi-random draws, sorted by component. Those outside the limits are drawn again from the same component."""
        counts_by_component = np.bincount(systematic_resample(self.weights, count, rng)).tolist()
        accepted = []
        for k, missing in enumerate(counts_by_component):
            while missing:
                tried = self.whole_component(k).draw_evenly(math.ceil(missing / self.shares_inside[k]), rng)
                inside = tried[self.is_inside(tried)][:missing]
                accepted.append(inside)
                missing -= len(inside)
        return np.vstack(accepted)


@dataclass(frozen=True)
class PublishedMixture:
    """The joint distribution of some rows of a paper's table."""

    parameters: tuple[Parameter, ...]
    """The name of each row, with a range so wide that it does not bend the distribution that the table states."""
    scale: Scale
    """The map from transformed values to values within those ranges."""
    normals: TruncatedNormals
    """The distribution of the transformed values."""
    notes: list[str]
    """A note if the limits cut off a notable share."""


def published_mixture(
    source: str, groups: list[Group], names: Sequence[str], never_negative: Collection[str]
) -> PublishedMixture:
    """The distribution of the named rows of the table in the file `source`. Limits that leave too little are refused.

    A row that is `never_negative` is cut off at 0, unless it has a MIN of its own or its centre is not above 0.
    """
    parameters = tuple(_with_wide_range(name, [group.marginals[name] for group in groups]) for name in names)
    scale = Scale(parameters)
    whole = _whole_normals(groups, names, scale)
    lower, upper = _transformed(scale, _limits(groups[0], names, never_negative))
    normals = TruncatedNormals(whole.shares, whole.means, whole.covariances, lower, upper, np.ones(len(groups)))
    normals = replace(normals, shares_inside=_estimated_shares_inside(normals))
    if normals.shares_inside.min() < _LEAST_SHARE_INSIDE:
        raise InputError(located("its limits leave next to nothing. Check MIN and MAX.", source))

    notes = []
    share_outside = 1 - normals.weights @ normals.shares_inside
    if share_outside > NOTABLE_SHARE:
        notes.append(
            f"{share_outside:.0%} of the draws of {listing(names)} fall outside MIN and MAX, or below 0, "
            "and are drawn again."
        )
    return PublishedMixture(parameters, scale, normals, notes)


def _with_wide_range(name: str, marginals: Sequence[Marginal]) -> Parameter:
    """A parameter whose range reaches far beyond a row's marginal in every group.

    The range of a log-normal row is positive, which puts it on the log scale. That of a normal row goes below 0, which
    puts it on a linear one.
    """
    centres = [marginal.centre for marginal in marginals]
    middle = float(np.mean(centres))
    if marginals[0].logged:
        return Parameter(name, math.exp(middle - _LOG_REACH), math.exp(middle + _LOG_REACH))
    largest_sd = max(marginal.sd for marginal in marginals)
    reach = 100 * (largest_sd + np.ptp(centres)) + 2 * abs(middle) + 1e-9
    return Parameter(name, middle - reach, middle + reach)


def _whole_normals(groups: list[Group], names: Sequence[str], scale: Scale) -> Normals:
    """The mixture of the named rows' transformed values, with a component for each group, and not yet cut off."""
    # These arrays are groups x rows.
    medians = np.array([[_median(group.marginals[name]) for name in names] for group in groups])
    stated_sds = np.array([[group.marginals[name].sd for name in names] for group in groups])
    means = _transformed(scale, medians)
    # An SD goes to the row's own units, by the slope at the median, and from there to transformed values.
    is_logged = scale.lower > 0
    sds_in_own_units = stated_sds * np.where(is_logged, medians, 1)
    sds = np.maximum(sds_in_own_units / scale.slopes(means), _LEAST_SD)

    all_names = list(groups[0].marginals)
    rows = [all_names.index(name) for name in names]
    covariances = []
    for group, group_sds in zip(groups, sds, strict=True):
        correlations = group.correlations[np.ix_(rows, rows)]
        covariances.append(correlations * np.outer(group_sds, group_sds))
    shares = np.array([group.share for group in groups])
    return Normals.of(shares, means, np.array(covariances), NO_TAILS)


def _median(marginal: Marginal) -> float:
    return math.exp(marginal.centre) if marginal.logged else marginal.centre


def _limits(group: Group, names: Sequence[str], never_negative: Collection[str]) -> Floats:
    """The lower limits of the named rows and then their upper limits, as 2 x rows, in their own units."""
    lower = []
    upper = []
    for name in names:
        marginal = group.marginals[name]
        # A normal value that should be positive is cut at 0, unless the file gives its own limit.
        is_cut_at_zero = name in never_negative and marginal.lower == -math.inf and marginal.centre > 0
        lower.append(0.0 if is_cut_at_zero else marginal.lower)
        upper.append(marginal.upper)
    return np.array([lower, upper])


def _estimated_shares_inside(normals: TruncatedNormals) -> Floats:
    """The share of each whole component that is within the limits, from draws with a fixed seed."""
    rng = np.random.default_rng(0)
    shares = []
    for k in range(len(normals.means)):
        draws = normals.whole_component(k).draw_evenly(_DRAWS, rng)
        shares.append(normals.is_inside(draws).mean())
    return np.array(shares)


def _transformed(scale: Scale, values: Floats) -> Floats:
    """The transformed values that `scale.points` turns into these values. Beyond a range they are infinite."""
    positions = scale.position(values)
    # The scale has a slight bend even far from its edges, which a few corrections undo.
    transformed = positions
    for _ in range(4):
        transformed = transformed + positions - scale.inside(transformed)
    transformed = np.where(values >= scale.upper, np.inf, transformed)
    return np.where(values <= scale.lower, -np.inf, transformed)
