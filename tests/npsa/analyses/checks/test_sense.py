"""The check of sense, on points whose peaks, half-lives, lags and clearances are known in closed form."""

import re

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.analyses.checks.sense import individuals_of, sense_warnings
from npsa.analyses.checks.sense_clearance import clearances_by_input
from npsa.populations.sense.individuals import central_point
from npsa.populations.sense.verdict import implausibilities
from npsa.results.run import is_sound
from pkmodels.notes import Kind, Note

from helpers import model

ORAL = "#Pri / Ka, 0.01, 100 / Ke, 0, 10 / V, 0.01, 100 / T0, 0, 30 / #Lag / TLAG(1) = T0 / #Out / Y(1) = X(2)/V"
TWO_COMPARTMENTS = "#Pri / Ke, 0, 100 / Kcp, 0, 100 / Kpc, 0, 10 / V, 0.01, 100 / #Out / Y(1) = X(1)/V"
SENSIBLE = {"ka": 1.5, "ke": 0.2, "v": 10, "t0": 0.2}
RICH = [0.5, 1, 2, 4, 8, 12, 24]


def simulated(text, point, times_by_subject, **dose):
    """Subjects who are given 100 and all have this point, with no noise. Their IDs count from 1."""
    tables = []
    for id, times in enumerate(times_by_subject, start=1):
        rows = [{"time": 0, "dose": 100, **dose}, *({"time": time, "out": -99.0} for time in times)]
        tables.append(pd.DataFrame(rows).assign(id=id))
    study = pd.concat(tables, ignore_index=True)
    study.loc[study["out"].notna(), "out"] = npsa.predict(study, model(text), pd.DataFrame([point])).pred.to_numpy()
    return study


def scored(study, text, point):
    return npsa.evaluate(study, model(text), pd.DataFrame([point]).assign(prob=1), threads=1)


def warnings_by_subject_matter(study, text, point):
    """The warnings at this point, by the word after "The fitted"."""
    warnings = sense_warnings(scored(study, text, point))
    assert all(warning.kind == Kind.IMPLAUSIBLE for warning in warnings)
    return {warning.split()[2].strip(","): warning for warning in warnings}


def number_after(words, warning):
    return float(re.search(re.escape(words) + r"([\d,.]*\d)", warning)[1].replace(",", ""))


@pytest.mark.parametrize(
    ("text", "point", "times", "dose"),
    [
        pytest.param(ORAL, SENSIBLE, RICH, {}, id="rich"),
        pytest.param(ORAL, SENSIBLE | {"ke": 0.4}, [12, 24, 36], {"addl": 3, "ii": 12}, id="troughs"),
        pytest.param(ORAL, SENSIBLE | {"ke": 0.001}, [0, 2, 6, 12, 24], {"addl": -1, "ii": 24}, id="slow and steady"),
        pytest.param(ORAL, SENSIBLE | {"ke": 0.4}, [0.25, 12], {}, id="either side of the peak"),
        pytest.param(TWO_COMPARTMENTS, {"ke": 0.6, "kcp": 3, "kpc": 1, "v": 5}, RICH[1:], {}, id="bolus"),
        pytest.param(ORAL.replace("X(2)/V", "X(2)/V + 5"), SENSIBLE | {"t0": 1.5}, RICH, {}, id="baseline"),
        pytest.param(ORAL.replace("X(2)/V", "LOG(X(2)/V + 0.01) - 1"), SENSIBLE, RICH, {}, id="logarithms"),
    ],
)
def test_the_truth_draws_no_warning(text, point, times, dose):
    text += " / #Err / G=1! / 0.1, 0, 0, 0"
    assert not warnings_by_subject_matter(simulated(text, point, [times] * 6, **dose), text, point)


def test_a_spike_between_the_samples_is_found_with_its_height():
    study = simulated(ORAL, SENSIBLE, [RICH] * 3)
    spike = {"ka": 40, "ke": 8, "v": 0.5, "t0": 2.3}
    warning = warnings_by_subject_matter(study, ORAL, spike)["peak"]
    time_of_peak = np.log(40 / 8) / (40 - 8)
    assert number_after("1 (", warning) == pytest.approx(100 / 0.5 * np.exp(-8 * time_of_peak), rel=0.03)
    assert number_after("highest level, ", warning) == pytest.approx(study["out"].max(), rel=0.005)


def test_a_spike_before_the_first_sample_is_found_if_the_rest_of_the_curve_does_not_lead_to_it():
    spike = {"ke": 20, "kcp": 80, "kpc": 0.5, "v": 0.05}
    found = warnings_by_subject_matter(simulated(TWO_COMPARTMENTS, spike, [[2, 12]] * 3), TWO_COMPARTMENTS, spike)
    assert number_after("1 (", found["peak"]) == pytest.approx(100 / 0.05, rel=0.15)


@pytest.mark.parametrize("dose", [{}, {"addl": -1, "ii": 24}], ids=["one dose", "steady state"])
def test_a_slow_phase_that_the_samples_cannot_show_is_found_with_its_half_life(dose):
    slow = {"ke": 0.02, "kcp": 0.2, "kpc": 0.004, "v": 10}
    study = simulated(TWO_COMPARTMENTS, {"ke": 0.22, "kcp": 0, "kpc": 1, "v": 10}, [RICH] * 3, **dose)
    found = warnings_by_subject_matter(study, TWO_COMPARTMENTS, slow)
    slowest_rate = np.abs(np.linalg.eigvals([[-0.22, 0.004], [0.2, -0.004]])).min()
    assert number_after("median is ", found["half-life"]) == pytest.approx(np.log(2) / slowest_rate, rel=0.01)
    assert number_after("1 (", found["clearance"]) == pytest.approx(0.02 * 10, rel=0.05)
    assert number_after("against ", found["clearance"]) == pytest.approx(0.22 * 10, rel=0.01)


