"""The weights of given support points by Burke's primal-dual interior-point method, as NPAG finds them."""

import math

import numpy as np
from numba.extending import get_cython_function_address

from npsa.fitters.numerics.weights import row_scaled
from pkmodels.arrays import Floats
from pkmodels.native.jit import Entry, Record, Struct, call, compiled, floats, inner, integers, records
from pkmodels.native.small_matrices import copy, dot, fill, solve_factorised
from pkmodels.solvers.halt import CURRENT

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 1000  # a safeguard only, since a few dozen are usually enough

_PROBLEM = Struct(
    "subjects points psi scaled",  # a row for each point
    "primal slack target primal_step slack_step",  # of each point
    "dual marginals dual_step system factor",  # of each subject, or pair of subjects
    "halt",
    "dsyrk dpotrf letters sizes numbers",  # BLAS and LAPACK, which take every argument by address
)
_problem_at = records(_PROBLEM.dtype)


def interior_point_weights(log_matrix: Floats) -> Floats:
    """Maximise sum_i ln sum_k w_k psi_ik. Every weight stays positive. Each row needs a finite entry."""
    psi = row_scaled(log_matrix)
    (n, count), dual = psi.shape, 1 / psi.sum(axis=1)
    scale = 2 * (dual @ psi).max()
    primal, dual, sizes = np.full(count, scale), dual / scale, np.array([n, count, 0, 0], np.int32)
    problem = _PROBLEM.new(
        halt=CURRENT.get().flag,
        subjects=n,
        points=count,
        psi=psi.T.copy(),
        scaled=np.empty((count, n)),
        primal=primal,
        slack=1 - dual @ psi,
        dual=dual,
        **{name: np.empty(count) for name in ("target", "primal_step", "slack_step")},
        **{name: np.empty(n) for name in ("marginals", "dual_step")},
        **{name: np.zeros((n, n)) for name in ("system", "factor")},
        dsyrk=get_cython_function_address("scipy.linalg.cython_blas", "dsyrk"),
        dpotrf=get_cython_function_address("scipy.linalg.cython_lapack", "dpotrf"),
        letters=np.frombuffer(b"UN".ljust(8), np.int64),
        sizes=sizes.view(np.int64),
        numbers=np.array([1.0, 0.0]),
    )
    iterate(problem.address)
    CURRENT.get().check()
    return primal / primal.sum()


@Entry
def iterate(address: int) -> int:
    problem = _problem_at(address, 0)
    n, count, centring = problem.subjects, problem.points, 0.0
    primal, slack, target = floats(problem.primal, 0), floats(problem.slack, 0), floats(problem.target, 0)
    primal_step, slack_step = floats(problem.primal_step, 0), floats(problem.slack_step, 0)
    dual, dual_step, marginals = floats(problem.dual, 0), floats(problem.dual_step, 0), floats(problem.marginals, 0)
    mu = _measure(problem)
    for _ in range(_MAX_ITERATIONS):
        for k in range(count):
            target[k] = centring * mu / slack[k]
        _find_dual_step(problem)
        primal_fall = dual_fall = 0.5
        for k in range(count):
            slack_step[k] = -dot(n, dual_step, floats(problem.psi, k * n))
            primal_step[k] = target[k] - primal[k] - primal[k] / slack[k] * slack_step[k]
            primal_fall, dual_fall = (
                max(primal_fall, -primal_step[k] / primal[k]),
                max(dual_fall, -slack_step[k] / slack[k]),
            )
        for i in range(n):
            dual_fall = max(dual_fall, -dual_step[i] / dual[i])
        # The longest steps, up to the whole, that keep every value positive.
        primal_length, dual_length = min(1.0, 0.99995 / primal_fall), min(1.0, 0.99995 / dual_fall)
        for k in range(count):
            primal[k] += primal_length * primal_step[k]
            slack[k] += dual_length * slack_step[k]
        mu, residual, objective, gap = _measure(problem), 0.0, 0.0, 0.0
        for i in range(n):
            dual[i] += dual_length * dual_step[i]
            residual = max(residual, abs(1 - dual[i] * marginals[i]))
            objective, gap = objective + math.log(marginals[i]), gap + math.log(dual[i] * marginals[i])
        if max(mu, residual, abs(gap) / (1 + abs(objective))) <= _TOLERANCE or integers(problem.halt, 0)[0]:
            break
        shortfall = max((1 - primal_length) ** 2, (1 - dual_length) ** 2, (residual - mu) / (residual + 100 * mu))
        centring = 1.0 if mu < _TOLERANCE < residual else min(0.3, shortfall)
    return 0


@inner
def _measure(problem: Record) -> float:
    """Set the marginals, and give the mean product of weight and slack."""
    n, primal, marginals = problem.subjects, floats(problem.primal, 0), floats(problem.marginals, 0)
    fill(n, 0.0, marginals)
    for k in range(problem.points):
        weight, column = primal[k], floats(problem.psi, k * n)
        for i in range(n):
            marginals[i] += weight * column[i]
    return dot(problem.points, primal, floats(problem.slack, 0)) / problem.points


@compiled
def _find_dual_step(problem: Record) -> None:
    n, dual, step = problem.subjects, floats(problem.dual, 0), floats(problem.dual_step, 0)
    for i in range(n):
        step[i] = 1 / dual[i]
    for k in range(problem.points):
        root, target = (
            math.sqrt(floats(problem.primal, 0)[k] / floats(problem.slack, 0)[k]),
            floats(problem.target, 0)[k],
        )
        column, scaled = floats(problem.psi, k * n), floats(problem.scaled, k * n)
        for i in range(n):
            scaled[i] = root * column[i]
            step[i] -= target * column[i]
    # Fortran stores matrices by column, so its upper triangle is the lower one here.
    upper, size, one, factor = problem.letters, problem.sizes, problem.numbers, floats(problem.factor, 0)
    call(problem.dsyrk, (upper, upper + 1, size, size + 4, one, problem.scaled, size, one + 8, problem.system, size))
    ridge = 0.0
    # The system is positive definite in theory, but not always after rounding. Its diagonal is raised until it is.
    while ridge < 1:
        copy(n * n, floats(problem.system, 0), factor)
        for i in range(n):
            factor[i * n + i] = (1 + ridge) * factor[i * n + i] + floats(problem.marginals, 0)[i] / dual[i]
        call(problem.dpotrf, (upper, size, problem.factor, size, size + 8))
        if not integers(size, 1)[0]:
            break
        ridge = max(10 * ridge, 1e-15)
    solve_factorised(n, factor, step)
