"""The published methods, priors, fixed effects and Python likelihoods."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logsumexp
from scipy.stats import binom, norm

import npsa
from npsa.fitters import npag

from helpers import ONE_COMPARTMENT, binomial_logit, bolus_log_matrix, bolus_study, model

STUDY = bolus_study(8)
ESTIMATED = f"{ONE_COMPARTMENT} / #Err / G=3 / 0.1, 0.1, 0, 0"
QUICK = {"rt": 0.5, "nt": 3}
METHODS = [npsa.OSAT(**QUICK), npsa.NPSA(**QUICK), npsa.NPSA(choice=2, support_points=12, **QUICK), npsa.NPAG()]
every_method = pytest.mark.parametrize("method", METHODS, ids=["osat", "npsa 3", "npsa 2", "npag"])


@pytest.fixture(scope="module")
def best():
    return npsa.fit(STUDY, model(ESTIMATED))


@every_method
def test_each_method_ends_near_the_maximum_with_a_consistent_result(best, method):
    result = npsa.fit(STUDY, model(ESTIMATED), method=method)
    matrix = bolus_log_matrix(STUDY, result.theta.ke, result.theta.v, lambda y, f: result.gamma[0] * (0.1 + 0.1 * y))
    assert result.converged
    assert result.log_likelihood == pytest.approx(logsumexp(matrix, b=result.theta.prob.to_numpy(), axis=1).sum())
    assert result.theta.prob.sum() == pytest.approx(1)
    assert -0.01 < best.log_likelihood - result.log_likelihood < min(1, result.d_bound + 0.01)
    assert result.gamma == pytest.approx(best.gamma, rel=0.1)


def test_npsa_merges_points_that_coincide():
    copies = pd.concat([STUDY[STUDY.id == "s0"].assign(id=name) for name in "abcd"])
    assert len(npsa.fit(copies, model(ONE_COMPARTMENT), method=npsa.NPSA(choice=2, eps=1e-6, **QUICK)).theta) == 1


def test_npags_first_cycle_is_the_best_mixture_on_its_grid_however_that_is_split(monkeypatch):
    def first_cycle():
        return npsa.fit(STUDY, model(ONE_COMPARTMENT), method=npsa.NPAG(grid_points=20_000, max_cycles=1))

    whole = first_cycle()
    monkeypatch.setattr(npag, "_BLOCK", 8 * 3000)
    assert (whole.stop_reason, len(whole.theta) <= 8) == ("max_cycles", True)
    assert first_cycle().log_likelihood == pytest.approx(whole.log_likelihood, abs=0.2)


def test_npag_needs_two_passes_of_eleven_halvings_to_converge():
    result = npsa.fit(STUDY[STUDY.id == "s0"], model("#Pri / Ke, 0, 1 / #Out / Y(1) = 3"), method="npag")
    assert (result.converged, len(result.cycles)) == (True, 23)


@pytest.mark.parametrize("kind", [npsa.Hybrid, npsa.OSAT, npsa.NPSA, npsa.NPAG])
def test_a_prior_starts_any_method(kind):
    top = npsa.fit(STUDY, model(ONE_COMPARTMENT))
    prior = top.theta.rename(columns=str.upper).iloc[:, ::-1].assign(PROB=7)
    result = npsa.fit(STUDY, model(ONE_COMPARTMENT), method=kind(max_cycles=1), prior=prior)
    assert result.log_likelihood > top.log_likelihood - (0.5 if kind is npsa.OSAT else 0.01)


SHARED_VOLUME = "#Pri / V, 8 / Ke, 0.01, 1 / #Out / Y(1) = X(1)/V"


@pytest.mark.parametrize("method", ["hybrid", npsa.NPSA(**QUICK)])
def test_a_fixed_effect_is_estimated_with_the_distribution(method):
    def held(volume):
        return npsa.fit(STUDY, model(SHARED_VOLUME.replace("V, 8", f"V, {volume}!"))).log_likelihood

    result = npsa.fit(STUDY, model(SHARED_VOLUME), method=method)
    volume = result.fixed["v"]
    assert (list(result.theta), result.settings["ranges"]["v"]) == (["ke", "prob"], [-80, 80])
    assert result.log_likelihood == pytest.approx(held(volume), abs=0.02)
    assert max(held(0.98 * volume), held(1.02 * volume)) < result.log_likelihood


@pytest.mark.parametrize("method", [METHODS[0], METHODS[3]])
def test_osat_and_npag_hold_a_fixed_effect_and_say_so(method):
    result = npsa.fit(STUDY, model(SHARED_VOLUME), method=method)
    assert result.fixed == {"v": 8}
    assert "held v at the starting value" in result.warnings[0]


def test_a_fixed_effects_range_can_be_changed():
    result = npsa.fit(STUDY, npsa.read_model(model(SHARED_VOLUME), ranges={"V": (5, 12)}))
    assert result.fixed == {"v": 12}
    assert any("`ranges={'v': (LOW, HIGH)}`" in warning for warning in result.warnings)


def test_hybrid_leaves_a_lesser_maximum_in_beta():
    def two_maxima(data, p):
        profile = np.maximum(-((p["b"] + 4) ** 2), 0.1 - (p["b"] - 5) ** 2 / 4)
        return norm.logpdf(data["y"], p["mu"]) + profile

    custom = npsa.CustomLikelihood(two_maxima, ranges={"mu": (-3, 3)}, fixed={"b": (-4, -10, 10)})
    result = npsa.fit(pd.DataFrame({"y": [-1.0, 0, 1]}), custom)
    assert result.fixed["b"] == pytest.approx(5, abs=0.02)
    assert any("second maximum at b = -4" in warning for warning in result.warnings)


def counts():
    rng = np.random.default_rng(3)
    x = rng.uniform(-1, 1, 14)
    return pd.DataFrame({"x": x, "n": 60, "y": rng.binomial(60, expit(np.tile([-2, 1], 7) + x))})


@pytest.mark.parametrize("method", ["hybrid", *METHODS])
def test_a_python_likelihood_works_with_every_method(method, tmp_path):
    table = counts()

    def value(mu, weights, beta):
        logs = binom.logpmf(table[["y"]], 60, expit(np.asarray(mu) + beta * table[["x"]].to_numpy()))
        return logsumexp(logs, b=np.asarray(weights), axis=1).sum()

    result = npsa.fit(table, binomial_logit("x", start=1), method=method, out=tmp_path)
    two_points = -minimize(lambda mu: -value(mu, [0.5, 0.5], result.fixed["beta"]), [-2, 1]).fun
    assert result.log_likelihood == pytest.approx(value(result.theta.mu, result.theta.prob, result.fixed["beta"]))
    assert result.log_likelihood > two_points - 0.01
    assert npsa.load(tmp_path).summary() == result.summary()


def test_a_subjects_rows_are_added():
    table = pd.DataFrame({"who": ["a", "b", "a"], "y": [0.5, 2, 1]})
    custom = npsa.CustomLikelihood(
        lambda data, p: norm.logpdf(data["y"], p["Mu"]), ranges={"Mu": (0, 3)}, subject="who"
    )
    result = npsa.evaluate(table, custom, pd.DataFrame({"mu": [1, 2]}))
    expected = np.log(np.mean(norm.pdf(0.5, [1, 2]) * norm.pdf(1, [1, 2])) * np.mean(norm.pdf(2, [1, 2])))
    assert (result.log_likelihood, result.posterior.id.unique().tolist()) == (pytest.approx(expected), ["a", "b"])


@pytest.mark.parametrize("method", ["hybrid", "osat"])
def test_an_error_in_a_python_likelihood_reaches_the_caller(method):
    calls = iter(range(5))
    custom = npsa.CustomLikelihood(lambda data, p: -(p["mu"] ** 2) + 0 / (4 - next(calls, 4)), ranges={"mu": (0, 1)})
    with pytest.raises(ZeroDivisionError):
        npsa.fit(counts(), custom, method=method)


def test_a_python_likelihood_that_sums_is_refused():
    with pytest.raises(npsa.InputError, match="not their sum"):
        npsa.fit(counts(), npsa.CustomLikelihood(lambda data, p: p["mu"].sum(), ranges={"mu": (0, 1)}))


def test_peaks_where_subjects_ridges_cross_are_found():
    # Each subject fixes only a line in the plane, and D peaks where lines cross.
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"angle": rng.uniform(0, np.pi, 20), "offset": rng.uniform(-0.8, 0.8, 20)})

    def on_line(data, p):
        return norm.logpdf(p["a"] * np.cos(data["angle"]) + p["b"] * np.sin(data["angle"]), data["offset"], 0.01)

    result = npsa.fit(table, npsa.CustomLikelihood(on_line, ranges={"a": (-1, 1), "b": (-1, 1)}))
    columns = {name: table[[name]].to_numpy() for name in table}
    marginals = logsumexp(
        on_line(columns, {name: result.theta[name].to_numpy() for name in "ab"}), b=result.theta.prob.to_numpy(), axis=1
    )
    a, b = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, 700)] * 2))
    assert 20 * (logsumexp(on_line(columns, {"a": a, "b": b}) - marginals[:, None], axis=0).max() - np.log(20)) < 0.01


@pytest.mark.parametrize("power", [-0.6, 0.0])
def test_a_fixed_effect_can_reach_zero_and_change_sign(power):
    weights, times = np.repeat([20.0, 40, 80, 160], 2), np.array([1, 3, 8])
    rows = []
    for id, (weight, ke) in enumerate(zip(weights, [0.1, 0.4] * 4, strict=True)):
        levels = 5 * np.exp(-ke * (weight / 70) ** power * times)
        rows += [(id, 0, 100, None, weight), *((id, t, None, y, weight) for t, y in zip(times, levels, strict=True))]
    text = "#Pri / K, 0.01, 1 / P, 0.75 / #Cov / wt / #Sec / Ke = K*(wt/70)**P / #Out / Y(1) = X(1)/20"
    study = pd.DataFrame(rows, columns=["id", "time", "dose", "out", "wt"])
    result = npsa.fit(study, model(f"{text} / #Err / G=1! / 0.01, 0.02, 0, 0"), threads=1)
    assert result.fixed["p"] == pytest.approx(power, abs=0.005)
    assert "has the other sign" not in result.summary().replace("\n ", "")  # An exponent may have either.


def test_no_one_is_told_to_widen_a_range_below_zero():
    rising = pd.DataFrame({"id": 1, "time": [0, 1, 5], "dose": [100, None, None], "out": [None, 5, 5.2]})
    [warning] = npsa.fit(rising, model(ONE_COMPARTMENT.replace("0.01", "0")), threads=1).warnings
    assert "ke at its lower bound 0" in warning
    assert "widen" not in warning.lower()
