"""Levels and doses that are ten times off are named by their row, and honest data are left in peace."""

import re

import numpy as np
import pandas as pd
import pytest

import npsa

from helpers import ONE_COMPARTMENT, bolus_study, model

TEXT = "#Pri / Ke, 0.001, 2 / V, 2, 900 / #Out / Y(1) = X(1)/V / #Err / G=1 / 0.05, 0.1, 0, 0"


def study(seed, subjects=16, load=1, arms=(500,)):
    rng, rows = np.random.default_rng(seed), []
    for id in range(subjects):
        ke, v, amount = 0.1 * rng.lognormal(0, 0.3), 50 * rng.lognormal(0, 0.25), arms[id % len(arms)]
        doses = {0: load * amount, 12: amount, 24: amount}
        rows += [(id, time, size, None) for time, size in doses.items()]
        for time in (25, 28, 31, 35):
            true = sum(size / v * np.exp(-ke * (time - given)) for given, size in doses.items())
            rows.append((id, time, None, true * rng.normal(1, 0.1)))
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out"])


def named(warnings):
    return [int(re.search(r"line (\d+)", text)[1]) - 2 for text in warnings if "looks mistyped" in text]


def slipped(rows, places, factor):
    rows = rows.copy()
    rows.loc[places, ["dose", "out"]] *= factor
    return rows


@pytest.mark.parametrize("factor", [10, 0.1])
@pytest.mark.parametrize("row", range(35, 42))
def test_each_row_of_a_subject_in_turn(row, factor):
    rows = slipped(study(row), [row], factor)
    assert named(npsa.fit(rows, model(TEXT), threads=1).warnings) == [row]
    assert named(npsa.check(rows).warnings) == ([row] if row < 38 else [])


def test_a_subject_in_other_units_and_two_slips_at_once():
    rows = slipped(slipped(study(0), range(10, 14), 1000), [52, 89], 10)
    assert named(npsa.fit(rows, model(TEXT), threads=1).warnings) == [10, 52, 89]


@pytest.mark.parametrize("design", [{}, {"load": 10}, {"arms": (50, 500, 5000)}, {"subjects": 4}])
@pytest.mark.parametrize("seed", range(3))
def test_loads_study_arms_and_chance_are_no_slips(seed, design):
    rows = study(seed, **design)
    assert not named([*npsa.check(rows).warnings, *npsa.fit(rows, model(TEXT), threads=1).warnings])


@pytest.mark.parametrize("factor", [1, 10])
def test_the_verdict_is_green_only_without_a_slip(tmp_path, factor):
    npsa.fit(slipped(study(1), [40], factor), model(TEXT), out=tmp_path, threads=1, report=False)
    saved = npsa.load(tmp_path)
    assert saved.converged
    assert ('class="verdict sound"' in saved._repr_html_()) == (factor == 1) == ("look mistyped" not in saved.summary())


@pytest.mark.parametrize(("row", "factor"), [(None, 1), (0, 10), (2, 10), (2, 0.1), (4, 10), (5, 0.1)])
def test_a_patients_file(row, factor):
    run, patient = npsa.fit(study(2), model(TEXT), threads=1), study(9, subjects=1)
    places = [] if row is None else [row]
    patient = slipped(patient, places, factor)
    assert named(npsa.dose(run, patient, target=5, start=36, interval=12).warnings) == places
    assert named(npsa.pta(run, patient, measure="auc", mics=[1], success=1).warnings) == [k for k in places if k < 3]


@pytest.mark.parametrize("subjects", [2, 3, 5])
def test_a_lone_fast_eliminator_is_no_slip(subjects):
    rows = bolus_study(2 * subjects)
    rows = rows[rows.id.isin([*(f"s{2 * k}" for k in range(subjects)), "s1"])]
    assert not named(npsa.fit(rows, model(ONE_COMPARTMENT), threads=1).warnings)
