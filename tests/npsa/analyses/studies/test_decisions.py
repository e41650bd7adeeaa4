"""Simulation, target attainment and dosing, against the closed forms of one compartment."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

import npsa
from npsa import InputError

from helpers import ONE_COMPARTMENT, bolus_study, data, model

KE, V, PROB = np.array([0.1, 0.2, 0.4]), np.array([10.0, 20.0, 15.0]), np.array([0.5, 0.3, 0.2])
HEADER = "id,time,dose,dur,addl,ii,out"
SINGLE = f"{HEADER} / a,0,100,0,.,.,. / a,1,.,.,.,.,-1 / a,6,.,.,.,.,-1"


def scored(text):
    points = pd.DataFrame({"ke": KE, "v": V, "prob": PROB})
    return npsa.evaluate(bolus_study(3), model(text), points, threads=1)


@pytest.fixture(scope="module")
def run():
    return scored(f"{ONE_COMPARTMENT} / #Err / G=2! / 0.05, 0.05, 0, 0")


def test_simulated_subjects_follow_the_distribution_and_can_be_fitted(run, tmp_path):
    template = data(f"{SINGLE} / =b,0,50,2,.,.,. / =b,2,.,.,.,.,-1 / =b,3,.,.,.,.,-99")
    simulated = npsa.simulate(run, template, draws=600)
    drawn, rows, exposure = (simulated.tables[name] for name in ("parameters", "data", "exposure"))
    ke, v = drawn.ke.to_numpy(), drawn.v.to_numpy()
    assert [np.mean(ke == each) for each in KE] == pytest.approx(PROB, abs=0.05)
    assert rows.OUT[rows.TIME == 6].tolist() == pytest.approx(100 / v * np.exp(-6 * ke))
    assert rows.OUT[rows.TIME == 2].tolist() == pytest.approx(25 / ke / v * -np.expm1(-2 * ke))
    assert (set(rows.OUT[rows.TIME == 3]), rows.ID.iloc[-1]) == ({-99}, "=b_600")
    first = exposure[exposure.regimen == "a"]
    expected = [100 / v / ke * -np.expm1(-6 * ke), 100 / v, 100 / v * np.exp(-6 * ke)]
    assert pytest.approx(np.array(expected), rel=1e-7) == first[["auc", "peak", "trough"]].to_numpy().T

    npsa.simulate(run, data(SINGLE), draws=30).save(tmp_path, figures="svg")
    again = npsa.fit(tmp_path / "data.csv", model(f"{ONE_COMPARTMENT} / #Err / G=1! / 0.001, 0, 0, 0"), threads=1)
    assert np.sort(again.theta.ke) == pytest.approx(KE, abs=1e-4)
    assert (tmp_path / "profiles.svg").exists()


def test_noise_has_the_error_models_sd_about_the_true_value(run):
    true, noisy = (npsa.simulate(run, data(SINGLE), draws=1500, noise=noise).table.OUT for noise in (False, True))
    errors = ((noisy - true) / (0.1 + 0.1 * true)).dropna()
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.05)


def test_split_sampling_spreads_the_points_within_the_ranges(run):
    drawn = npsa.simulate(run, data(SINGLE), draws=3000, population="split").tables["parameters"]
    variance = PROB @ (V - PROB @ V) ** 2
    assert drawn.v.var() == pytest.approx(variance * (1 + 1 / 3), rel=0.06)
    assert drawn.ke.between(0.01, 1).all()


def test_a_fitted_subjects_exposure_is_its_posterior_mean(run):
    posterior = run.posterior.prob.to_numpy().reshape(3, 3)
    found = npsa.exposure(run, start=1, end=12)
    assert found.auc.tolist() == pytest.approx(posterior @ (100 / V / KE * (np.exp(-KE) - np.exp(-12 * KE))))
    assert npsa.exposure(run)[["start", "end"]].to_numpy().tolist() == [[0, 8]] * 3


@pytest.mark.parametrize(("regimens", "interval", "addl"), [(1, 24, 4), (2, 8, -1), (12, 5.5, 2)])
@pytest.mark.parametrize(("measure", "success"), [("time", 0.6), ("auc", 30), ("peak", 5), ("trough", 1)])
def test_pta(run, regimens, interval, addl, measure, success):
    amounts, mics, end = 40.0 * np.arange(regimens, 0, -1), [4, 0.25, 1], interval * max(addl + 1, 1)
    rows = [f"{k + 1},0,{a},0,{addl},{interval},. / {k + 1},{end},.,.,.,.,-1" for k, a in enumerate(amounts)]
    found = npsa.pta(
        run, data(" / ".join([HEADER, *rows])), measure=measure, mics=mics, success=success, free_fraction=0.8
    )
    accumulated = (1 if addl < 0 else -np.expm1(-KE * end)) / -np.expm1(-KE * interval)
    peak = (0.8 * amounts[:, None, None] / V * accumulated / np.array(mics)[:, None]).reshape(-1, 3)
    index = {
        "time": (np.log(peak) / KE / interval).clip(0, 1),
        "auc": peak / KE * -np.expm1(-KE * interval),
        "peak": peak,
        "trough": peak * np.exp(-KE * interval),
    }[measure]
    assert found.table.regimen.unique().tolist() == [str(k + 1) for k in range(regimens)]
    assert found.table.pta.tolist() == pytest.approx((index >= success) @ PROB)
    assert found.table["mean"].tolist() == pytest.approx(index @ PROB, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"success": 50}, "For 50% write 0.5"),
        ({"mics": [0]}, "an MIC"),
        ({"start": 5, "end": 2}, "span"),
        ({"outeq": 2}, "1 output"),
    ],
)
def test_a_bad_target_is_explained(run, options, words):
    with pytest.raises(InputError, match=words):
        npsa.pta(run, data(SINGLE), **{"measure": "time", "mics": [1], "success": 0.5, **options})


PATIENT = f"{HEADER} / p,0,100,0,.,.,. / p,3,.,.,.,.,2.4"
POSTERIOR = PROB * norm.pdf(2.4, 100 / V * np.exp(-3 * KE), 0.34)
POSTERIOR /= POSTERIOR.sum()


@pytest.mark.parametrize("bias_weight", [0, 1])
@pytest.mark.parametrize(
    ("options", "past", "unit"),
    [
        ({}, np.exp(-20 * KE), np.exp(-8 * KE)),
        ({"measure": "auc"}, (np.exp(-12 * KE) - np.exp(-20 * KE)) / KE, -np.expm1(-8 * KE) / KE),
        ({"duration": 2, "after": 2}, np.exp(-14 * KE), -np.expm1(-2 * KE) / KE / 2),
        ({"doses": 2, "same_dose": True}, np.exp(-28 * KE), np.exp(-8 * KE) + np.exp(-16 * KE)),
    ],
    ids=["trough", "auc", "infusion", "same dose"],
)
def test_the_best_dose(run, options, past, unit, bias_weight):
    advice = npsa.dose(run, data(PATIENT), target=9, start=12, interval=8, bias_weight=bias_weight, **options)
    past, unit = 100 * past / V, unit / V
    by_mean = (9 - POSTERIOR @ past) / (POSTERIOR @ unit)
    best = by_mean if bias_weight else POSTERIOR @ (unit * (9 - past)) / (POSTERIOR @ unit**2)
    outcomes, last = past + best * unit, advice.table.iloc[-1]
    assert advice.tables["posterior"].prob.tolist() == pytest.approx(POSTERIOR)
    assert (last.dose, last["mean"]) == pytest.approx((best, POSTERIOR @ outcomes), rel=1e-6)
    assert last.sd == pytest.approx(np.sqrt(POSTERIOR @ (outcomes - POSTERIOR @ outcomes) ** 2), rel=1e-5)
    assert "No support point explains" not in advice.summary()
    assert any("no infusion of input 1" in warning for warning in advice.warnings) == ("duration" in options)


def test_a_loading_dose_and_limits(run):
    new = data(f"{HEADER} / p,0,.,.,.,.,-99")
    advice = npsa.dose(run, new, target=2, start=0, interval=8, doses=3, bias_weight=1)
    effects = np.tril([[PROB @ (np.exp(-8 * KE * (1 + i - j)) / V) for j in range(3)] for i in range(3)])
    assert advice.table.dose.tolist() == pytest.approx(np.linalg.solve(effects, [2, 2, 2]), rel=1e-6)
    for target, limit, words in ((50, 120, "lower or upper limit"), (1e-3, 0, "HOLD THE DOSE")):
        advice = npsa.dose(run, data(PATIENT), target=target, start=12, interval=8, max_dose=120)
        assert advice.table.dose[0] == pytest.approx(limit)
        assert any(words in warning for warning in advice.warnings)


def test_the_best_dose_of_a_saturable_drug():
    from scipy.special import lambertw

    run = scored(f"{ONE_COMPARTMENT} / #Dif / XP(1) = -40*Ke*X(1)/(20 + X(1))")

    def loss(amount):
        return PROB @ (20 * lambertw(amount / 20 * np.exp((amount - 320 * KE) / 20)).real / V - 4) ** 2

    advice = npsa.dose(run, data(f"{HEADER} / p,0,.,.,.,.,-99"), target=4, start=0, interval=8)
    assert advice.table.dose[0] == pytest.approx(minimize_scalar(loss, bounds=(1, 500)).x, rel=1e-4)


def test_a_patient_unlike_any_point_and_a_dose_in_the_past(run):
    odd = npsa.dose(run, data(PATIENT.replace("2.4", "0.2")), target=2, start=12, interval=8)
    assert "CHECK AND REPEAT THE LEVEL" in odd.stops[0]
    assert any("No support point explains this patient" in warning for warning in odd.warnings)
    assert odd.plot().axes[0].get_title() == "Patient p"
    with pytest.raises(InputError, match="the history runs to 3"):
        npsa.dose(run, data(PATIENT), target=2, start=2, interval=8)
