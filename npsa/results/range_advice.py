"""Advice on the ranges of parameters.

Support points and the smooth population give each piece of it in the same words, so that a run shows it once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from npsa.fitters.numerics.mixture import Mixture
from npsa.likelihood.base import Likelihood
from npsa.likelihood.box import Box, Range
from pkmodels.arrays import Booleans, Floats
from pkmodels.expressions import Expr, constant, indices, rewrite, symbols
from pkmodels.model import FixedEffect, Model
from pkmodels.notes import Kind, Note

MUCH_WEIGHT = 0.1
"""An edge that holds less of a population is no cause for advice."""
NEARLY_ALL_WEIGHT = 0.75
"""An edge that holds this much is one, even if each subject's samples say little."""

_EDGE = 1e-3  # of the unit cube
_CHANCE = 0.01  # Subjects press on an edge if noise would pull them outwards so hard with less than this chance.
_LEAST_POSTERIOR = 0.01  # A subject's pull is not worked out at a point that has less of its posterior.
_INFORMATION_OF_A_RANGE = 12.0  # That of a uniform distribution on the unit interval. It keeps every step finite.


class Edge(NamedTuple):
    """One end of a parameter's range. Its `side` is "lower" or "upper"."""

    name: str
    side: str
    bound: float


def edge_warning(edge: Edge) -> str:
    """The advice for an edge that holds back part of a population."""
    if edge.bound == 0:
        text = (
            f"Part of the population has {edge.name} at its {edge.side} bound 0. "
            "Those subjects do not need that part of the model."
        )
    else:
        text = (
            f"Part of the population is held at the {edge.side} end of the range of {edge.name}, {edge.bound:g}. "
            "If a subject could truly lie beyond it, widen it and fit again: no patient can be followed there."
        )
    return Note(text, Kind.RANGE)


def pressed_edges(likelihood: Likelihood, mixture: Mixture) -> list[Edge]:
    """The edges that hold much weight, and whose subjects' samples call for a value beyond them.

    Weight alone says little. Where a subject's samples hardly determine a parameter, its support point goes to an edge
    for the slightest gain, and would follow that edge however far it was moved.
    """
    pressed = []
    for edge, is_on in _on_edges(likelihood.theta, mixture.points).items():
        weight = mixture.weights @ is_on
        if weight < MUCH_WEIGHT - 1e-6:
            continue
        if weight >= NEARLY_ALL_WEIGHT or _chance_of_pull(likelihood, mixture, edge, is_on) < _CHANCE:
            pressed.append(edge)
    return pressed


def _chance_of_pull(likelihood: Likelihood, mixture: Mixture, edge: Edge, is_on: Booleans) -> float:
    """The p-value of a score test that no subject at the points on this edge lies beyond it.

    Each subject takes one Newton step with all of its parameters free, since the others may have been making up for
    this one. If it truly lies on the edge, the square of an outward step over its variance is chi-squared with one
    degree of freedom. For a subject inside the range it is smaller.
    """
    subjects, points = np.nonzero((mixture.posterior > _LEAST_POSTERIOR) & is_on)
    if not len(subjects):
        return 1.0
    shares = mixture.posterior[subjects, points]
    scores = likelihood.scores(subjects, mixture.points[points], mixture.beta)
    column = likelihood.theta.names.index(edge.name)
    outwards = 1 if edge.side == "upper" else -1
    of_the_ranges = _INFORMATION_OF_A_RANGE * np.eye(len(likelihood.theta))
    covariances = np.linalg.pinv(np.nan_to_num(scores.information) + of_the_ranges, hermitian=True)
    steps = (covariances[:, column] * scores.gradient).sum(axis=1)
    statistics = np.nan_to_num(np.maximum(outwards * steps, 0) ** 2 / covariances[:, column, column])
    return float(chdtrc(shares.sum(), shares @ statistics))


