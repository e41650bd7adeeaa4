"""All four methods on simulated problems whose maximum is known without any of the product's code.

Each problem has one random parameter and its own NumPy likelihood. Its maximum is known in closed form, or is
bracketed by brute force.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import npsa

from helpers import model

DOSE = 100
# The search of D stops when it expects to add less than this to the bound. No bracket is wider, and an annealer
# that stops at eps = 1e-6 is well within it.
PRECISION = 1e-4


@dataclass(frozen=True)
class Problem:
    """`log_matrix(values, gamma)` has a row per subject and a column per value of the parameter.

    `bracket(gamma)` gives limits on the maximum log-likelihood at that gamma, and `gamma` is the best one.
    `optima` are the subjects' own best values, and `grid` is fine enough to find the maximum of D to within 1e-5.
    """

    data: pd.DataFrame
    text: str
    log_matrix: Callable
    bracket: Callable
    optima: np.ndarray
    grid: np.ndarray
    gamma: float = 1


def study(levels, times):
    rows = []
    for subject, own in enumerate(levels):
        rows.append((subject, 0, DOSE, None))
        rows += [(subject, time, None, level) for time, level in zip(times, own, strict=True)]
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out"])


def log_marginals_by_em(log_matrix, iterations):
    """Each subject's log-likelihood after EM for the weights of the given points."""
    psi = np.exp(log_matrix)
    n, count = psi.shape
    weights = np.full(count, 1 / count)
    for _ in range(iterations):
        # The floor keeps the weights from becoming denormal numbers, which are slow.
        weights = np.maximum(weights * ((1 / (psi @ weights)) @ psi) / n, 1e-100)
    return np.log(psi @ weights)


def lindsays_bound(log_matrix, log_marginals):
    """n ln(1 + max D / n), with the maximum taken over the matrix's points."""
    n = len(log_matrix)
    return n * (logsumexp(log_matrix - log_marginals[:, None], axis=0).max() - np.log(n))


@functools.cache
def point_mass():
    """Normal observations of SD 1 that span at most 2. The maximum is a single point at their mean.

    With residuals r and a shift t from the mean, 1 + D / n is mean(exp(r t)) exp(-t^2 / 2). By Hoeffding's lemma the
    first factor is at most exp(t^2 / 2) when the residuals span at most 2, so D is nowhere above 0.
    """
    levels = np.random.default_rng(1).uniform(1.2, 2.8, (6, 1))
    maximum = norm.logpdf(levels, levels.mean()).sum()
    return Problem(
        data=study(levels, [1]),
        # The output is a constant. Its parameter is called Ke only so that the dose has a compartment to go to.
        text="#Pri / Ke, 0, 5 / #Out / Y(1) = Ke / #Err / G=1! / 1, 0, 0, 0",
        log_matrix=lambda means, gamma: norm.logpdf(levels, means, gamma),
        bracket=lambda gamma: (maximum, maximum),
        optima=levels[:, 0],
        grid=np.linspace(0, 5, 5000),
    )


@functools.cache
def separated_subjects():
    """A bolus with a random volume and an estimated gamma, in subjects too far apart to share a support point.

    The level is linear in 1 / V, so each subject's optimum comes from a least-squares slope, and has weight 1 / n.
    With an assay SD of 1, gamma is the root mean square of all the residuals. Neighbours are about 20 SDs apart or
    more, so a subject's likelihood at another's point is far below rounding error.
    """
    times, volumes = np.array([0.5, 1, 2, 4, 8]), np.array([10, 14, 20, 30, 45])
    amounts, n = DOSE * np.exp(-0.2 * times), len(volumes)
    levels = np.random.default_rng(2).normal(amounts / volumes[:, None], 0.1)
    optima = (amounts @ amounts) / (levels @ amounts)
    residuals = levels - amounts / optima[:, None]

    def bracket(gamma):
        maximum = norm.logpdf(residuals, 0, gamma).sum() - n * np.log(n)
        return maximum, maximum

    return Problem(
        data=study(levels, times),
        text="#Pri / V, 8, 50 / Ke, 0.2! / #Out / Y(1) = X(1)/V / #Err / G=0.3 / 1, 0, 0, 0",
        log_matrix=lambda v, gamma: norm.logpdf(levels[:, None], amounts / v[:, None], gamma).sum(axis=2),
        bracket=bracket,
        optima=optima,
        grid=1 / np.linspace(1 / 50, 1 / 8, 100_000),
        gamma=np.sqrt(np.mean(residuals**2)),
    )