def test_a_saturable_model_has_the_clearance_of_its_dose():
    text = "#Pri / Vmax, 1, 100 / Km, 1, 100 / #Dif / XP(1) = RATEIV(1) - Vmax*X(1)/(Km + X(1)) / #Out / Y(1) = X(1)/10"
    point = {"vmax": 15, "km": 30}
    run = scored(simulated(text, point, [RICH]), text, point)
    [pair] = clearances_by_input(individuals_of(run))[0]
    auc = (30 * 100 + 100**2 / 2) / 15 / 10
    assert pair.fitted == pytest.approx(100 / auc, rel=0.02)
    assert not sense_warnings(run)


@pytest.mark.parametrize("lag", ["T0", "2*T0"])
def test_a_lag_past_a_positive_sample_is_found(lag):
    text = ORAL.replace("= T0", f"= {lag}")
    warning = warnings_by_subject_matter(simulated(text, SENSIBLE, [RICH]), text, SENSIBLE | {"t0": 0.6})["lag"]
    assert number_after("1 (", warning) == {"T0": 0.6, "2*T0": 1.2}[lag]


@pytest.mark.parametrize(("lag", "is_named"), [(4, False), (20, True)])
def test_a_subject_who_was_sampled_late_is_held_to_the_lags_of_those_who_were_sampled_early(lag, is_named):
    slow = SENSIBLE | {"ke": 0.03}
    individuals = individuals_of(scored(simulated(ORAL, slow, [RICH] * 5 + [[24, 48]]), ORAL, slow))
    individuals.points[5, 3] = lag
    warnings = implausibilities(individuals)
    assert len(warnings) == is_named
    assert all("past the first positive samples in subject 6 (20)." in warning for warning in warnings)


def test_an_individual_estimate_is_a_point_of_the_posterior_and_the_likeliest_if_that_has_most_weight():
    points = np.array([[1.0, 9], [5, 5], [9, 1]])
    assert central_point(points, np.array([0.1, 0.3, 0.6])).tolist() == [9, 1]
    assert central_point(points, np.array([0.4, 0.25, 0.35])).tolist() == [5, 5]


def test_a_check_that_fails_is_reported_and_does_not_call_the_fit_implausible():
    def failing(individuals):
        raise npsa.InputError("no solve")

    individuals = individuals_of(scored(simulated(ORAL, SENSIBLE, [RICH]), ORAL, SENSIBLE))
    [warning] = implausibilities(individuals, [failing])
    assert "no solve" in warning
    assert warning.kind != Kind.IMPLAUSIBLE


def implausible(warnings):
    return [warning for warning in warnings if warning.kind == Kind.IMPLAUSIBLE]


@pytest.mark.parametrize("method", ["hybrid", "lognormal"])
def test_a_fit_that_fails_loses_its_green_verdict_and_analyses_repeat_that_once(method, tmp_path):
    """The range allows no half-life under 350, and the subjects are followed for 24."""
    text = "#Pri / Ke, 0.001, 0.002 / V, 1, 100 / #Out / Y(1) = X(1)/V"
    study = simulated(text, {"ke": 0.0015, "v": 10}, [[1, 24]] * 3)
    npsa.fit(study, model(text), method=method, threads=1, out=tmp_path, report=False)
    run = npsa.load(tmp_path)
    [warning] = implausible(run.warnings)
    assert run.converged
    assert not is_sound(run)
    assert "fails the check of sense" in " ".join(run.summary().split())

    [repeated] = implausible(npsa.forecast(run, study).warnings)
    assert repeated.startswith("In the smooth population" if method == "hybrid" else f"From the run: {warning}")


def test_implausible_support_points_say_nothing_against_their_smooth_population():
    text = "#Pri / Ke, 0.01, 1 / V, 1, 100 / #Out / Y(1) = X(1)/V"
    study = simulated(text, {"ke": 0.2, "v": 10}, [RICH] * 3)
    run = npsa.fit(study, model(text), threads=1)
    assert is_sound(run)
    run.warnings.append(Note("A spike.", Kind.IMPLAUSIBLE))
    assert not implausible(npsa.forecast(run, study).warnings)
    assert implausible(npsa.forecast(run, study, population="support").warnings) == ["From the run: A spike."]


@pytest.mark.parametrize(("later_samples", "is_named"), [(0, True), (20, False)])
def test_one_odd_profile_among_many_samples_is_not_held_against_the_clearance(later_samples, is_named):
    study = simulated(ORAL, SENSIBLE, [RICH] * 4)
    study.loc[study["id"] == 1, "out"] /= 8
    later = simulated(ORAL, SENSIBLE, [[2.0]])
    visits = [later.assign(time=later["time"] + 100 * visit) for visit in range(1, later_samples + 1)]
    study = pd.concat([study, *visits]).sort_values(["id", "time"])
    assert ("clearance" in warnings_by_subject_matter(study, ORAL, SENSIBLE)) == is_named
