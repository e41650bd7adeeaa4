"""Doses for an output that lags behind them, or that they lower, as an anticoagulant's effect does."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import npsa

from helpers import data, model
from ward import flowing, said

EFFECT = (
    "#Pri / Ke, 0, 1 / Kout, 0, 5 / #Dif / XP(1) = -Ke*X(1) / XP(2) = Kout*(100/(1 + X(1)/10) - X(2)) / "
    "#Ini / X(2) = 100 / #Out / Y(1) = X(2) / #Err / G=1! / 4, 0, 0, 0"
)
KE, KOUT = 0.02, 0.055
ORAL = (
    "#Pri / Ka, 0, 5 / Ke, 0, 1 / Tl, 0, 100 / #Lag / TLAG(1) = Tl / #Out / Y(1) = X(2)/50 / #Err / G=1! / 1, 0, 0, 0"
)
DEPOT = {"ka": 0.01, "ke": 0.02, "tl": 0.01}
BACTERIA = (
    "#Pri / Ke, 0, 1 / Growth, 0, 9 / #Dif / XP(1) = -Ke*X(1) / XP(2) = (Growth - 3*X(1)/(X(1) + 20))*X(2) / "
    "#Ini / X(2) = 1000 / #Out / Y(1) = X(2) / #Err / G=1! / 1, 0.1, 0, 0"
)
NEW = "id,time,dose,out / p,0,.,-99"


def advise(patient, kout=KOUT, **options):
    population = pd.DataFrame(
        {
            "parameter": ["ke", "kout", "dose"],
            "median": [KE, kout, None],
            "cv": [0, 0, None],
            "min": [None, None, 1],
            "max": [None, None, 2000],
        }
    )
    return npsa.dose(population, data(patient), model=model(EFFECT), threads=1, **{"interval": 24, **options})


def advise_exactly(text, parameters, patient, **options):
    """With a population that has only one point."""
    population = pd.DataFrame({"parameter": list(parameters), "median": list(parameters.values()), "cv": 0})
    return npsa.dose(population, data(patient), model=model(text), threads=1, **options)


def effect_of_one_dose(amount, times):
    def change(time, effect):
        return KOUT * (100 / (1 + amount * np.exp(-KE * time) / 10) - effect)

    return solve_ivp(change, (0, times[-1]), [100.0], t_eval=times, rtol=1e-10, atol=1e-10).y[0]


@pytest.mark.parametrize("target", [30, 20])
def test_a_load_that_would_overshoot_or_cannot_arrive_in_time_is_left_out(target):
    advice = advise(NEW, target=target, start=0)
    regimen = advise(NEW, target=target, start=0, same_dose=True)
    assert advice.table.dose.tolist() == regimen.table.dose.tolist()
    assert advice.tables["options"]["mean"][0] == pytest.approx(target, rel=0.01)
    assert (said(advice.notes, "No loading dose is advised"), advice.warnings) == (True, [])


def test_an_effect_that_keeps_up_with_the_drug_is_still_loaded():
    advice = advise(NEW, kout=3, target=30, start=0)
    assert advice.table.dose[0] > 2 * advice.tables["maintenance"].dose[0]
    assert (advice.table["mean"][0], advice.warnings) == (pytest.approx(30, rel=1e-3), [])


def test_with_a_horizon_the_amount_stays_and_the_overshoot_is_named():
    advice = advise(NEW, target=30, start=0, doses=1)
    days = 24.0 * np.arange(1, 10)
    effects = effect_of_one_dose(advice.table.dose[0], days)
    assert effects[0] == pytest.approx(30, rel=1e-3)
    assert said(advice.warnings, f"AFTERWARDS, to about {effects.min():.3g} at time {days[effects.argmin()]:g}")


@pytest.mark.parametrize(("aim", "bottom"), [({"window": (20, 35)}, 20), ({"target": 30}, 24)])
def test_too_low_an_effect_is_held_until_it_has_risen(aim, bottom):
    advice = advise("id,time,dose,out / p,0,400,. / p,72,.,-99", start=73, **aim)
    times = np.arange(73.0, 300)
    until = times[np.argmax(effect_of_one_dose(400, times) >= bottom)]
    assert said(advice.warnings, f"HOLD THE DOSE for about {until - 73:g}, until time {until:g}.")
    assert f"Doses: HOLD until time {until:g}" in flowing(advice)
    assert "loading dose may be needed" not in flowing(advice)


def test_the_least_bad_of_sizes_that_all_lower_it_too_far_is_no_advice():
    assert said(advise(NEW, window=(20, 35), sizes=[200, 400], start=0).stops, "EVERY OPTION IS FAR UNDER THE AIM")


@pytest.mark.parametrize("start", [6, 12])
@pytest.mark.parametrize(
    ("aim", "bottom"), [({"window": (20, 35)}, 20), ({"target": 30}, 24), ({"target": 30, "same_dose": True}, 24)]
)
def test_an_overdose_that_has_yet_to_take_effect_is_held_past_its_lowest_point(start, aim, bottom):
    advice = advise("id,time,dose,out / p,0,400,. / p,1,.,-99", interval=12, start=start, **aim)
    times = np.arange(1.0, 300)
    effects = effect_of_one_dose(400, times)
    until = times[effects < bottom][-1] + 1
    assert said(advice.warnings, f"At time {times[effects.argmin()]:g} the level is about {effects.min():.3g}")
    assert f"Doses: HOLD until time {until:g}" in flowing(advice)
    assert not said(advice.notes, "No loading dose")


def test_a_depot_that_has_yet_to_peak_is_held_until_it_has_fallen():
    advice = advise_exactly(ORAL, DEPOT, "id,time,dose,out / p,0,5000,. / p,1,.,-99", interval=6, start=3, target=10)
    times = np.arange(1.0, 400)
    levels = 100 * (np.exp(-0.01 * (times - 0.01)) - np.exp(-0.02 * (times - 0.01)))
    assert f"Doses: HOLD until time {times[levels > 12.5][-1] + 1:g}" in flowing(advice)


def test_a_regimen_that_adds_to_a_dose_which_has_yet_to_peak_is_warned_of():
    # Alone, the dose peaks at 11.
    patient = "id,time,dose,out / p,0,2200,. / p,1,.,-99"
    advice = advise_exactly(ORAL, DEPOT, patient, interval=24, start=3, window=(8, 12))
    doses = [(0, 2200), *((3 + 24 * day, advice.table.dose[0]) for day in range(10))]
    troughs = [
        sum(
            amount / 50 * (np.exp(-0.01 * (time - at)) - np.exp(-0.02 * (time - at))) for at, amount in doses[: day + 1]
        )
        for day, (time, _) in enumerate(doses[1:])
    ]
    assert said(advice.warnings, f"AFTERWARDS, to about {max(troughs):.3g}")
    assert said(advice.warnings, "Consider a later start")


def test_a_load_that_leaves_the_window_but_not_by_far_stays_with_a_warning():
    advice = advise(NEW, target=40, window=(35, 45), start=0)
    assert advice.table.dose.tolist() == advise(NEW, target=40, start=0).table.dose.tolist()
    assert said(advice.warnings, "THE OUTPUT GOES PAST THE AIM AFTERWARDS")
    assert advise(NEW, target=40, window=(25, 55), start=0).warnings == []


@pytest.mark.parametrize("start", [24, 32])
def test_after_a_hold_for_the_lowest_point_the_first_dose_is_not_under(start):
    advice = advise("id,time,dose,out / p,0,600,. / p,23,.,-99", kout=3, window=(25, 35), after=2, start=start)
    assert said(advice.warnings, "HOLD THE DOSE")
    assert 25 < advice.table["median"][0] < 35


def test_a_lag_that_outlasts_the_interval_does_not_hide_a_toxic_level():
    patient = "id,time,dose,addl,ii,out / p,0,500,19,6,. / p,119,.,.,.,55"
    parameters = {"ka": 1, "ke": 0.03, "tl": 7}
    advice = advise_exactly(ORAL, parameters, patient, interval=6, start=120, window=(10, 20), max_trough=25)
    assert said(advice.warnings, "HOLD THE DOSE")
    assert advice.table.trough.max() < 25


@pytest.mark.parametrize(("ka", "is_suggested"), [(0.01, False), (2, True)])
def test_a_load_is_suggested_only_if_it_would_not_overshoot(ka, is_suggested):
    advice = advise_exactly(ORAL, {**DEPOT, "ka": ka}, NEW, interval=24, start=0, window=(8, 12))
    assert advice.tables["options"].first_day_under[0] == 1
    assert ("a loading dose may be needed" in flowing(advice)) == is_suggested


def test_where_doses_lower_the_output_a_ceiling_asks_for_more_drug():
    assert said(advise(NEW, target=30, max_trough=40, start=0).warnings, "have not yet lowered it enough")
    assert said(advise(NEW, target=30, max_trough=40, sizes=[1], start=0).stops, "or a larger size")


@pytest.mark.parametrize("aim", [{"target": 500}, {"target": 500, "same_dose": True}, {"window": (100, 900)}])
@pytest.mark.parametrize(("growth", "amount"), [pytest.param(1, 20, marks=pytest.mark.slow), (2.9, 1000)])
def test_an_output_that_would_overflow_without_doses_still_gets_its_advice(aim, growth, amount):
    patient = f"id,time,dose,out / p,0,{amount},. / p,1,.,-99"
    advice = advise_exactly(BACTERIA, {"ke": 0.05, "growth": growth}, patient, interval=12, start=12, doses=2, **aim)
    assert advice.table["median"].iloc[-1] == pytest.approx(500, rel=0.2)
