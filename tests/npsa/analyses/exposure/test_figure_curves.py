"""The curves of the first look and of the report, over long histories of doses."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.analyses.checks.diagnostics import Diagnostics
from npsa.analyses.exposure.figure_curves import figure_window

from helpers import ONE_COMPARTMENT, data, model

YEAR = "id,time,dose,addl,ii,out / 1,0,100,729,12,. / 1,6,.,.,.,2 / 1,8754,.,.,.,2.2"


def test_the_first_look_at_a_year_of_doses_holds_little_in_memory():
    """The predictions of its 250 points at 50 times in each dose would take 73 MB, and are copied several times."""
    study = data(YEAR)
    parsed = model(ONE_COMPARTMENT)
    npsa.explore(data(YEAR.replace("729", "1")), parsed)  # Compiling is not what is measured.
    tracemalloc.start()
    try:
        found = npsa.explore(study, parsed)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert "ranges_1" in found.figures
    assert peak < 70e6


def test_the_reports_curve_over_a_year_is_the_closed_form_with_every_peak_and_trough(tmp_path):
    npsa.evaluate(data(YEAR), model(ONE_COMPARTMENT), pd.DataFrame([{"ke": 0.15, "v": 20}]), out=tmp_path, report=False)
    [course] = Diagnostics(npsa.load(tmp_path)).own.courses(1)
    times = course.window.times
    given = np.ceil(times / 12)
    accumulation = (1 - np.exp(-0.15 * 12 * given)) / (1 - np.exp(-0.15 * 12))
    levels = 5 * accumulation * np.exp(-0.15 * (times - 12 * (given - 1)))
    assert course.curves["individual"] == pytest.approx(levels, rel=1e-6)
    assert (levels > 4.99).sum() >= 730
    assert np.isin(12 * np.arange(1, 730), times).all()
    assert len(times) < 10 * 730


def test_of_many_thousands_of_doses_the_last_are_drawn():
    [subject] = data("id,time,dose,addl,ii,out / 1,0,100,19999,1,. / 1,20000,.,.,.,2").subjects
    window = figure_window(subject, 0, 0, 20000)
    assert (window.times[-1], len(window.times) < 40_000) == (20000, True)
    assert window.weights.sum() == pytest.approx(window.end - window.start)
