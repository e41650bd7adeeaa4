"""Dosing rules, under every solver, against closed forms and matrix exponentials."""

import json
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import npsa
from io_pmetrics.data.reader import parse_data
from io_pmetrics.models.reader import parse_model

from helpers import HEADER, ONE_COMPARTMENT, ONE_COMPARTMENT_ODE, data, model, needs_odes, predict

PARAMETERS = "#Pri / Ka, 0.01, 9 / Ke, 0.01, 9 / Kcp, 0, 9 / Kpc, 0, 9 / Lag1, 0, 99 / F1, 0, 1"
ORAL = f"{PARAMETERS} / #Lag / TLAG(1) = Lag1 / #F / FA(1) = F1 / #Out / Y(1) = X(2)"
ORAL_ODE = (
    f"{ORAL} / #Dif / XP(1) = -Ka*X(1) / XP(2) = Ka*X(1) + RATEIV(1) - (Ke + Kcp)*X(2) + Kpc*X(3)"
    " / XP(3) = Kcp*X(2) - Kpc*X(3)"
)
SOLVERS = [
    pytest.param(ONE_COMPARTMENT, "auto", id="closed form"),
    pytest.param(ONE_COMPARTMENT_ODE, "auto", id="Runge-Kutta"),
    pytest.param(ONE_COMPARTMENT_ODE, "cvode", id="CVODE"),
    pytest.param(ONE_COMPARTMENT_ODE, "scikits-odes", id="scikits.odes", marks=needs_odes),
]
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(no bolus of input|has no dose|no output depends|of -99|two values):UserWarning"
)
every_solver = pytest.mark.parametrize(("text", "solver"), SOLVERS)


def dose(time, amount=100, duration=0, addl=".", ii=".", evid=1, input=1):
    return f"1,{evid},{time},{duration},{amount},{addl},{ii},{input},.,."


def sample(time):
    return f"1,0,{time},.,.,.,.,.,1,1"


def table(*rows):
    return " / ".join([HEADER, *rows])


def left(hours):
    return 10 * np.exp(-0.1 * hours)


@every_solver
@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([dose(0), dose(8), sample(8), sample(9)], [left(8), left(9) + left(1)]),
        ([dose(0, addl=2, ii=6), sample(13)], [left(13) + left(7) + left(1)]),
        ([dose(0, addl=-2, ii=6), sample(0), sample(1)], [left(12) + left(6), left(13) + left(7) + left(1)]),
        ([dose(0.7, addl=1, ii=0.1), sample(0.8)], [left(0.1)]),
        ([dose(0, addl=-1, ii=6), sample(0), sample(2)], np.array([left(6), left(2)]) / -np.expm1(-0.6)),
        ([sample(0), dose(14, addl=-1, ii=6)], [left(4) / -np.expm1(-0.6)]),
        ([dose(0, duration=4), sample(4), dose(0, 50, evid=4), sample(1)], [25 * -np.expm1(-0.4), left(1) / 2]),
        ([dose(0, duration=6, addl=-1, ii=6), sample(0), sample(3)], [100 / 6] * 2),
        ([dose(1000, duration=1e-9), sample(1001)], [left(1)]),
    ],
    ids=["trough", "ADDL", "earlier doses", "rounded tie", "steady", "sample first", "reset", "continuous", "brief"],
)
def test_rules(rows, expected, text, solver):
    assert predict(table(*rows), text, solver, ke=0.1, v=10) == pytest.approx(expected, rel=2e-7)


@every_solver
def test_steady_state_of_a_drug_that_takes_thousands_of_doses_to_reach_it(text, solver):
    found = predict(table(dose(0, addl=-1, ii=1), sample(0)), text, solver, ke=1e-4, v=1)
    assert found == pytest.approx([100 / np.expm1(1e-4)], rel=1e-5)


def superposed(doses, times, ka, ke, kcp, kpc, lag1, f1):
    system = np.array([[-ka, 0, 0], [ka, -ke - kcp, kpc], [0, kcp, -kpc]])

    def central(since, amount, duration):
        if since <= (0 if duration else lag1):
            return 0
        if not duration:
            return expm(system * (since - lag1))[1, 0] * amount * f1
        infused = np.linalg.solve(system, expm(system * since) - expm(system * max(since - duration, 0)))
        return infused[1, 1] * amount / duration

    return [sum(central(t - start, amount, duration) for start, amount, duration in doses) for t in times]