@functools.cache
def overlapping_subjects():
    """A differential equation with two noisy samples a subject, so that subjects share their support points.

    EM on a grid of 5,000 points gives a distribution, whose log-likelihood is a lower limit on the maximum. Adding
    its Lindsay's bound, from a grid that is 8 times finer, gives an upper limit.
    """
    times, sd, rng = np.array([2, 6]), 0.3, np.random.default_rng(3)

    def curves(rates):
        return DOSE / 20 * np.exp(-np.outer(rates, times))

    levels = rng.normal(curves(rng.normal(np.tile([0.15, 0.45], 4), 0.05)), sd)

    def log_matrix(rates, gamma=1):
        return norm.logpdf(levels[:, None], curves(rates), gamma * sd).sum(axis=2)

    grid = np.linspace(0.02, 1, 40_000)
    on_grid = log_matrix(grid)
    log_marginals = log_marginals_by_em(on_grid[:, ::8], 150_000)
    lower = log_marginals.sum()
    upper = lower + lindsays_bound(on_grid, log_marginals) + 1e-5
    return Problem(
        data=study(levels, times),
        text="#Pri / Ke, 0.02, 1 / #Dif / XP(1) = -Ke*X(1) / #Out / Y(1) = X(1)/20 / #Err / G=1! / 0.3, 0, 0, 0",
        log_matrix=log_matrix,
        bracket=lambda gamma: (lower, upper),
        optima=grid[on_grid.argmax(axis=1)],
        grid=grid,
    )


SCHEDULE = {"rt": 0.5, "nt": 3, "eps": 1e-6}
METHODS = {"hybrid": npsa.Hybrid(), "npsa": npsa.NPSA(**SCHEDULE), "osat": npsa.OSAT(**SCHEDULE), "npag": npsa.NPAG()}
every_problem = pytest.mark.parametrize("make", [point_mass, separated_subjects, overlapping_subjects])


@functools.cache
def fitted(make, method):
    return npsa.fit(make().data, model(make().text), method=METHODS[method], threads=1)


def log_marginals_of(result, problem):
    log_matrix = problem.log_matrix(result.theta.iloc[:, 0].to_numpy(), result.gamma[0])
    return logsumexp(log_matrix, b=result.theta.prob.to_numpy(), axis=1)


@every_problem
def test_the_maximum_is_bracketed_tightly(make):
    lower, upper = make().bracket(make().gamma)
    assert 0 <= upper - lower < PRECISION


@pytest.mark.parametrize(
    ("make", "method", "tolerance"),
    [
        (point_mass, "hybrid", PRECISION),
        (point_mass, "npsa", PRECISION),
        (point_mass, "npag", PRECISION),
        (separated_subjects, "hybrid", PRECISION),
        (separated_subjects, "npsa", PRECISION),
        (separated_subjects, "osat", PRECISION),
        # NPAG's finest step is 0.2 / 2^10 of the range, or 0.008 L, and the least standard error is 0.05 L. Being half
        # a step off loses up to 0.004 over all subjects, and gamma's steps of over 1% lose about 0.001 more.
        (separated_subjects, "npag", 0.005),
        # EM steps approach shared points slowly, so here hybrid promises only its stopping rule: a bound under 0.01.
        (overlapping_subjects, "hybrid", 0.01),
        (overlapping_subjects, "npsa", PRECISION),
        (overlapping_subjects, "npag", PRECISION),
    ],
)
def test_the_method_reaches_the_known_maximum(make, method, tolerance):
    problem, result = make(), fitted(make, method)
    lower, upper = problem.bracket(problem.gamma)
    assert result.converged
    assert lower - tolerance <= result.log_likelihood <= upper + 1e-7
    # With 25 observations, a relative error e in gamma loses 25 e^2 of log-likelihood.
    assert result.gamma[0] == pytest.approx(problem.gamma, rel=np.sqrt(tolerance / 25))


@pytest.mark.parametrize("make", [point_mass, overlapping_subjects])
def test_osat_reaches_the_best_distribution_on_the_subjects_optima_which_is_not_the_maximum(make):
    problem, result = make(), fitted(make, "osat")
    expected = log_marginals_by_em(problem.log_matrix(problem.optima, 1), 20_000).sum()
    assert result.converged
    # A chain within eps of its subject's maximum is up to sqrt(2 eps) standard errors from it. The other subjects'
    # likelihoods change in proportion to that distance.
    assert result.log_likelihood == pytest.approx(expected, abs=np.sqrt(2 * SCHEDULE["eps"]))
    assert expected < problem.bracket(1)[0] - 0.01


@every_problem
@pytest.mark.parametrize("method", METHODS)
def test_the_reported_likelihood_is_that_of_the_reported_distribution(make, method):
    result = fitted(make, method)
    assert result.log_likelihood == pytest.approx(log_marginals_of(result, make()).sum(), abs=1e-7)


@every_problem
@pytest.mark.parametrize("method", METHODS)
def test_the_reported_bound_is_lindsays_and_covers_the_true_gap(make, method):
    problem, result = make(), fitted(make, method)
    [gamma] = result.gamma  # the bound holds at the fitted gamma
    by_brute_force = lindsays_bound(problem.log_matrix(problem.grid, gamma), log_marginals_of(result, problem))
    assert result.d_bound == pytest.approx(by_brute_force, abs=PRECISION)
    assert problem.bracket(gamma)[1] - result.log_likelihood <= result.d_bound + PRECISION
