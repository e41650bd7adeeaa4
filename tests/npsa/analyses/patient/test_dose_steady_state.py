"""A regimen is judged at steady state unless a horizon is named; and the commands agree on what it leads to."""

import itertools

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa import InputError

from helpers import ONE_COMPARTMENT, bolus_study, data, model
from ward import AUC, HISTORY, MODEL, NEW, POPULATION, advise, flowing, level, posterior, said, steady_trough, treated


def test_the_regimen_is_that_of_brute_force_at_steady_state():
    advice = advise(treated(crcl=50, level=24), **AUC, max_trough=25)
    cl, v, weights = posterior(advice)
    cl = cl / 2
    within = {}
    for amount, interval in itertools.product(AUC["sizes"], AUC["intervals"]):
        auc = amount * 24 / interval / cl
        if weights @ (steady_trough(cl, v, amount, interval) > 25) <= 0.1:
            within[amount, interval] = weights @ ((auc >= 400) & (auc <= 600))
    options = advice.tables["options"]
    assert options.query("chosen").within.item() == pytest.approx(max(within.values()), abs=0.01)
    assert (options.steady_state.all(), set(options.until)) == (True, {np.inf})
    for row in options.itertuples():
        assert row.mean == pytest.approx(weights @ (row.dose * 24 / row.interval / cl), rel=1e-6)
        assert row.trough == pytest.approx(weights @ steady_trough(cl, v, row.dose, row.interval), rel=1e-6)


def test_the_first_day_stands_beside_it():
    advice = advise(**AUC)
    cl, v, weights = posterior(advice)
    for row in advice.tables["options"].itertuples():
        doses = [*HISTORY, *((time, row.dose) for time in np.arange(72, 96, row.interval))]
        cleared = row.dose * 24 / row.interval + v * (level(cl, v, 72, doses) - level(cl, v, 96, doses))
        assert row.first_day_mean == pytest.approx(weights @ (cleared / cl), rel=1e-6)
        assert row.first_day_over == pytest.approx(weights @ (cleared / cl > 600), abs=2e-3)
    assert (advice.table.time[0], advice.table.until.iloc[-1]) == (72, 96)
    assert "is judged at steady state" in flowing(advice)


def test_the_steady_state_has_the_last_covariates():
    patient = "id,time,dose,dur,out,wt,crcl / p,0,1000,2,.,70,100 / p,200,1000,2,.,.,80 / p,211,.,.,-99,.,."
    advice = advise(patient, start=212, measure="auc24", target=500, interval=12, same_dose=True, bias_weight=1)
    cl, _, weights = posterior(advice)
    assert advice.table.dose[0] == pytest.approx(250 / (weights @ (1 / (0.8 * cl))), rel=0.01)


def test_one_dose_for_a_target_comes_with_the_regimen_that_holds_it():
    advice = advise(NEW, start=0, target=15, interval=12, bias_weight=1)
    cl, v, weights = posterior(advice)
    [load] = advice.table.itertuples()
    [then] = advice.tables["maintenance"].itertuples()
    assert load.dose == pytest.approx(15 / (weights @ level(cl, v, 12, [(0, 1)])), rel=1e-6)
    assert then.dose == pytest.approx(15 / (weights @ steady_trough(cl, v, 1, 12)), rel=0.01)
    assert (
        f"{load.rounded_dose:g} over 2 once at time 0, then {then.rounded_dose:g} over 2 every 12 from time 12."
        in flowing(advice)
    )
    assert "maintenance" not in advise(NEW, start=0, target=15, interval=12, doses=1).tables


def test_a_saturable_drug_that_may_accumulate_counts_as_over():
    """On a continuous infusion the steady level is Km R / (Vmax - R), and there is none for R above Vmax."""
    text = "#Pri / Vmax, 1, 100 / V, 1, 100 / #Dif / XP(1) = RATEIV(1) - Vmax*X(1)/(5*V + X(1)) / #Out / Y(1) = X(1)/V"
    vmax = np.array([14.0, 19, 20, 21, 22, 24])
    weights = np.array([0.04, 0.16, 0.2, 0.2, 0.2, 0.2])
    study = data("id,time,dose,dur,out / a,0,400,24,. / a,24,.,.,9")
    run = npsa.evaluate(study, model(text), pd.DataFrame({"vmax": vmax, "v": 20.0, "prob": weights}), threads=1)

    def steady(amount):
        rate = amount / 24
        return np.where(rate < vmax, 5 * rate / np.maximum(vmax - rate, 1e-9), np.inf)

    sizes = range(100, 601, 20)
    within = {size: weights @ ((steady(size) >= 10) & (steady(size) <= 20)) for size in sizes}
    aim = {"window": (10, 20), "sizes": sizes, "start": 0, "interval": 24, "duration": 24}
    advice = npsa.dose(run, data("id,time,dose,out / p,0,.,-99"), **aim)
    chosen = advice.tables["options"].query("chosen").iloc[0]
    levels = steady(chosen.dose)
    assert chosen.within == pytest.approx(max(within.values()))
    assert (chosen.no_steady_state, chosen.over) == pytest.approx((0.04, weights @ (levels > 20)))
    assert chosen["mean"] == pytest.approx(np.average(levels[1:], weights=weights[1:]), rel=1e-4)
    assert said(advice.warnings, "accumulates without limit")