quarters = st.integers(0, 120).map(lambda n: n / 4)
durations = st.sampled_from([0, 0, 0.5, 5, 15])
rates = st.sampled_from([0.3, 0.5, 0.8, 2.0])  # few values, so that they often coincide


occasions = st.tuples(
    st.lists(st.tuples(quarters, st.integers(1, 500), durations), min_size=1, max_size=4).map(sorted),
    st.lists(quarters, min_size=1, max_size=5).map(sorted),
    st.sampled_from([None, 6, 12]),  # the interval of a steady state
)
points = st.fixed_dictionaries(
    {**dict.fromkeys(("ka", "ke", "kcp", "kpc"), rates), "lag1": st.sampled_from([0, 1.25, 6, 13]), "f1": st.just(0.7)}
)
THREE_WAYS = ((ORAL, "auto"), (ORAL_ODE, "auto"), (ORAL_ODE, "cvode"))


def occasion_rows(doses, times, interval):
    rows = [(t, dose(t, *rest)) for t, *rest in doses] + [(t, sample(t)) for t in times]
    if interval:
        rows[0] = (doses[0][0], dose(*doses[0], addl=-1, ii=interval))
    return [dose(0, 0, evid=4), *(row for _, row in sorted(rows, key=lambda row: row[0]))]