def _on_edges(box: Box, points: Floats) -> dict[Edge, Booleans]:
    """For each edge of the box, which of the points lie on it."""
    unit = box.to_unit(points)
    # In a range that is far too wide, every sensible value is near the edge of the cube.
    close = 0.02 * np.abs(points).max(axis=0)
    is_lowest = (unit <= _EDGE) & (points - box.lower <= close)
    is_highest = (unit >= 1 - _EDGE) & (box.upper - points <= close)
    found = {}
    for column, item in enumerate(box.ranges):
        found[Edge(item.name, "lower", item.lower)] = is_lowest[:, column]
        found[Edge(item.name, "upper", item.upper)] = is_highest[:, column]
    return found


def _edges_reached(box: Box, values: Floats) -> list[Edge]:
    return [edge for edge, is_on in _on_edges(box, np.atleast_2d(values)).items() if is_on[0]]


def shared_unknown_warnings(likelihood: Likelihood, beta: Floats, model: Model | None) -> list[str]:
    """Warnings for the fixed effects, gammas and lambdas of a fit of support points. A custom one has no `model`."""
    count = likelihood.fixed_effects
    ranges = likelihood.beta.ranges
    return [
        *_fixed_effect_warnings(Box(ranges[:count]), beta[:count], likelihood.beta_start[:count], model),
        *_error_scale_warnings(Box(ranges[count:]), beta[count:]),
    ]


def estimated_effect_warnings(estimated: Sequence[FixedEffect], as_started: Model) -> list[str]:
    """Warnings for some fixed effects, whose `start` is each one's value, beside the model that they began in."""
    box = Box([Range.natural(effect) for effect in estimated])
    values = np.array([effect.start for effect in estimated])
    return _fixed_effect_warnings(box, values, np.array([each.start for each in as_started.fixed_effects]), as_started)


def _covariate_exponents(model: Model) -> set[str]:
    """The fixed effects that stand only in factors such as `(WT/70)**b` and `EXP(b*SEX)`. Either sign suits those."""

    def without_such_a_factor(node: Expr) -> Expr:
        if node.op not in ("pow", "exp"):
            return node
        kinds = {symbol.op for symbol in symbols([node.args[0]])}
        is_a_factor = kinds == ({"covariate"} if node.op == "pow" else {"covariate", "parameter"})
        return constant(1) if is_a_factor else node

    elsewhere = indices(rewrite(model.expressions, without_such_a_factor), "parameter")
    return {unknown.name for column, unknown in enumerate(model.unknowns) if column not in elsewhere}


def _fixed_effect_warnings(box: Box, values: Floats, starts: Floats, model: Model | None) -> list[str]:
    """At most one warning for each fixed effect. One that has changed its sign is not told to go further that way."""
    edges = {edge.name: edge for edge in _edges_reached(box, values)}
    exponents = set() if model is None else _covariate_exponents(model)
    warnings: list[str] = []
    for name, value, start in zip(box.names, values, starts, strict=True):
        option = f"`ranges={{'{name}': (LOW, HIGH)}}`"
        if value * start < 0 and name not in exponents:
            text = (
                f"An estimate of {name} has the other sign than its start. If that cannot be, as for a rate or a "
                f"volume, rule it out with {option}."
            )
            warnings.append(Note(text, Kind.RANGE))
        elif name in edges:
            remedy = f"Widen that with {option}." if edges[name].bound else "The model may not need it."
            warnings.append(_limit_warning(edges[name], remedy))
    return warnings


def _error_scale_warnings(box: Box, values: Floats) -> list[str]:
    """A warning for each gamma or lambda at a limit of its search, unless the error is then simply of one kind."""
    edges = _edges_reached(box, values)
    lowest = {edge.name for edge in edges if edge.side == "lower"}
    warnings = []
    for edge in edges:
        if edge.side == "lower":
            its_lambda = edge.name.replace("gamma", "lambda")
            is_left_to_a_lambda = its_lambda in box.names and its_lambda not in lowest
            if edge.name.startswith("lambda") or is_left_to_a_lambda:
                continue
        warnings.append(_limit_warning(edge, "Hold it at a fixed value, or check the residual error model."))
    return warnings


def _limit_warning(edge: Edge, remedy: str) -> str:
    text = f"The estimate of {edge.name} is at the {edge.side} limit of its search, {edge.bound:g}. {remedy}"
    return Note(text, Kind.RANGE)
