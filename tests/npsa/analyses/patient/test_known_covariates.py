"""A forecast uses no covariate that was measured after it could have been made."""

import numpy as np
import pandas as pd
import pytest

import npsa

from helpers import data, model
from ward import MODEL, POPULATION, level, said

FIXED = POPULATION.assign(cv=0)
ROWS = pd.DataFrame(
    [
        (1, 0, 1000, None, 70, 100),
        (0, 11, None, 9, None, None),
        (1, 12, 1000, None, None, 80),
        (0, 23, None, 15, None, None),
        (0, 23.5, None, 14, None, 50),
        (1, 24, 1000, None, 75, None),
        (0, 35, None, 25, None, None),
        (4, 0, 1000, None, None, None),
        (0, 11, None, 14, None, None),
        (1, 12, 1000, None, 90, 120),
        (0, 20, None, -99, None, None),
    ],
    columns=["evid", "time", "dose", "out", "wt", "crcl"],
).assign(id="p", dur=2)


def forecast(rows, population=POPULATION, **options):
    return npsa.forecast(population, rows, model=model(MODEL), **options)


def test_a_later_value_is_not_interpolated_back():
    patient = data("id,time,dose,dur,out,wt,crcl / p,0,1000,2,.,70,100 / p,11,.,.,-99,.,. / p,12,1000,2,.,.,30")
    assert forecast(patient, FIXED).table["median"][0] == pytest.approx(level(4, 50, 11, [(0, 1000)]), rel=1e-5)
    assert forecast(patient, FIXED, given="all").table["median"][0] > 1.2 * level(4, 50, 11, [(0, 1000)])


@pytest.mark.parametrize("given", ["earlier", "none"])
def test_each_row_is_forecast_as_from_a_file_that_ends_there(given):
    whole = forecast(ROWS, given=given).table
    for number, last in enumerate(np.flatnonzero(ROWS.evid == 0)):
        so_far = ROWS[: last + 1].copy()
        so_far.loc[last, "crcl"] = None  # It came back from the laboratory with that row's level.
        then = forecast(so_far, given=given).table.iloc[-1]
        assert whole["known"][number] == then["known"]
        columns = ["mean", "p05", "obs_p95"]
        assert whole.loc[number, columns].tolist() == pytest.approx(then[columns].tolist(), rel=0.025)


def test_a_value_beside_a_question_is_used_and_one_beside_a_measured_level_is_not():
    patient = "id,time,dose,dur,out,wt,crcl / p,0,1000,2,.,70,100 / p,11,.,.,{},.,30"
    measured, asked = (forecast(data(patient.format(out)), FIXED).table["median"][0] for out in (9, -99))
    assert measured == pytest.approx(level(4, 50, 11, [(0, 1000)]), rel=1e-5)
    assert asked > 1.2 * measured


def test_the_likelihood_is_that_of_the_whole_record():
    earlier, looking_back = (forecast(ROWS, FIXED, given=given).tables["subjects"] for given in ("earlier", "all"))
    assert earlier.log_likelihood[0] == pytest.approx(looking_back.log_likelihood[0], abs=0.05)


def test_a_first_value_that_comes_after_a_sample_is_warned_of():
    patient = data("id,time,dose,dur,out,wt,crcl / p,0,1000,2,.,70,. / p,11,.,.,9,.,. / p,12,1000,2,.,.,100")
    assert said(forecast(patient).warnings, "CRCL is first given after a sample of subject p")
