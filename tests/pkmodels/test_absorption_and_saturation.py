"""The library's transit and zero-order absorption and its saturable elimination, for any number of doses."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import npsa
from io_pmetrics.models.reader import parse_model
from io_pmetrics.models.writer import model_text
from npsa import InputError
from npsa.display.catalogue import starting_file
from pkmodels.library import COMPARTMENT_MODELS, STRUCTURES

from helpers import data, model, predict

TIMES = (0.5, 4, 6, 7.5, 13, 19, 30)
SAMPLES = " / ".join(f"1,{time},.,.,.,.,1" for time in TIMES)
HEADER = "id,time,dose,dur,addl,ii,out"
# Three doses six hours apart and an infusion of 20 an hour. The second has the same doses after a steady state.
REPEATED = f"{HEADER} / 1,0,100,0,2,6,. / 1,0.25,60,3,.,.,. / {SAMPLES}"
STEADY = f"{HEADER} / 1,0,100,0,-1,6,. / 1,0.25,60,3,.,.,. / {SAMPLES}"


def by_scipy(point, dose_times):
    """The levels at TIMES, from equations that have every part. Those that the point lacks stay empty."""
    volume = point.get("v") or point["v1" if "v1" in point else "v2"]
    peripheral_volume = point.get("v3") or point.get("v2", 1)
    arrivals = np.array(dose_times) + point.get("tlag", 0)
    amount = 100 * point.get("fa", 1)
    duration = point.get("d1", 0)
    transit_rate = 3 / point.get("mtt", 1)

    def change(_time, state, inflow):
        first, second, third, depot, central, peripheral = state
        level = central / volume
        eliminated = point["cl"] * level if "cl" in point else point["vmax"] * level / (point["km"] + level)
        distributed = point.get("q", 0) * (level - peripheral / peripheral_volume)
        absorbed = point.get("ka", 0) * depot
        chain = transit_rate * np.array([-first, first - second, second - third])
        return [*chain, transit_rate * third - absorbed, inflow + absorbed - eliminated - distributed, distributed]

    state = np.zeros(6)
    levels = {}
    for start, end in pairwise(np.unique([*arrivals, *(arrivals + duration), 0.25, 3.25, *TIMES])):
        inflow = 20.0 if 0.25 <= start < 3.25 else 0.0
        if duration:
            inflow += amount / duration * np.sum((arrivals <= start) & (start < arrivals + duration))
        elif start in arrivals:
            state[0 if "mtt" in point else 3 if "ka" in point else 4] += amount
        state = solve_ivp(change, (start, end), state, "DOP853", args=(inflow,), rtol=1e-9, atol=1e-9).y[:, -1]
        levels[end] = state[4] / volume
    return [levels[time] for time in TIMES]


def predicted(rows, given_model, point, solver="auto"):
    return npsa.predict(data(rows), given_model, pd.DataFrame([point]), threads=1, solver=solver).pred.tolist()


@pytest.mark.parametrize(
    ("name", "point"),
    [
        ("one_comp_zero_order_cl", {"d1": 2.5, "cl": 3, "v": 10}),
        ("one_comp_zero_order_cl", {"d1": 6, "cl": 3, "v": 10}),  # Each dose ends just as the next begins.
        ("two_comp_zero_order_cl", {"d1": 14, "cl": 6, "q": 4, "v1": 10, "v2": 5, "tlag": 7, "fa": 0.8}),
        ("one_comp_transit_cl", {"mtt": 3, "ka": 1, "cl": 3, "v": 10}),  # All four rates of absorption are equal.
        ("two_comp_transit_mm", {"mtt": 5, "ka": 2, "vmax": 45, "km": 4, "q": 4, "v2": 10, "v3": 5}),
        ("one_comp_zero_order_mm", {"d1": 8, "vmax": 45, "km": 4, "v": 10}),
    ],
)
def test_overlapping_doses_and_a_steady_state_agree_with_scipy(name, point):
    built = npsa.read_model(name, ranges=dict.fromkeys(point, (0, 99)), assay=(1, 0, 0, 0))
    read_back = parse_model(model_text(built).encode(), "model.txt")
    after_three = by_scipy(point, [0, 6, 12])
    assert predicted(REPEATED, name, point) == pytest.approx(after_three, rel=1e-5, abs=1e-7)
    assert predicted(REPEATED, read_back, point, "cvode") == pytest.approx(after_three, rel=1e-5, abs=1e-7)
    after_many = by_scipy(point, range(-96, 1, 6))
    assert predicted(STEADY, read_back, point) == pytest.approx(after_many, rel=1e-5, abs=1e-7)


def test_saturable_elimination_of_a_bolus_follows_lamberts_function():
    times = np.array(TIMES)
    expected = 4 * lambertw(10 / 4 * np.exp((10 - 6 * times / 10) / 4)).real
    found = predicted(f"{HEADER} / 1,0,100,0,.,.,. / {SAMPLES}", "one_comp_iv_mm", {"vmax": 6, "km": 4, "v": 10})
    assert found == pytest.approx(expected, rel=1e-5)


def test_each_printed_file_is_the_model_of_its_name():
    for name in COMPARTMENT_MODELS.keys() - STRUCTURES.keys():
        printed = parse_model(starting_file(name).encode(), "model.txt")
        built = npsa.read_model(name, ranges=dict.fromkeys(printed.names, (0, 1)), assay=(1, 0, 0, 0))
        assert printed.expressions == built.expressions, name


def test_a_duration_may_feed_a_depot_and_differ_between_doses():
    """A release into the depot is an infusion there, which the second model has."""
    start = "#Pri / Ka, 0, 9 / Ke, 0, 9 / #Out / Y(1) = X(2)"
    released = f"{start} / #Cov / slow! / #Dur / DUR(1) = slow"
    infused = f"{start} / #Dif / XP(1) = RATEIV(1) - Ka*X(1) / XP(2) = Ka*X(1) - Ke*X(2)"
    rows = "id,time,dose,dur,out,slow / 1,0,100,{},.,5 / 1,2,50,{},.,1 / 1,3,50,0,.,0 / 1,4,.,.,1,0 / 1,9,.,.,1,0"
    expected = predict(rows.format(5, 1), infused, ka=1, ke=0.2)
    assert predict(rows.format(0, 0), released, ka=1, ke=0.2) == pytest.approx(expected, rel=1e-9)


def test_nothing_is_left_of_a_release_that_has_ended():
    rows = "id,time,dose,out / 1,0,0.1,. / 1,0.1,0.7,. / 1,0.2,0.3,. / 1,900,.,1"
    assert predicted(rows, "one_comp_zero_order_cl", {"d1": 0.7, "cl": 1, "v": 1}) == [0]


def test_a_negative_duration_has_no_prediction():
    with pytest.warns(UserWarning, match="a duration is negative"):
        assert np.isnan(predict(REPEATED, "#Pri / Ke, 0, 9 / #Dur / DUR(1) = Ke - 2 / #Out / Y(1) = X(1)", ke=1)).all()


def test_a_file_cannot_name_a_model_that_it_has_to_write_out():
    with pytest.raises(InputError, match="`npsa models one_comp_transit_cl` prints its equations"):
        model("#Pri / V, 1, 9 / #Eqn / one_comp_transit_cl / #Out / Y(1) = X(5)/V")
