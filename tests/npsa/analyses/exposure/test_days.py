"""What is counted by the day: the AUC per 24 hours in any unit of time, and a regimen's daily dose."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa import InputError
from npsa.inputs.labels import Labels

from helpers import ONE_COMPARTMENT, data, model

PLAIN = "#Pri / CL,0.01,200 / V,1,99 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V"
PAPER = pd.DataFrame({"parameter": ["cl", "v"], "median": [5, 40], "cv": [0, 0]})


def twice_daily(hour=1.0, additional=-1):
    """1,000 every 12 hours, with a trough. `hour` is the length of one in the table's unit of time."""
    doses = {"time": 0, "dose": 1000, "addl": additional, "ii": 12 * hour}
    return pd.DataFrame([doses, {"time": 12 * hour, "out": 7}]).assign(id="a")


def run_of(study, hour=1.0):
    """Its one point has a clearance of 5 an hour."""
    return npsa.evaluate(study, model(PLAIN), pd.DataFrame({"cl": [5 / hour], "v": 40}), threads=1)


@pytest.mark.filterwarnings("ignore:.*was not converted")
@pytest.mark.parametrize(("unit", "hour"), [("min", 60), ("days", 1 / 24)])
@pytest.mark.parametrize("place", ["label", "header"])
def test_auc24_is_that_of_a_day_in_any_unit(unit, hour, place):
    study = twice_daily(hour)
    if place == "label":
        run = replace(run_of(study, hour), _labels=Labels({"time": unit}))
    else:
        run = run_of(study.rename(columns={"time": f"Time ({unit})"}), hour)
    daily = 2000 / 5  # Its unit has hours, as a guideline's target does.
    assert npsa.exposure(run).auc24[0] == pytest.approx(daily, rel=1e-4)
    simulated = npsa.simulate(run, study, draws=2, population="support")
    assert simulated.tables["exposure"].auc24[0] == pytest.approx(daily, rel=1e-4)
    found = npsa.pta(run, study, targets="auc24 > 1", population="support")
    assert found.table["mean"][0] == pytest.approx(daily, rel=1e-4)
    bare = npsa.pta(run, study, targets="auc > 1", population="support")
    assert any("taken over 12 h" in warning for warning in bare.warnings)
    with pytest.raises(InputError, match="takes the model's time to be in hours"):
        npsa.pta(run, regimens="1000 q12h", targets="auc24 > 1", population="support")


def test_a_templates_header_gives_the_unit_for_a_paper():
    template = twice_daily(60).rename(columns={"time": "Time (min)"})
    found = npsa.pta(PAPER.assign(median=[5 / 60, 40]), template, model=model(PLAIN), targets="auc > 1", draws=5)
    assert found.table["mean"][0] == pytest.approx(1000 / (5 / 60), rel=1e-4)
    assert any("taken over 12 h" in warning for warning in found.warnings)


def warnings_of(run, regimen, **options):
    return npsa.pta(run, regimens=regimen, targets="peak > 1", draws=5, **options).warnings


@pytest.mark.parametrize("additional", [-1, 5])
@pytest.mark.parametrize("end", [None, 500])
def test_a_daily_dose_far_from_the_studys_is_warned_of(additional, end):
    run = run_of(twice_daily(additional=additional))
    options = {"end": end, "population": "support"}
    [too_often] = warnings_of(run, "1000 q1h", **options)
    assert "24000 a day, 12 times the highest daily dose" in too_often
    [too_seldom] = warnings_of(run, "1000 q120h", **options)
    assert "200 a day, 10 times less than the lowest" in too_seldom
    assert not warnings_of(run, ["1500 q8h", "500 q24h", "250 q2h", "1000 q1h x2 then 1000 q12h"], **options)


def test_with_no_daily_dose_to_go_by_only_an_unusual_interval_is_warned_of():
    single_doses = run_of(twice_daily().assign(addl=np.nan, ii=np.nan))
    for population, options in ((single_doses, {"population": "support"}), (PAPER, {"model": model(PLAIN)})):
        [warning] = warnings_of(population, "1000 q1h", **options)
        assert "24000 a day in 24 doses" in warning
        assert not warnings_of(population, ["1000 q4h", "1000 q7d"], **options)


def test_a_single_dose_has_no_auc_per_day_unless_a_span_is_given():
    study = data("id,time,dose,out / 1,0,100,. / 1,8,.,2")
    run = npsa.evaluate(study, model(ONE_COMPARTMENT), pd.DataFrame({"ke": [0.1], "v": 20, "prob": 1}))
    assert npsa.exposure(run).auc24.isna().all()
    assert npsa.exposure(run, start=0, end=24).auc24[0] == pytest.approx(50 * (1 - np.exp(-2.4)), rel=1e-3)
