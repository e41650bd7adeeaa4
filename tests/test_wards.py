"""The simulated wards judge npsa's forecasts, so they are checked in their turn."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid

import npsa
from benchmarks.ward_drugs import ONE_COMPARTMENT, ORAL, SATURABLE, TWO_COMPARTMENTS
from benchmarks.ward_patients import DRIFT_STEP, Halving, Ward
from io_pmetrics.models.reader import parse_model


@pytest.mark.parametrize(
    "ward",
    [Ward(ONE_COMPARTMENT), Ward(ORAL, has_visits=True), Ward(TWO_COMPARTMENTS), Ward(SATURABLE)],
    ids=["one compartment", "oral visits", "two compartments", "saturable"],
)
def test_where_nothing_varies_the_levels_are_those_of_the_model_file(ward):
    rng = np.random.default_rng(1)
    timetable = ward.timetable(rng)
    points = ward.draw(3, rng)
    samples = np.arange(len(timetable.times))
    rows = ward.rows(timetable, samples, np.full(len(samples), -99.0)).assign(id=1)

    predictions = npsa.predict(rows, parse_model(ward.text.encode(), "model.txt"), pd.DataFrame(points))

    expected = [of_point["pred"] for _, of_point in predictions.groupby("point")]
    np.testing.assert_allclose(ward.levels(timetable, points, rng).T, expected, rtol=1e-4)


def test_drift_has_the_stated_sd_and_memory():
    ward = Ward(drift_sd=0.3, drift_memory=144)
    steps = round(144 / DRIFT_STEP)
    first, *_, last = itertools.islice(ward.drift(20_000, np.random.default_rng(1)), steps + 1)
    assert [first.std(), last.std()] == pytest.approx([0.3, 0.3], rel=0.02)
    assert np.corrcoef(first, last)[0, 1] == pytest.approx(np.exp(-1), abs=0.02)


def test_a_halving_changes_only_later_levels_and_ends_at_those_of_half_the_clearance():
    rng = np.random.default_rng(1)
    ward = Ward()
    timetable = ward.timetable(rng)
    typical = {"cl": np.array([8.0]), "v": np.array([40.0])}
    halved = ward.levels(timetable, typical, rng, Halving(visit=0, time=100.3))
    is_before = timetable.times < 100.3
    np.testing.assert_allclose(halved[is_before], ward.levels(timetable, typical, rng)[is_before])
    np.testing.assert_allclose(halved[-1], ward.levels(timetable, typical | {"cl": np.array([4.0])}, rng)[-1])


def test_the_density_of_a_level_is_that_of_the_simulated_measurements():
    ward = Ward(blunder_share=0.3)
    measured = np.sort(ward.measure(np.full(50_000, 10.0), np.random.default_rng(1)))
    values = np.geomspace(0.3, 120, 500)
    densities = [ward.density(value, np.array([10.0]))[0] for value in values]
    expected = cumulative_trapezoid(densities, values, initial=0)
    np.testing.assert_allclose(np.searchsorted(measured, values) / len(measured), expected, atol=0.01)
