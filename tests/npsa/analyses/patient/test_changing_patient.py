"""Dose advice for a patient who may change, and whose levels may be wrong."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import npsa
from pkmodels.variation import BIOAVAILABILITY, Term, Variation

from helpers import data, model
from ward import HISTORY, MODEL, NEW, POPULATION, flowing, level, said

DRIFT = Variation((Term("cl", "drift", sd=0.3, memory=144.0),))
VISITS = Variation((Term("cl", "visits", sd=0.2), Term(BIOAVAILABILITY, "visits", sd=0.2)), visit_column="visit")
BLUNDERS = {"blunder_share": 0.05}
STUDENT = {"families": ("student",)}
SOUND = [(23.5, 9.5), (35.5, 11), (47.5, 11.5)]


def patient(*levels):
    """Six infusions, and levels that are each a time and an OUT."""
    rows = [f"p,{time},.,.,.,.,{out},.,." for time, out in levels]
    return " / ".join(["id,time,dose,dur,addl,ii,out,wt,crcl", "p,0,1000,2,5,12,.,70,100", *rows])


def advise(rows, variation=None, error=None, **options):
    population = npsa.read_population(POPULATION, model(MODEL))
    changed = replace(population.model, error=replace(population.model.error, **(error or {})))
    population = replace(population, model=changed, variation=variation or Variation())
    options = {"targets": ["trough = 12"], "start": 72, "interval": 12, "duration": 2, "threads": 1, **options}
    return npsa.dose(population, data(rows), **options)


def maintenance(advice):
    return advice.tables["maintenance"]["dose"].iloc[0]


def test_a_dose_under_drift_is_that_of_a_brute_force_posterior():
    levels = {23: 9.0, 47: 13.0, 71: 18.0}
    advice = advise(patient(*levels.items()), DRIFT, doses=1)

    # Whole paths are drawn hour by hour from the prior, and weighed.
    rng = np.random.default_rng(0)
    count = 60_000
    own_cl = 4 * np.exp(np.sqrt(np.log(1 + 0.3**2)) * rng.normal(size=count))
    v = 50 * np.exp(np.sqrt(np.log(1 + 0.2**2)) * rng.normal(size=count))
    drift = 0.3 * rng.normal(size=count)
    kept = np.exp(-1 / 144)
    weights = np.ones(count)
    of_history = np.zeros(count)
    of_one_mg = np.zeros(count)
    for hour in range(84):
        drift = kept * drift + 0.3 * np.sqrt(1 - kept**2) * rng.normal(size=count)
        cl = own_cl * np.exp(drift)
        left = np.exp(-cl / v)
        infused = (hour % 12 < 2) * (1 - left) / cl / 2
        of_history = of_history * left + 1000 * infused * (hour < 72)
        of_one_mg = of_one_mg * left + infused * (hour >= 72)
        if hour + 1 in levels:
            weights *= norm.pdf(levels[hour + 1], of_history, 0.5 + 0.15 * of_history)
        if hour == 75:
            clearances = np.quantile(rng.choice(cl, count, p=weights / weights.sum()), [0.05, 0.5, 0.95])
    best = weights @ (of_one_mg * (12 - of_history)) / (weights @ of_one_mg**2)
    troughs = rng.choice(of_history + best * of_one_mg, count, p=weights / weights.sum())

    [dose] = advice.table.itertuples()
    assert dose.dose == pytest.approx(best, abs=15)
    assert [dose.p05, dose.p95] == pytest.approx(np.quantile(troughs, [0.05, 0.95]), rel=0.04)
    course = advice.tables["clearance"]
    now = course.query("time == 72")[["p05", "median", "p95"]].iloc[0]
    assert now.tolist() == pytest.approx(clearances, rel=0.05)
    assert course.eval("p95 / p05").iloc[-1] > 1.2 * now["p95"] / now["p05"]
    assert not advice.warnings


@pytest.mark.parametrize(("variation", "error"), [(None, None), (DRIFT, BLUNDERS), (None, STUDENT)])
def test_a_high_latest_level_stops_with_both_readings(variation, error):
    advice = advise(patient(*SOUND, (71.5, 33)), variation, error)
    wrong, right = advice.tables["readings"].itertuples()
    assert said(advice.stops, "CHECK AND REPEAT")
    assert wrong.dose == pytest.approx(maintenance(advise(patient(*SOUND), variation, error)), rel=0.06)
    assert right.level_now == pytest.approx(33, rel=0.2)
    assert right.dose < 0.5 * wrong.dose
    assert wrong.chance + right.chance == pytest.approx(1)
    assert advice.tables["levels"]["blunder_chance"].iloc[-1] == wrong.chance
    assert advice.tables["next_level"][["time", "reason"]].iloc[0].tolist() == [72, "stop"]
    assert "It is right" in advice.summary()


def test_no_hold_is_ordered_that_would_be_too_short_if_the_level_is_right():
    advice = advise(patient(*SOUND, (71.5, 45)), toxic=["trough > 15"], targets=["trough = 10"])
    _, right = advice.tables["readings"].itertuples()
    assert 72 < advice.table["time"].iloc[0] < right.hold_until
    assert not said([*advice.warnings, *advice.notes], "HOLD THE DOSE")


def test_a_level_that_no_clearance_explains_is_said_to_be_beyond_the_model():
    advice = advise(patient(*SOUND, (71.5, 400)))
    assert advice.tables["readings"]["dose"].isna().tolist() == [False, True]
    assert "THE MODEL CANNOT FOLLOW THIS LEVEL" in flowing(advice)


def test_a_discounted_high_level_stops_until_a_later_one_contradicts_it():
    # A level just after an infusion says little of the clearance, and comes over a day after the high one.
    unrefuted = advise(patient((11.5, 6.5), (23.5, 9.5), (35.5, 26), (62.1, 39)), error=BLUNDERS)
    assert said(unrefuted.stops, "OUT of 26 at time 35.5 has been discounted")
    assert "readings" in unrefuted.tables
    refuted = advise(patient((11.5, 6.5), (23.5, 9.5), (35.5, 26), (71.5, 11)), error=BLUNDERS)
    assert not refuted.stops
    assert said(refuted.warnings, "The later OUT of 11 at time 71.5 contradicts it")


def test_a_peak_and_its_trough_are_read_together():
    advice = advise(patient(*SOUND, (62.5, 62), (71.5, 45)), error=BLUNDERS)
    assert "The OUT of 62 at time 62.5, with that of 45 at time 71.5 can be read" in flowing(advice)


def test_a_discounted_low_level_is_named():
    advice = advise(patient((11.5, 7), (23.5, 1.5), (47.5, 11.5), (71.5, 12)), error=BLUNDERS)
    assert said(advice.notes, "OUT of 1.5 at time 23.5 has been discounted")
    assert (advice.tables["levels"]["blunder_chance"] > 0.5).tolist() == [False, True, False, False]


def test_blunder_chances_without_blunders_are_those_of_the_usual_share():
    advice = advise(patient((35.5, 6), (71.5, 12)), targets=["trough = 10"])
    rng = np.random.default_rng(0)
    cl = 4 * np.exp(np.sqrt(np.log(1 + 0.3**2)) * rng.normal(size=100_000))
    v = 50 * np.exp(np.sqrt(np.log(1 + 0.2**2)) * rng.normal(size=100_000))
    true = np.array([level(cl, v, time, HISTORY) for time in (35.5, 71.5)])
    sd = 0.5 + 0.15 * true
    measured = np.array([[6], [12]])
    as_blunder = 0.01 * norm.pdf(np.arcsinh(measured / sd), np.arcsinh(true / sd), 1.2) / np.hypot(measured, sd)
    densities = as_blunder + 0.99 * norm.pdf(measured, true, sd)
    expected = np.average(as_blunder / densities, axis=1, weights=densities.prod(axis=0))
    assert advice.tables["levels"]["blunder_chance"].tolist() == pytest.approx(expected, rel=0.25)
    assert "clearance" not in advice.tables


def test_the_next_level_comes_sooner_if_the_patient_drifts():
    rows = patient(*SOUND, (71.5, 12))
    steady, drifting = (advise(rows, each, targets=["trough 8 to 16"]) for each in (None, DRIFT))
    assert steady.tables["next_level"][["time", "reason"]].iloc[0].tolist() == [72 + 168, "routine"]
    [due] = drifting.tables["next_level"].itertuples()
    assert due.time in range(84, 72 + 96, 12)
    assert due.chance > 0.2
    assert said(drifting.notes, "at time 96, a day after the start")


@pytest.mark.parametrize("start", [0, 500])
def test_a_new_patient_is_measured_once_the_level_has_settled(start):
    advice = advise(NEW, DRIFT, targets=["trough 10 to 20"], start=start)
    assert advice.tables["next_level"]["time"].iloc[0] - start in (24, 36, 48)
    now = advice.tables["clearance"].query("time == @start").iloc[0]
    assert np.log(now["p95"] / now["p05"]) == pytest.approx(3.29 * np.hypot(0.29, 0.3), rel=0.1)


def test_the_page_of_a_dated_file_without_the_column_of_visits(tmp_path):
    rows = (
        "id,date,time,dose,dur,addl,ii,out,wt,crcl / p,2026-03-04,08:00,1000,2,3,12,.,70,100 / "
        "p,2026-03-05,07:30,.,.,.,.,10,.,. / p,2026-03-06,07:30,.,.,.,.,12,.,90"
    )
    advice = advise(rows, VISITS, start="2026-03-06 08:00", out=tmp_path / "out")
    assert said(advice.warnings, "marked by the column VISIT")
    assert said(advice.notes, "judged at a new visit")
    assert set(advice.tables["clearance"]["quantity"]) == {"apparent clearance"}
    assert advice.tables["next_level"]["date"].iloc[0].startswith("2026-03-")
    page = (tmp_path / "out" / "patient.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2
    assert "Next level: just before" in page


def test_doses_that_rest_on_a_recovery_are_set_against_those_for_a_patient_who_stays_ill():
    brief_drift = Variation((Term("cl", "drift", sd=0.3, memory=24.0),))
    window = {"targets": ["trough 10 to 16"], "sizes": range(100, 1500, 50)}
    assert not advise(patient(*SOUND, (71.5, 12)), brief_drift, **window).warnings

    advice = advise(patient(*SOUND, (59.5, 18), (71.5, 27)), brief_drift, **window)
    [message] = [warning for warning in advice.warnings if "stays as at time 71.5" in warning]
    # Troughs that rise so fast take a clearance of 1.5 to 2.5, at which these doses give a trough of 13.
    dose_with_no_recovery = float(re.search(r"then (\d+) every 12", message)[1])
    assert 280 < dose_with_no_recovery < 530
    assert advice.table["dose"].iloc[-1] > 1.2 * dose_with_no_recovery


def test_levels_that_each_pass_but_together_show_a_sudden_change_stop_the_advice():
    slight_drift = Variation((Term("cl", "drift", sd=0.1, memory=144.0),))
    advice = advise(patient(*SOUND, (72, 18.5), (78, 16), (84, 13)), slight_drift, start=85)
    [stop] = advice.stops
    assert "better explained by a sudden fall in clearance" in stop
    wrong, right = advice.tables["readings"].itertuples()
    assert right.clearance_factor < 0.7
    assert right.dose < 0.7 * wrong.dose
