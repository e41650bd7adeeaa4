"""Whole fits, against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import logsumexp

import npsa
from npsa.likelihood import accuracy

from helpers import ONE_COMPARTMENT, ONE_COMPARTMENT_ODE, STEP_BY_STEP, bolus_log_matrix, bolus_study, data, model

STUDY = bolus_study(16)
GRID = [axis.ravel() for axis in np.meshgrid(np.geomspace(0.01, 1, 300), np.geomspace(1, 100, 300))]


def assay(observed, predicted):
    return 0.1 + 0.1 * observed


def marginals(theta, sd=assay):
    return logsumexp(bolus_log_matrix(STUDY, theta.ke, theta.v, sd), b=theta.prob.to_numpy(), axis=1)


def grid_bound(theta, sd=assay):
    ratios = bolus_log_matrix(STUDY, *GRID, sd) - marginals(theta, sd)[:, None]
    return 16 * (logsumexp(ratios, axis=0).max() - np.log(16))


@pytest.fixture(scope="module")
def best():
    return npsa.fit(STUDY, model(ONE_COMPARTMENT))


def test_no_point_of_a_fine_grid_could_improve_the_fit(best):
    assert best.converged
    assert best.log_likelihood == pytest.approx(marginals(best.theta).sum(), abs=1e-9)
    assert grid_bound(best.theta) <= best.d_bound + 1e-4 < 0.0101
    assert len(best.theta) <= 16


@pytest.mark.parametrize(
    ("factor", "key"), [("G=0.05", "gamma"), ("G=40", "gamma"), ("L=0", "lambda_"), ("L=9", "lambda_")]
)
def test_an_estimated_error_beats_its_neighbours_from_any_start(factor, key):
    def fitted(line):
        return npsa.fit(STUDY, model(f"{ONE_COMPARTMENT} / #Err / {line} / 0.05, 0.05, 0, 0"), sd_from="prediction")

    result = fitted(factor)
    [value] = getattr(result, key)
    assert result.converged
    for other in (0.9 * value, 1.1 * value):
        assert fitted(f"{factor[0]}={other}!").log_likelihood < result.log_likelihood
    assert fitted(f"{factor[0]}={value}!").log_likelihood == pytest.approx(result.log_likelihood, abs=0.01)


def test_a_fit_cut_short_says_so_and_its_bound_covers_its_gap():
    study = bolus_study(60, times=(1, 6))
    short, whole = (npsa.fit(study, model(ONE_COMPARTMENT), method=npsa.Hybrid(max_cycles=n)) for n in (1, 100))
    assert (short.converged, short.stop_reason) == (False, "max_cycles")
    assert 0 < whole.log_likelihood - short.log_likelihood <= short.d_bound


def test_osat_puts_points_at_subjects_own_optima(best):
    result = npsa.fit(STUDY, model(ONE_COMPARTMENT), method=npsa.OSAT(rt=0.5))
    optima = [
        minimize(
            lambda x, rows=rows: -bolus_log_matrix(rows, x[:1], x[1:], assay)[0, 0], [0.3, 20], method="Nelder-Mead"
        ).x
        for _, rows in STUDY.groupby("id")
    ]
    assert result.converged
    for point in result.theta[["ke", "v"]].to_numpy():
        assert np.abs(optima / point - 1).max(axis=1).min() < 2e-3
    assert 0 < best.log_likelihood - result.log_likelihood <= result.d_bound
    assert result.d_bound == pytest.approx(grid_bound(result.theta), rel=0.05)


@pytest.mark.parametrize("method", ["hybrid", npsa.OSAT(rt=0.3, nt=3)])
def test_one_seed_gives_one_result_on_any_number_of_threads(method):
    one, three = (npsa.fit(STUDY, model(ONE_COMPARTMENT_ODE), method=method, threads=n) for n in (1, 3))
    assert one.theta.equals(three.theta)
    assert one.model_evaluations == three.model_evaluations


@pytest.mark.parametrize("solver", ["auto", "cvode"])
def test_solvers_agree_with_the_closed_form_on_a_fit(best, solver):
    result = npsa.fit(STUDY, model(ONE_COMPARTMENT_ODE), solver=solver)
    assert result.log_likelihood == pytest.approx(best.log_likelihood, abs=0.005)
    assert result.log_likelihood == pytest.approx(marginals(result.theta).sum(), abs=1e-6)
    assert result.solver_disagreement < 1e-3


@pytest.mark.parametrize("amount", ["X(1)", "ABS(X(1))"], ids=["linear", "not linear"])
def test_a_stiff_model_fits_without_cvode(amount):
    # Exchange this fast doubles the volume and halves the rate constant, and does nothing else.
    stiff = model(
        f"#Pri / Ke, 0.01, 1 / V, 1, 100 / #Dif / XP(1) = -2*Ke*{amount} - 1E5*(X(1) - X(2))"
        " / XP(2) = 1E5*(X(1) - X(2)) / #Out / Y(1) = 2*X(1)/V"
    )
    result, plain = npsa.fit(bolus_study(6), stiff), npsa.fit(bolus_study(6), model(ONE_COMPARTMENT))
    assert result.converged
    assert result.log_likelihood == pytest.approx(plain.log_likelihood, abs=0.005)
    assert result.failed_evaluations == 0
    assert result.cvode_handovers == 0


def test_a_search_that_cvode_contradicts_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(accuracy, "SEARCH", 0.5)
    study = bolus_study(4, times=(8,), noise=1e-3)
    result = npsa.fit(study, model(f"{STEP_BY_STEP} / #Err / G=1! / 0.001, 0, 0, 0"), method=npsa.OSAT(rt=0.3))
    exact = bolus_log_matrix(study, result.theta.ke, result.theta.v, lambda y, f: 0.001)
    assert result.stop_reason == "solver_disagreement"
    assert result.log_likelihood == pytest.approx(
        logsumexp(exact, b=result.theta.prob.to_numpy(), axis=1).sum(), abs=1e-3
    )
    assert any("`solver='cvode'`" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", ["hybrid", npsa.OSAT(rt=0.5)])
def test_failures_in_part_of_the_box_are_counted_and_avoided(best, method):
    result = npsa.fit(STUDY, model(f"{ONE_COMPARTMENT} + 1E-99*SQRT(V - 8)"), method=method)
    assert result.failed_evaluations > 0
    assert any("evaluations failed" in warning for warning in result.warnings)
    assert -0.01 < best.log_likelihood - result.log_likelihood < result.d_bound + 1e-3


@pytest.mark.parametrize("method", ["hybrid", npsa.OSAT(rt=0.3, max_cycles=9)])
def test_a_subject_that_no_point_can_be_solved_for_is_named(method):
    rows = data("id,time,dose,out,wt / A,0,100,.,60 / A,1,.,2,. / B,0,100,.,0 / B,1,.,2,.")
    with pytest.raises(npsa.InputError, match="line 5, subject B: no point explains"):
        npsa.fit(rows, model(f"{ONE_COMPARTMENT}/wt / #Cov / wt"), method=method)


def test_warnings_name_outliers_edges_and_idle_parameters():
    study = STUDY.assign(out=STUDY.out.mask((STUDY.id == "s3") & (STUDY.time == 8), 60))
    text = " ".join(
        npsa.fit(study, model("#Pri / Ke, 0.01, 0.3 / V, 1, 100 / Q, 0, 1 / #Out / Y(1) = X(1)/V")).warnings
    )
    for words in (
        "No support point explains subject s3,",
        "upper end of the range of ke, 0.3",
        "No prediction depends on q",
    ):
        assert words in text


def test_a_range_far_too_wide_changes_nothing(best):
    result = npsa.fit(STUDY, model("#Pri / Ke, 0, 1E4 / V, 1E-3, 1E8 / #Out / Y(1) = X(1)/V"))
    assert result.log_likelihood == pytest.approx(best.log_likelihood, abs=0.01)
    assert result.warnings == []


def test_one_subject_with_one_sample():
    result = npsa.fit(data("id,time,dose,out / 1,0,100,. / 1,1,.,4"), model(ONE_COMPARTMENT))
    assert result.log_likelihood == pytest.approx(-np.log(0.5 * np.sqrt(2 * np.pi)), abs=1e-4)
    assert "Converged" in result.summary()


def test_evaluate_is_plain_bayes():
    theta = pd.DataFrame({"v": [20, 22, 19, 50], "ke": [0.15, 0.5, 0.3, 0.9], "prob": [0.5, 0.3, 0.2, 0]})
    result = npsa.evaluate(STUDY, model(f"{ONE_COMPARTMENT} / #Err / G=2 / 0.05, 0.05, 0, 0"), theta)
    posterior = theta.prob.to_numpy() * np.exp(
        bolus_log_matrix(STUDY, theta.ke, theta.v, assay) - marginals(theta)[:, None]
    )
    first = (100 / theta.v * np.exp(-0.5 * theta.ke)).to_numpy()
    assert result.log_likelihood == pytest.approx(marginals(theta).sum())
    assert result.gamma == [2]
    assert result.theta[theta.columns].to_numpy() == pytest.approx(theta.to_numpy())
    assert result.posterior.prob.to_numpy() == pytest.approx(posterior.ravel())
    assert result.d_bound == pytest.approx(grid_bound(theta), rel=0.01)
    assert result.pred.loc[0, ["pop_mean", "post_mean"]].tolist() == pytest.approx(
        [theta.prob @ first, posterior[0] @ first]
    )
    assert result.pred.pop_median[0] == pytest.approx((first[0] + first[2]) / 2)
    assert (result.aic, result.bic) == pytest.approx(-2 * result.log_likelihood + np.array([4, 2 * np.log(16)]))


@pytest.mark.parametrize("wandering", [3.0, 0.0], ids=["as it is", "with sweeps that must be taken again"])
def test_stopping_solves_early_changes_none_of_npsas_decisions(wandering, monkeypatch):
    study, method = bolus_study(8, noise=0.02), npsa.NPSA(t0=0.5, rt=0.3, nt=3, ns=5, max_cycles=6)
    study["time"] *= 1 + 0.01 * (study.index // 6)  # a design of its own for each
    own = model(f"{STEP_BY_STEP} / #Err / G=1 / 0.02, 0.02, 0, 0")
    monkeypatch.setattr("npsa.fitters.npsa._WANDERING", wandering)
    quick = npsa.fit(study, own, method=method)
    monkeypatch.setattr("npsa.fitters.npsa._HOTTEST_WITH_FLOORS", 0)
    assert quick.theta.equals(npsa.fit(study, own, method=method).theta)