def test_another_drug_that_is_kept_up_is_in_the_steady_state_and_one_that_ends_is_warned_of():
    text = (
        "#Pri / CL, 0, 50 / V, 0, 500 / #Dif / XP(1) = RATEIV(1) - CL/V*X(1)/(1 + X(2)/100) / "
        "XP(2) = RATEIV(2) - 0.1*X(2) / #Out / Y(1) = X(1)/V"
    )
    patient = "id,time,dose,dur,addl,ii,input,out / p,0,240,24,{},24,2,. / p,1,.,.,.,.,.,-99"
    aim = {"measure": "auc24", "target": 500, "interval": 12, "same_dose": True, "bias_weight": 1, "start": 30}
    fixed = POPULATION.assign(cv=0)
    kept_up = advise(patient.format(-1), fixed, text, **aim)
    ending = advise(patient.format(5), fixed, text, **aim)
    assert (kept_up.table.dose[0], ending.table.dose[0]) == pytest.approx((500, 1000), rel=0.01)
    assert (said(kept_up.warnings, "WITHOUT them"), said(ending.warnings, "WITHOUT them")) == (False, True)


@pytest.mark.parametrize("start", [12, 24])
def test_beside_a_daily_dose_by_another_route_the_ceiling_holds_for_the_worse_trough(start):
    text = "#Pri / CL, 0, 50 / V, 0, 500 / #Dif / XP(1) = RATEIV(1) + RATEIV(2) - CL/V*X(1) / #Out / Y(1) = X(1)/V"
    patient = "id,time,dose,dur,addl,ii,input,out / p,0,1000,2,-1,24,2,. / p,1,.,.,.,.,.,-99"
    advice = advise(patient, POPULATION.assign(cv=0), text, start=start, interval=12, sizes=[500], target=15)
    own = steady_trough(4, 50, 500, 12)
    later = steady_trough(4, 50, 1000, 24)
    sooner = later * np.exp(12 * 4 / 50)
    [option] = advice.tables["options"].itertuples()
    assert (option.trough, option.mean) == pytest.approx((own + sooner, own + (sooner + later) / 2), rel=1e-5)


def test_a_miss_is_said_even_where_no_limit_is_reached():
    aim = {"target": 12, "interval": 12}
    assert said(advise(**aim, sizes=[50, 150, 4000]).warnings, "misses the aim")
    assert said(advise(**aim, sizes=[0, 4000]).stops, "THAN NONE")


def test_a_level_after_the_next_dose_is_no_aim_for_a_regimen():
    with pytest.raises(InputError, match="past the next dose"):
        advise(target=8, interval=12, after=18, same_dose=True)
    assert "maintenance" not in advise(target=8, interval=12, after=18).tables


def test_an_auc_that_is_kept_as_another_output_does_not_forbid_a_steady_state():
    text = (
        "#Pri / CL, 0, 50 / V, 0, 500 / #Dif / XP(1) = RATEIV(1) - CL/V*X(1) / XP(2) = X(1)/V / "
        "#Out / Y(1) = X(1)/V / Y(2) = X(2) / #Err / G=1! / 1, 0, 0, 0 / 1, 0, 0, 0"
    )
    advice = advise(NEW, POPULATION.assign(cv=0), text, measure="auc24", target=500, interval=12, same_dose=True)
    assert (advice.table.dose[0], advice.tables["options"].steady_state[0]) == (1000, True)


def test_equations_in_time_are_judged_at_a_long_horizon_and_say_so():
    text = "#Pri / CL, 0, 50 / V, 0, 500 / #Dif / XP(1) = RATEIV(1) - CL*(1 + T/(T + 50))/V*X(1) / #Out / Y(1) = X(1)/V"
    aim = {"measure": "auc24", "window": (400, 600), "interval": 12, "sizes": [1500, 1750, 2000], "start": 0}
    advice = advise(NEW, POPULATION.assign(cv=0), text, **aim)
    assert said(advice.warnings, "no steady state to judge by, so the regimen is judged at time 168")
    assert (len(advice.table), advice.table.dose[0]) == (14, 1750)


