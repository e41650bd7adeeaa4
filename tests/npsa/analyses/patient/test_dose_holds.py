"""A level that is too high is named, and the dose is held until it has fallen."""

import numpy as np
import pytest

from ward import AUC, HISTORY, MODEL, NEW, POPULATION, advise, flowing, level, posterior, said, treated


def test_a_high_level_that_the_estimate_discounts_is_named():
    noisy = MODEL.replace("0.5, 0.15", "1, 0.35")
    certain = POPULATION.assign(cv=[0.05, 0.05])
    aim = {"window": (10, 20), "interval": 12}
    assert said(advise(treated(25), certain, noisy, **aim).warnings, "an OUT of 25 at time 71.5, is high for the aim")
    assert advise(treated(19), certain, noisy, **aim).warnings == []


def test_a_trough_above_the_ceiling_is_named_even_if_it_has_fallen_since():
    advice = advise(treated(22), **AUC, max_trough=20, start=84)
    assert said(advice.warnings, "an OUT of 22 at time 71.5, is above the ceiling of 20")


@pytest.mark.parametrize(
    "aim", [AUC, {"measure": "auc24", "target": 500, "interval": 12}, {"target": 15, "interval": 12}]
)
def test_a_toxic_trough_is_named_even_where_a_noisy_assay_talks_it_down(aim):
    noisy = MODEL.replace("0.5, 0.15", "3.4, 0.23")
    patient = f"{treated(52, crcl=60)} / p,72,1000,2,.,.,.,.,."
    advice = advise(patient, POPULATION.assign(cv=[0.4, 0.6]), noisy, start=84, **aim)
    assert said(advice.warnings, "HOLD THE DOSE") or said(advice.warnings, "the latest trough, an OUT of 52")
    assert "Doses: HOLD until" in flowing(advice)


def test_a_hold_does_not_end_while_a_tablet_is_still_being_absorbed():
    oral = "#Pri / CL, 0, 50 / V, 0, 500 / Ka, 0.4! / #Sec / Ke = CL/V / #Out / Y(1) = X(2)/V"
    patient = "id,time,dose,out / p,0,2000,. / p,0.1,.,-99"
    advice = advise(patient, POPULATION.assign(cv=0), oral, window=(8, 12), interval=12, start=0.5, duration=0)
    times = 0.5 + np.arange(10, 60)
    levels = 40 * 0.4 / 0.32 * (np.exp(-0.08 * times) - np.exp(-0.4 * times))
    assert advice.table.time[0] == times[np.argmax(levels <= 12)]


def test_after_a_hold_for_a_peak_the_first_dose_is_not_over():
    advice = advise(treated(45, crcl=40, amount=1250), window=(25, 40), after=3, interval=24)
    assert (advice.table.time[0] > 72, advice.table.over[0] < 0.25) == (True, True)


def test_a_level_just_over_the_window_is_held_only_until_it_is_back_in():
    slow = POPULATION.assign(median=[0.3, 50.0], cv=0)
    patient = "id,time,dose,out,wt,crcl / p,0,1700,.,70,100 / p,1,.,-99,.,."
    advice = advise(patient, slow, window=(15, 30), interval=12, start=12, duration=0)
    assert (advice.table.time[0], advice.warnings) == (np.ceil(np.log(34 / 30) / 0.006), [])
    assert said(advice.notes, "HOLD THE DOSE for about 9")


def test_a_level_above_the_ceiling_is_held_until_it_has_fallen():
    advice = advise(treated(38, crcl=50), **AUC, max_trough=20)
    cl, v, weights = posterior(advice)
    until = next(time for time in range(72, 400) if weights @ (level(cl / 2, v, time, HISTORY) > 20) <= 0.1)
    assert advice.warnings[0].startswith(f"HOLD THE DOSE for about {until - 72} h, until time {until}.")
    assert (advice.table.time[0], advice.table.advised.all()) == (until, True)
    assert f"Doses: HOLD until time {until}, and measure a level. Then {advice.table.dose[0]:g} over" in flowing(advice)

    to_a_horizon = advise(treated(38, crcl=50), **AUC, max_trough=20, doses=5)
    assert (to_a_horizon.table.time[0], to_a_horizon.table.advised.any()) == (72, False)
    assert f"Then ask again, with `start={until}`." in flowing(to_a_horizon)


def test_a_drug_that_lowers_what_is_aimed_at_is_never_held_for_a_high_value():
    effect = MODEL.replace("Y(1) = X(1)/Vc", "Y(1) = 100/(1 + X(1)/Vc/5)")
    advice = advise(NEW, text=effect, window=(20, 30), interval=12, start=0)
    assert (said(advice.warnings, "HOLD"), advice.table.time[0]) == (False, 0)