@settings(max_examples=20)
@given(st.lists(occasions, min_size=1, max_size=3), points)
def test_random_regimens(history, point):
    regimen, expected = table(*(row for occasion in history for row in occasion_rows(*occasion))), []
    for doses, times, interval in history:
        before = [(doses[0][0] - k * interval, *doses[0][1:]) for k in range(1, 900 // interval)] if interval else []
        expected += superposed(doses + before, times, **point)
    for text, solver in THREE_WAYS:
        assert predict(regimen, text, solver, **point) == pytest.approx(expected, rel=1e-6, abs=1e-7)


@settings(max_examples=12)
@given(occasions, quarters, points, st.sampled_from(["interpolate", "step-at-doses"]))
def test_another_prediction_time_changes_no_other_prediction(occasion, extra, point, covariates):
    doses, times, interval = occasion

    def at(times, text, solver):
        first, *rows = occasion_rows(doses, times, interval)
        rows = [f"{HEADER},WT", f"{first},40", *(f"{row},." for row in rows), "1,2,31,.,.,.,.,.,.,.,90"]
        read = data(" / ".join(rows), covariates=covariates)
        varying = model(f"{text} / #Cov / wt / #Sec / Ke = Ke*(wt/70)**0.75")
        return npsa.predict(read, varying, pd.DataFrame([point]), solver=solver, threads=1).pred.to_numpy()

    more = sorted([*times, extra])
    for way in THREE_WAYS:
        assert np.delete(at(more, *way), more.index(extra)) == pytest.approx(at(times, *way), rel=1e-6, abs=1e-7)


@every_solver
def test_steady_state_has_the_covariates_of_its_history_whatever_is_sampled(text, solver):
    rows = f"{HEADER},FAST! / 1,2,0,.,.,.,.,.,.,.,0 / {dose(12, addl=-1, ii=6)},1 / {sample(13)},."
    found = predict(rows, f"{text} / #Cov / fast / #Sec / Ke = Ke*(1 + fast)", solver, ke=0.1, v=10)
    assert found == pytest.approx([left(2) / -np.expm1(-0.6)])


@pytest.mark.parametrize("nudge", [0, 1e-13, 1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("kcp", [0, 1e-14, 1e-8])
def test_closed_form_is_stable_where_rate_constants_meet(kcp, nudge):
    point = {"ka": 0.4 + nudge, "ke": 0.4, "kcp": kcp, "kpc": 0.4 - nudge, "lag1": 0, "f1": 1}
    found = predict(table(dose(0), dose(0, duration=2), sample(1), sample(9)), ORAL, **point)
    assert found == pytest.approx(superposed([(0, 100, 0), (0, 100, 2)], [1, 9], **point), rel=1e-9)


SATURABLE = "#Pri / Vm, 1, 99 / Km, 1, 999 / #Dif / XP(1) = -Vm*X(1)/(Km + X(1)) / #Out / Y(1) = X(1)"


@pytest.mark.parametrize("solver", ["auto", "cvode"])
@pytest.mark.parametrize(("vm", "km"), [(30, 50), (10, 200), (8.4, 20), (90, 1)])
def test_nonlinear_steady_state(vm, km, solver):
    # Over an interval, Km ln(1 + dose / trough) + dose = Vm x interval.
    trough = 100 * np.exp(-(12 * vm - 100) / km) / -np.expm1(-(12 * vm - 100) / km)
    found = predict(table(dose(0, addl=-1, ii=12), sample(0)), SATURABLE, solver, vm=vm, km=km)
    assert found == pytest.approx([trough], rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("solver", ["auto", "cvode"])
@pytest.mark.parametrize("vm", [1, 8.2])
def test_dosing_faster_than_elimination_has_no_steady_state(vm, solver):
    with pytest.warns(UserWarning, match="no steady state"):
        assert np.isnan(predict(table(dose(0, addl=-1, ii=12), sample(1)), SATURABLE, solver, vm=vm, km=20)).all()


@pytest.mark.parametrize("solver", ["auto", "cvode"])
def test_an_accumulating_compartment_prevents_a_steady_state_only_if_it_is_observed(solver):
    rows, text = table(dose(0, addl=-1, ii=6), sample(2)), f"{ONE_COMPARTMENT_ODE} / XP(2) = X(1)"
    assert predict(rows, text, solver, ke=0.1, v=10) == pytest.approx([left(2) / -np.expm1(-0.6)])
    for ke in np.geomspace(0.01, 1, 7):
        with pytest.warns(UserWarning, match="no steady state"):
            assert np.isnan(predict(rows, text.replace("X(1)/V", "X(2)"), solver, ke=ke, v=10)).all()


def test_steady_state_is_refused_where_the_equations_use_the_time():
    with pytest.raises(npsa.InputError, match=r"line 2, subject 1: .* the equations use T"):
        predict(table(dose(0, addl=-1, ii=6), sample(2)), f"{ONE_COMPARTMENT_ODE}*(2 + SIN(T))", ke=0.1, v=10)


def test_a_negative_lag_fails():
    with pytest.warns(UserWarning, match="lag time or a duration is negative"):
        found = predict(table(dose(0), sample(1)), ORAL, ka=1, ke=1, kcp=1, kpc=1, lag1=-1, f1=1)
    assert np.isnan(found).all()


@pytest.mark.parametrize("solver", ["auto", "cvode"])
def test_a_closed_form_gives_way_to_the_equations_when_a_covariate_slopes(solver):
    text = "#Pri / K0, 0, 1 / #Cov / wt / #Sec / Ke = K0*(wt/70)**0.75 / #Out / Y(1) = X(1)/wt"
    found = predict("id,time,dose,out,wt / 1,0,100,.,50 / 1,4,.,1,. / 1,10,.,1,90 / 1,12,.,1,.", text, solver, k0=0.2)
    amounts = [100.0]
    for span in pairwise([0, 4, 10, 12]):
        rhs = lambda t, x: -0.2 * (np.interp(t, [0, 10], [50, 90]) / 70) ** 0.75 * x  # noqa: E731
        amounts.append(solve_ivp(rhs, span, amounts[-1:], rtol=1e-12, atol=1e-12).y[0, -1])
    assert found == pytest.approx(np.array(amounts[1:]) / [66, 90, 90], rel=1e-7)


@pytest.mark.parametrize(
    ("rows", "name", "expected"),
    [
        ("wt / 1,1,0,1,.,.,.,60 / 1,0,5,.,.,.,1,. / 1,2,10,.,.,.,.,80", "wt", [70]),
        ("wt / 1,1,0,1,.,.,.,60 / 1,0,5,.,.,.,1,. / 1,0,10,.,.,.,1,80", "wt!", [60, 80]),
        ("wt! / 1,1,0,1,.,.,.,60 / 1,0,5,.,.,.,1,. / 1,0,10,.,.,.,1,80", "wt", [60, 80]),
        ("wt / 1,1,0,1,1,6,.,60 / 1,0,5,.,.,.,1,. / 1,0,8,.,.,.,1,. / 1,2,10,.,.,.,.,80", "wt", [60, 70]),
        ("wt / 1,1,0,1,.,.,.,60 / 1,0,5,.,.,.,1,70 / 1,4,0,1,.,.,.,. / 1,0,1,.,.,.,1,.", "wt", [70, 70]),
        ("wt / 1,1,0,1,.,.,.,60 / 1,0,5,.,.,.,1,. / 1,4,0,1,.,.,.,90 / 1,0,0,.,.,.,1,.", "wt", [60, 90]),
        ("wt / 1,1,0,1,3,6,.,60 / 1,2,8,.,.,.,.,80 / 1,0,19,.,.,.,1,.", "wt", [80]),
        (
            "wt / 1,1,0,1,3,6,.,60 / 1,0,3,.,.,.,1,. / 1,0,8,.,.,.,1,60 / 1,0,15,.,.,.,1,. / 1,2,16,.,.,.,.,80",
            "wt",
            [60, 60, 75],
        ),
        ("wt / 1,2,0,.,.,.,.,80 / 1,0,1,.,.,.,1,. / 1,2,2,.,.,.,.,80 / 1,1,9,1,-9,1,.,60", "wt", [80]),
        ("wt / 1,1,0,1,.,.,.,60 / 1,0,5,.,.,.,1,-99 / 1,2,10,.,.,.,.,80", "wt", [70]),
        ("wt / 1,1,0,1,.,.,.,60 / 1,0,4,.,.,.,1,61 / 1,1,4,1,.,.,.,62", "wt", [62]),
    ],
    ids=[
        "linear",
        "step in model",
        "step in header",
        "repeats pin it",
        "kept over a reset",
        "no look ahead",
        "repeats never set it back",
        "pinned up to the change",
        "earlier doses",
        "-99",
        "two values",
    ],
)
def test_covariates(rows, name, expected):
    text = f"#Pri / Ke, 0, 1 / #Cov / {name} / #Out / Y(1) = wt"
    assert predict(f"id,evid,time,dose,addl,ii,out,{rows}", text, ke=1) == pytest.approx(expected)


def test_each_dose_has_the_lag_and_bioavailability_of_its_own_row():
    text = f"{ONE_COMPARTMENT} / #Cov / slow / #Lag / TLAG(1) = 5*slow / #F / FA(1) = 1 - slow/2"
    found = predict("id,time,dose,out,slow / 1,0,100,.,1 / 1,1,100,.,0 / 1,3,.,1,. / 1,7,.,1,.", text, ke=0.1, v=10)
    assert found == pytest.approx([left(2), left(6) + left(2) / 2])


@every_solver
def test_initial_amounts_return_at_each_reset(text, solver):
    rows = table(sample(2), dose(0, 0, evid=4), sample(3))
    assert predict(rows, f"{text} / #Ini / X(1) = 10*V", solver, ke=0.1, v=10) == pytest.approx([left(2), left(3)])


@every_solver
@pytest.mark.parametrize(
    ("option", "rows", "added", "expected"),
    [
        ({"addl_minus_one": "one-dose"}, [dose(0, addl=-1, ii=6), sample(2)], "", [left(8) + left(2)]),
        (
            {"initial": "first-occasion"},
            [sample(2), dose(0, 50, evid=4), sample(3)],
            " / #Ini / X(1) = 10*V",
            [left(2), left(3) / 2],
        ),
    ],
)
def test_pmetrics_3_readings(option, rows, added, expected, text, solver):
    point = pd.DataFrame([{"ke": 0.1, "v": 10}])
    found = npsa.predict(data(table(*rows), **option), model(text + added), point, solver=solver)
    assert found.pred.tolist() == pytest.approx(expected)


@pytest.mark.parametrize("solver", ["auto", "cvode"])
def test_pmetrics_2_staircase(solver):
    # Weight runs from 60 to 80 between the doses, and is looked at once more when the infusion ends.
    rows = "1,0,100,4,.,60 / 1,3,.,.,1,999 / 1,4,.,.,1,. / 1,5,.,.,1,. / 1,10,0,0,.,80 / 1,10,.,.,1,. / 1,11,.,.,1,."
    read = data(f"id,time,dose,dur,out,wt / {rows}", covariates="step-at-doses")

    def found(text):
        text = f"#Pri / K, 0, 1 / #Cov / wt / #Sec / Ke = K*wt / #Out / {text}"
        return npsa.predict(read, model(text), pd.DataFrame([{"k": 0.001}]), solver=solver).pred.tolist()

    assert found("Y(1) = wt + 1e-30*X(1)") == pytest.approx([60, 60, 68, 68, 80])
    assert found("Y(1) = X(1)")[-1] == pytest.approx(25 / 0.06 * -np.expm1(-0.24) * np.exp(-0.068 * 6 - 0.08))


@pytest.mark.parametrize("solver", ["auto", "cvode", pytest.param("scikits-odes", marks=needs_odes)])
def test_reference_cases(reference, solver):
    for case in json.loads((reference / "dosing_cases.json").read_text()):
        for text in case["models"]:
            inputs = parse_data(case["data"].encode(), "data"), parse_model(text.encode(), "model")
            found = npsa.predict(*inputs, pd.DataFrame([case["point"]]), solver=solver).pred
            assert found.tolist() == pytest.approx(case["expected"], rel=1e-6), case["name"]


def test_a_model_that_tests_for_a_missing_covariate_sees_the_code():
    text = "#Pri / Ke, 0, 1 / #Cov / wt / #Sec / IF (wt < 0) wt = 70 / #Out / Y(1) = wt"
    assert predict("id,time,dose,out,wt / 1,0,1,.,-99 / 1,1,.,1,.", text, ke=1) == [70]


def test_the_staircase_keeps_pmetrics_2s_repeats_and_says_so():
    read = data(
        "id,time,dose,addl,ii,out,wt / 1,0,1,3,6,.,60 / 1,8,0,.,.,.,80 / 1,19,.,.,.,1,.", covariates="step-at-doses"
    )
    with pytest.warns(UserWarning, match="each repeat sets it back"):
        found = npsa.predict(read, model("#Pri / Ke, 0, 1 / #Cov / wt / #Out / Y(1) = wt"), pd.DataFrame({"ke": [1]}))
    assert found.pred.tolist() == [60]


@every_solver
def test_the_rate_of_an_input_that_is_never_infused_is_zero(text, solver):
    dialysed = f"{text} / #Sec / Ke = Ke + 0.3*RATEIV(2)"
    assert predict(table(dose(0), sample(4)), dialysed, solver, ke=0.1, v=10) == pytest.approx([left(4)])


steady_rows = st.tuples(
    st.sampled_from([0, 1.5, 4]), st.sampled_from([6, 8, 12, 24]), st.sampled_from([0, 0, 2, 4, 15])
)


@settings(max_examples=25)
@given(steady_rows, steady_rows, st.lists(quarters, min_size=1, max_size=4).map(sorted), points)
def test_two_inputs_at_steady_state_each_keep_their_own_interval(oral, other, times, point):
    """Input 2 is a bolus into the central compartment, so the sum of each alone is the right answer."""
    rows = [
        (oral[0], dose(oral[0], 100, oral[2], -1, oral[1])),
        (other[0], dose(other[0], 40, 0, -1, other[1], input=2)),
    ]
    rows += [(t, sample(t)) for t in times]
    expected = superposed([(oral[0] - k * oral[1], 100, oral[2]) for k in range(900 // oral[1])], times, **point)
    system = np.array([[-point["ke"] - point["kcp"], point["kpc"]], [point["kcp"], -point["kpc"]]])
    for k in range(900 // other[1]):
        since = np.array(times) - other[0] + k * other[1]
        expected = expected + np.array([40 * expm(system * t)[0, 0] if t > 0 else 0 for t in since])
    for text, solver in THREE_WAYS:
        found = predict(table(*(row for _, row in sorted(rows, key=lambda row: row[0]))), text, solver, **point)
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)


@every_solver
@pytest.mark.parametrize("duration", [0, 14])
def test_morning_and_evening_doses_at_steady_state(text, solver, duration):
    def rows(addl):
        return table(dose(8, 100, 0, addl, 24), sample(9), dose(18, 50, duration, addl, 24), sample(30))

    assert predict(rows(-1), text, solver, ke=0.1, v=10) == pytest.approx(predict(rows(-20), text, ke=0.1, v=10))


@pytest.mark.parametrize(
    ("second", "words"),
    [(dose(24, addl=-1, ii=12), "first dose"), (dose(0, addl=-1, ii=7.0001), "no common cycle")],
)
def test_steady_states_that_cannot_both_have_held_are_refused(second, words):
    with pytest.raises(npsa.InputError, match=words):
        predict(table(dose(0, addl=-1, ii=12), second, sample(30)), ONE_COMPARTMENT, ke=0.1, v=10)