def test_auc24_is_per_day_at_any_interval_and_a_bare_auc_over_another_span_is_warned_of():
    aim = {"target": 500, "interval": 12, "doses": 6, "same_dose": True}
    daily = advise(measure="auc24", **aim)
    bare = advise(measure="auc", **aim)
    assert daily.table.dose[0] == pytest.approx(advise(measure="auc", auc_per=24, **aim).table.dose[0])
    assert bare.table.dose[0] == pytest.approx(2 * daily.table.dose[0], rel=0.03)
    assert (said(daily.warnings, "auc24"), said(bare.warnings, "per 12, and NOT per day")) == (False, True)
    assert not said(advise(measure="auc", auc_per=12, **aim).warnings, "NOT per day")
    assert not said(advise(measure="auc", **aim | {"interval": 24}).warnings, "NOT per day")
    with pytest.raises(InputError, match="auc24 is per 24 hours"):
        advise(measure="auc24", auc_per=12, **aim)


def test_auc24_is_of_a_day_and_in_hours_when_time_is_in_minutes():
    points = pd.DataFrame({"ke": [0.02], "v": [20.0], "prob": [1.0]})
    run = npsa.evaluate(bolus_study(3), model(ONE_COMPARTMENT), points, threads=1)
    aim = {"measure": "auc24", "target": 1000 / 60, "interval": 480, "same_dose": True, "start": 0}
    advice = npsa.dose(run, data("id,time,dose,out / p,0,.,-99"), labels={"time": "min"}, **aim)
    assert advice.table.dose.tolist() == pytest.approx([1000 * 0.4 / 3] * 3, rel=0.01)


def test_every_option_replaces_a_running_infusion_if_one_does():
    patient = "id,time,dose,dur,out,wt,crcl / p,0,{},{},.,70,100 / p,26,.,.,17,.,."
    aim = {**AUC, "sizes": [1250], "duration": 12, "start": 28, "doses": 2}
    running = advise(patient.format(6000, 72), **aim)
    stopped = advise(patient.format(6000 * 28 / 72, 28), **aim)
    assert running.tables["options"]["mean"].tolist() == pytest.approx(stopped.tables["options"]["mean"].tolist())
    assert said(running.warnings, "Every option REPLACES it")


@pytest.mark.parametrize("source", ["run", "literature"])
def test_dose_pta_simulate_and_the_dosing_table_agree_on_one_regimen(source):
    """Each draws subjects of its own, so they agree to within the error of 1,000 even draws."""
    if source == "run":
        given = {"run": npsa.fit(bolus_study(20), model(ONE_COMPARTMENT), threads=1)}
        patient, covariates, amount = "id,time,dose,out / p,0,.,-99", None, 850
    else:
        given = {"run": POPULATION, "model": model(MODEL)}
        patient, covariates, amount = NEW, {"wt": 70, "crcl": 100}, 1000
    aim = {"measure": "auc24", "window": (400, 600), "max_trough": 15, "risk": 0.9, "sizes": [amount]}
    advice = npsa.dose(patient=data(patient), start=0, interval=12, duration=2, **aim, **given)
    dosed = advice.tables["options"].iloc[0]
    study = {"regimens": [f"{amount} q12h over 2h"], "covariates": covariates, "subjects": 4000, **given}
    attained = npsa.pta(targets=["auc24 400 to 600"], **study).table.iloc[0]
    tabled = npsa.dosing_table(targets=["auc24 400 to 600"], toxic=["trough > 15"], risk=0.9, **study).table.iloc[0]
    simulated = npsa.simulate(**study).tables["exposure"]

    within = [attained["pta"], tabled["within"], tabled["attainment"], simulated.auc24.between(400, 600).mean()]
    assert within == pytest.approx([dosed.within] * 4, abs=0.015)
    assert [tabled["under"], (simulated.auc24 < 400).mean()] == pytest.approx([dosed.under] * 2, abs=0.015)
    assert [tabled["over"], (simulated.auc24 > 600).mean()] == pytest.approx([dosed.over] * 2, abs=0.015)
    assert [tabled["risk"], (simulated.trough > 15).mean()] == pytest.approx([dosed.trough_risk] * 2, abs=0.015)
    assert [attained["mean"], simulated.auc24.mean()] == pytest.approx([dosed["mean"]] * 2, rel=0.01)
    assert (simulated.trough.mean(), simulated.peak.mean()) == pytest.approx((dosed.trough, dosed.peak), rel=0.02)
    assert 0.1 < dosed.within < 0.9
