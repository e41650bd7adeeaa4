"""Why a fit is slow, in words that say what the user can change."""

import sys
import time

import numpy as np

from npsa.likelihood.box import Box
from npsa.likelihood.pk import PKLikelihood
from pkmodels.arrays import Floats
from pkmodels.solvers.solver import Solver

_POINTS, _SUBJECTS, _SECONDS = 300, 16, 1.5  # the most that are tried
_COSTLIER = 1.4
_clock = time.perf_counter if sys.platform == "win32" else time.thread_time  # Windows counts the latter in 16 ms


def slowness(likelihood: PKLikelihood, solver: Solver) -> str:
    """Times solves at random points, with a `solver` that nothing else is using."""
    box = likelihood.theta
    n = len(likelihood)
    rng = np.random.default_rng(0)
    subjects = rng.choice(n, _SUBJECTS, replace=n < _SUBJECTS)
    unit = rng.random((_POINTS, len(box)))
    seconds = []
    deadline = time.perf_counter() + _SECONDS
    for row in likelihood.rows(box.from_unit(unit), likelihood.beta_start):
        began = _clock()
        solver.solve(subjects, np.tile(row, (_SUBJECTS, 1)))
        seconds.append(_clock() - began)
        if time.perf_counter() > deadline and len(seconds) >= 30:
            break
    system = likelihood.system
    reasons = []
    if likelihood.is_sparse:
        reasons.append(
            f"Many subjects have fewer samples than the {len(box)} random parameters, so there are very many places to "
            "try. A parameter that the data hardly determine is better made a fixed effect. "
            "`method='smooth'` is far quicker on such data, and serves forecasts and doses just as well."
        )
    if not system.closed_form:
        doses = np.mean([len(subject.doses) for subject in system.data.subjects])
        reasons.append(f"A solve follows {doses:.0f} dose(s) on average.")
        if (stiff := solver.stiff / (_SUBJECTS * len(seconds))) >= 0.01:
            reasons.append(f"{stiff:.0%} of solves are stiff.")
        reasons += costly_ranges(box, unit[: len(seconds)], np.array(seconds))
    if not reasons:
        reasons.append(f"It has {n} subjects.")
    if not likelihood.is_sparse:
        reasons.append("If you do not need support points, `method='smooth'` may be quicker.")
    return " ".join(["Why this fit is slow:", *reasons])


def costly_ranges(box: Box, unit: Floats, costs: Floats) -> list[str]:
    """Name the two ends of ranges at which solves cost most. `unit` has a point in the unit cube for each cost."""
    ends = []
    for k, name in enumerate(box.names):
        for side, edge, inside in (("above", 0.75, unit[:, k] > 0.75), ("below", 0.25, unit[:, k] < 0.25)):
            if inside.sum() >= 5 and costs[~inside].sum() > 0:
                value = box.from_unit(np.full(len(box), edge))[k]
                ends.append(
                    (costs[inside].mean() / costs[~inside].mean(), f"{name} is {side} {float(f'{value:.2g}'):g}")
                )
    found = [f"{ratio:.1f} times as long where {words}" for ratio, words in sorted(ends)[:-3:-1] if ratio > _COSTLIER]
    return [f"Solves take {', and '.join(found)}. Narrow the range if that cannot be right."] if found else []
