"""A subject's periods, and a model that is solved with other multipliers in each, against SciPy."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import dblquad, solve_ivp

from npsa.likelihood.accuracy import Accuracy
from npsa.populations.within.paths import periods_for_advice
from pkmodels.errors import InputError
from pkmodels.multipliers import quantities_that_can_vary, require_able_to_vary, with_multipliers
from pkmodels.periods import Periods, before_each_sample, evenly
from pkmodels.regimen import tidy
from pkmodels.variation import Term, Variation

from helpers import data, model

PARAMETERS = "#Pri / Ka, 0.1, 5 / CL, 1, 20 / V, 10, 100 / Delay, 0, 3 / #Cov / WT"
OUTPUT = "#Out / Y(1) = X(2)/V / #Err / G=1 / 0.1, 0.1, 0, 0"
LAG = "#Lag / TLAG(1) = Delay"
LINEAR = "#Dif / XP(1) = -Ka*X(1) / XP(2) = RATEIV(1) + Ka*X(1) - CL*WT/70*X(2)/V"
SATURABLE = LINEAR.replace("X(2)/V", "X(2)/(V + 0.05*X(2))")
MODELS = {
    "closed form": f"{PARAMETERS} / #Sec / Ke = CL*WT/70/V / {OUTPUT}",
    "closed form with a lag": f"{PARAMETERS} / #Sec / Ke = CL*WT/70/V / {LAG} / {OUTPUT}",
    "linear": f"{PARAMETERS} / {LINEAR} / {OUTPUT}",
    "saturable with a lag": f"{PARAMETERS} / {LAG} / {SATURABLE} / {OUTPUT}",
}
POINT = {"ka": 1.1, "cl": 4.0, "v": 40.0, "delay": 1.5}
QUANTITIES = ["cl", "v", "bioavailability"]
BOLUSES = [(0, 100), (12, 150), (23, 100)]
INFUSION = (30, 40, 20)  # Its start, its end and its rate. It runs across the start of a period.
SAMPLE_TIMES = [3, 12, 24, 26, 37, 50]


def patient(last_weight):
    rows = [(time, f"1,{time},{amount},0,.,{70 if time == 0 else '.'}") for time, amount in BOLUSES]
    rows += [(30, "1,30,200,10,.,.")]
    rows += [(time - 1e-9, f"1,{time},.,.,1,{last_weight if time == 50 else '.'}") for time in SAMPLE_TIMES]
    return data(" / ".join(["id,time,dose,dur,out,wt", *(row for _, row in sorted(rows))]))


def by_scipy(name, multipliers, last_weight):
    """The levels, with periods of 12 hours. A dose has the bioavailability of the period in which it is given."""
    lag = POINT["delay"] if "lag" in name else 0
    arrivals = {time + lag: amount * multipliers[time // 12, 2] for time, amount in BOLUSES}
    edges = sorted({0, 36, 48, *arrivals, *INFUSION[:2], *SAMPLE_TIMES})
    amounts = np.zeros(2)
    levels = []
    for start, end in pairwise(edges):
        on_clearance, on_volume, on_doses = multipliers[int(start // 12)]
        volume = POINT["v"] * on_volume
        rate = INFUSION[2] * on_doses if INFUSION[0] <= start < INFUSION[1] else 0

        def slopes(time, x, volume=volume, rate=rate, on_clearance=on_clearance):
            clearance = POINT["cl"] * on_clearance * (70 + (last_weight - 70) * time / 50) / 70
            saturation = 0.05 * x[1] if "saturable" in name else 0
            return [-POINT["ka"] * x[0], rate + POINT["ka"] * x[0] - clearance * x[1] / (volume + saturation)]

        amounts[0] += arrivals.get(start, 0)
        amounts = solve_ivp(slopes, (start, end), amounts, method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
        if end in SAMPLE_TIMES:
            levels.append(amounts[1] / volume)
    return levels


def solver_in_periods(recorded, text, quantities, periods, solver="auto"):
    marked = replace(recorded, subjects=(periods.marked_in(recorded.subjects[0]),))
    return Accuracy(marked, with_multipliers(model(text), quantities), solver).for_prediction()


@pytest.mark.parametrize(
    ("name", "last_weight", "solver"),
    [
        ("closed form", 70, "auto"),
        ("closed form with a lag", 70, "auto"),
        ("linear", 70, "auto"),
        ("saturable with a lag", 72, "auto"),
        ("saturable with a lag", 72, "cvode"),
    ],
)
def test_each_lane_follows_its_own_multipliers(name, last_weight, solver):
    recorded = patient(last_weight)
    periods = Periods.of(recorded.subjects[0], None, evenly(12))
    multipliers = np.exp(np.random.default_rng(0).normal(0, 0.4, (19, len(periods), 3)))
    rows = np.hstack([np.tile(list(POINT.values()), (19, 1)), multipliers.reshape(19, -1)])
    solved = solver_in_periods(recorded, MODELS[name], QUANTITIES, periods, solver).solve(np.zeros(19, int), rows)
    for lane in (0, 7, 18):
        assert solved.predictions[lane] == pytest.approx(by_scipy(name, multipliers[lane], last_weight), rel=1e-6)


def test_a_steady_state_is_that_of_its_own_visit():
    recorded = data(
        "id,evid,time,dose,addl,ii,out / 1,1,0,100,-1,12,. / 1,0,6,.,.,.,1 / 1,4,0,100,-1,12,. / 1,0,6,.,.,.,1"
    )
    text = "#Pri / Ke, 0.01, 0.9 / V, 10, 100 / #Out / Y(1) = X(1)/V / #Err / G=1 / 0.1, 0.1, 0, 0"
    solver = solver_in_periods(recorded, text, ["ke", "bioavailability"], Periods.of(recorded.subjects[0], None))
    [levels] = solver.solve(np.zeros(1, int), np.array([[0.1, 20, 0.5, 1.2, 2, 0.7]])).predictions
    ke = np.array([0.05, 0.2])
    assert levels == pytest.approx(np.array([1.2, 0.7]) * 5 * np.exp(-6 * ke) / (1 - np.exp(-12 * ke)), rel=1e-8)
    with pytest.raises(ValueError, match="multipliers for all"):
        solver.solve(np.zeros(1, int), np.array([[0.1, 20, 0.5, 1.2]]))


def test_a_fraction_stops_at_one_and_a_signed_parameter_cannot_vary():
    text = "#Pri / Share, 0.1, 0.95 / Slope, -1, 1 / #Out / Y(1) = Share*B(1) + 0*Slope / #Err / G=1 / 0.1, 0.1, 0, 0"
    recorded = data("id,time,dose,out / 1,0,1,. / 1,1,.,1")
    solver = solver_in_periods(recorded, text, ["share"], Periods.of(recorded.subjects[0], None))
    solved = solver.solve(np.zeros(2, int), np.array([[0.8, 0, 0.5], [0.8, 0, 2]]))
    assert solved.predictions[:, 0] == pytest.approx([0.4, 1])
    assert quantities_that_can_vary(model(text)) == ["share", "bioavailability"]
    with pytest.raises(InputError, match="'slope' cannot vary"):
        require_able_to_vary(model(text), "slope")


def test_the_covariance_of_drift_is_that_of_the_periods_averages():
    [subject] = data("id,time,dose,out / 1,0,1,. / 1,30,.,1 / 1,200,.,1").subjects
    periods = Periods.of(subject, None, before_each_sample(12))
    covariance = periods.drift_covariance(50)
    for first, second in [(0, 0), (2, 2), (0, 1), (1, 4)]:
        spans = [(periods.starts[k], periods.ends[k]) for k in (first, second)]
        total, _ = dblquad(lambda s, t: np.exp(-abs(s - t) / 50), *spans[0], *spans[1], epsabs=1e-3)
        assert covariance[first, second] == pytest.approx(total / np.prod(np.diff(spans)), rel=1e-4)


def test_a_long_history_has_few_periods_and_short_ones_before_each_sample():
    [subject] = data("id,time,dose,addl,ii,out / 1,0,1,364,24,. / 1,4000,.,.,.,1 / 1,8750,.,.,.,1").subjects
    periods = Periods.of(subject, None, before_each_sample(12))
    assert len(periods) < 35
    for time in (4000, 8750):
        period = periods.of_sample(0, time)
        assert (periods.starts[period], periods.ends[period]) == (time - 12, time)


@pytest.mark.parametrize(
    ("second_occasion", "gap"),
    [("1,4,100,1,.,.,. / 1,0,110,.,.,.,1", 90), ("1,4,0,1,.,.,. / 1,0,10,.,.,.,1", np.inf)],
)
def test_drift_goes_on_through_a_reset_only_if_the_time_between_is_known(second_occasion, gap):
    [subject] = data(f"id,evid,time,dose,addl,ii,out / 1,1,0,1,20,12,. / 1,0,10,.,.,.,1 / {second_occasion}").subjects
    periods = Periods.of(subject, None)
    assert periods.drift_covariance(200)[0, 1] == pytest.approx(np.exp(-(gap + 10) / 200), rel=1e-3)
    assert periods.same_visit().tolist() == [[1, 0], [0, 1]]


def test_dates_give_the_time_between_two_occasions():
    rows = "1,1,2026-03-14,08:00,1,. / 1,0,2026-03-14,18:00,.,1 / 1,4,2026-03-24,08:00,1,. / 1,0,2026-03-24,18:00,.,1"
    [subject] = data(f"id,evid,date,time,dose,out / {rows}").subjects
    assert Periods.of(subject, None).drift_covariance(200)[0, 1] == pytest.approx(np.exp(-240 / 200), rel=1e-3)


def test_a_column_marks_visits_from_their_first_rows():
    rows = "1,0,1,.,1 / 1,24,.,1,1 / 1,24,1,.,2 / 1,30,.,1,2 / 1,48,.,1,3 / 1,48,1,.,3 / 1,72,1,.,1 / 1,80,.,1,1"
    [subject] = data(f"id,time,dose,out,occ / {rows}").subjects
    periods = Periods.of(subject, "occ")
    assert [periods.visits[periods.of_sample(0, time)] for time in (24, 30, 48, 80)] == [0, 1, 2, 0]
    assert [periods.visits[periods.containing(0, time)] for time in (0, 24, 48, 72)] == [0, 1, 2, 0]


def test_a_visit_that_only_its_level_marks_has_the_doses_that_led_to_that_level():
    [subject] = data("id,time,dose,addl,ii,out,occ / 1,0,1,9,12,.,. / 1,36,.,.,.,1,1 / 1,95,.,.,.,1,2").subjects
    periods = Periods.of(subject, "occ")
    assert [periods.visits[periods.of_sample(0, time)] for time in (36, 95)] == [0, 1]
    assert [periods.visits[periods.containing(0, time)] for time in (24, 36, 84)] == [0, 1, 1]


@pytest.mark.parametrize("start", [72 + 1 / 6, 72 + 2 / 15])
def test_new_doses_begin_a_new_visit_however_their_time_is_rounded(start):
    [subject] = data(f"id,time,dose,out,occ / 1,0,1,.,1 / 1,48,1,.,2 / 1,{start!r},.,1,2").subjects
    variation = Variation((Term("cl", "visits", sd=0.3),), visit_column="occ")
    periods = periods_for_advice(subject, variation, start, horizon=start + 12, day=24)
    assert periods.visits[periods.of_sample(0, subject.observations[0].time)] == 1
    assert [periods.visits[periods.containing(0, time)] for time in (48, start, tidy(start))] == [1, 2, 2]
