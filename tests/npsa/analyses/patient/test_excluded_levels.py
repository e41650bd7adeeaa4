"""A level that CENS marks `exclude` counts as not measured, but is kept, shown and, if it is high, warned of."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import npsa
from io_pmetrics.data.reader import parse_data, parse_saved_data
from io_pmetrics.data.writer import data_text
from npsa.display.figures.forecast import draw_subjects
from npsa.inputs.labels import Labels
from pkmodels.errors import InputError
from pkmodels.notes import Level, at_level
from pkmodels.subjects import Censoring

from helpers import data, model
from ward import HISTORY, MODEL, POPULATION, advise, level, posterior, said

LEFT_OUT = "was left out as CENS asks"


def patient(*levels):
    """Six infusions, and levels that are each a time, an OUT and a CENS."""
    rows = [f"p,{time},.,.,.,.,{out},{cens},.,." for time, out, cens in levels]
    return " / ".join(["id,time,dose,dur,addl,ii,out,cens,wt,crcl", "p,0,1000,2,5,12,.,.,70,100", *rows])


def read(text):
    return parse_data(text.replace(" / ", "\n").encode(), "data.csv")


def test_the_value_is_kept_noted_and_written_back():
    found = read(patient((3, 40, "Exclude"), (11, 0.5, "exclude bloq"), (23, -99, "exclude"), (35, 9, 0)))
    expected = [(None, 40, 0), (None, 0.5, Censoring.BELOW), (None, None, 0), (9, None, 0)]
    for each in (found, parse_saved_data(data_text(found).encode(), "data.csv")):
        samples = each.subjects[0].observations
        assert [(sample.value, sample.excluded_value, sample.censoring) for sample in samples] == expected
    assert at_level(Level.NOTE, found.notes) == list(found.notes)
    assert said(found.notes, "2 level(s) were left out, as CENS asks (line 3, 4)")


def test_a_mark_in_the_wrong_place_changes_nothing_and_is_warned_of():
    found = read("id,time,dose,out,cens,exclude / p,0,100,.,exclude,0 / p,2,.,5,.,1")
    [subject] = found.subjects
    assert (subject.doses[0].amount, subject.observations[0].value, found.covariates) == (100, 5, ("exclude",))
    warnings = at_level(Level.WARNING, found.notes)
    assert said(warnings, "CENS can exclude only a level")
    assert said(warnings, "EXCLUDE was read as a covariate only")
    with pytest.raises(InputError, match=r"line 3.*To leave the level out, write exclude"):
        read(patient((3, 40, "x")))


def test_a_forecast_neither_uses_nor_scores_it_but_shows_it():
    marked, unmeasured = (
        npsa.forecast(POPULATION, data(patient((11, 9, 0), middle, (35, 14, 0))), model=model(MODEL))
        for middle in ((23, 60, "exclude"), (23, -99, 0))
    )
    np.testing.assert_array_equal(marked.table["excluded_obs"], [np.nan, 60, np.nan])
    for name, table in unmeasured.tables.items():
        columns = table.columns.difference(["excluded_obs"])
        pd.testing.assert_frame_equal(marked.tables[name][columns], table[columns])

    page = Figure(layout="constrained")
    draw_subjects(page, marked.table, Labels())
    [hollow] = [line for line in page.axes[0].lines if line.get_markerfacecolor() == "none"]
    assert np.nanmax(hollow.get_ydata()) == 60


def test_a_high_latest_level_changes_no_dose_and_is_warned_of_with_its_estimate(tmp_path):
    marked = advise(patient((35.5, 12, 0), (71.5, 45, "exclude")), target=15, interval=12, out=tmp_path)
    unmeasured = advise(patient((35.5, 12, 0), (71.5, -99, 0)), target=15, interval=12)
    pd.testing.assert_frame_equal(marked.table, unmeasured.table)

    cl, v, weights = posterior(marked)
    median = np.quantile(level(cl, v, 71.5, HISTORY), 0.5, weights=weights, method="inverted_cdf")
    [warning] = [warning for warning in marked.warnings if LEFT_OUT in warning]
    assert "line 4" in warning
    assert f"above the estimate of {median:.3g}" in warning
    assert "45 (left out)" in (tmp_path / "patient.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("levels", "is_warned_of"),
    [
        pytest.param([(35.5, 12, 0), (71.5, 3, "exclude")], False, id="low"),
        pytest.param([(35.5, 45, "exclude"), (71.5, 13, 0)], False, id="superseded"),
        pytest.param([(35.5, 12, 0), (71.5, 20, "exclude bloq")], False, id="below a limit"),
        pytest.param([(71.5, 45, "exclude"), (71.5, 13, 0)], True, id="beside one that is used"),
        pytest.param([(59.5, 45, "exclude"), (71.5, 1, "exclude")], True, id="all left out"),
    ],
)
def test_only_a_high_level_that_nothing_supersedes_is_warned_of(levels, is_warned_of):
    assert said(advise(patient(*levels), target=15, interval=12).warnings, LEFT_OUT) == is_warned_of


def test_a_level_above_a_ceiling_is_warned_of_although_the_estimate_is_higher():
    advice = advise(
        patient((59.5, 30, 0), (71.5, 21, "exclude")), targets=["trough = 12"], toxic=["trough > 20"], interval=12
    )
    assert said(advice.warnings, f"{LEFT_OUT}, but it is above the ceiling of 20. ")


@pytest.mark.parametrize(("out", "is_warned_of"), [(10, True), (90, False)])
def test_where_doses_lower_the_output_it_is_a_low_level_that_is_warned_of(out, is_warned_of):
    lowering = MODEL.replace("Y(1) = X(1)/Vc", "Y(1) = 100/(1 + X(1)/Vc/15)")
    advice = advise(patient((35.5, 52, 0), (71.5, out, "exclude")), text=lowering, target=50, interval=12)
    assert said(advice.warnings, LEFT_OUT) == is_warned_of
