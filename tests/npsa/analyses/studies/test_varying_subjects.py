"""Dosing studies of subjects who vary between visits and drift, against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, t

import npsa
from npsa.analyses.studies.design_errors import DRAWS, DesignErrors
from npsa.likelihood.error_families.student import StudentError
from pkmodels.variation import sd_of

from helpers import data, model
from ward import flowing, said

STRUCTURE = "#Pri / CL, 0, 50 / V, 0, 500 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / #Err / G=1! / 0.01, 0.05, 0, 0"
BOTH = "CL visits 20% / CL drift 25% memory 72"
TOTAL_SD = np.sqrt(sd_of(0.3) ** 2 + sd_of(0.2) ** 2 + sd_of(0.25) ** 2)


def paper(within, cvs=(0.3, 0.2), volume=50.0):
    table = pd.DataFrame({"parameter": ["cl", "v"], "median": [4.0, volume], "cv": cvs})
    return npsa.read_population(table, model(f"{STRUCTURE} / #Within / {within}"))


def samples_of(simulated):
    """The simulated levels, with a row for each subject."""
    levels = simulated.tables["data"]["OUT"].dropna().to_numpy()
    return levels.reshape(len(simulated.tables["parameters"]), -1)


def test_at_steady_state_the_variances_of_the_log_auc_add_up():
    simulated = npsa.simulate(paper(BOTH), regimens=["1000 q12h"], draws=2000, threads=1)
    log_aucs = np.log(simulated.tables["exposure"]["auc"])
    assert log_aucs.mean() == pytest.approx(np.log(1000 / 4), abs=0.02)
    assert log_aucs.std() == pytest.approx(TOTAL_SD, rel=0.04)
    assert "CL varies by 20% between visits, and CL drifts by 25% with a memory of 72 h" in flowing(simulated)


def test_a_long_half_life_averages_the_drift_and_a_steady_state_says_that_it_does_not():
    population = paper("CL drift 20% memory 48", cvs=(0, 0), volume=400.0)
    options = {"regimens": ["1000 q24h"], "draws": 1000, "threads": 1}
    late = npsa.simulate(population, start=720, end=744, **options)
    rate_times_memory = 4 / 400 * 48
    expected_sd = sd_of(0.2) * np.sqrt(rate_times_memory / (1 + rate_times_memory))
    assert np.log(late.tables["exposure"]["auc"]).std() == pytest.approx(expected_sd, rel=0.1)
    assert not any("too widely" in note for note in late.notes)
    assert any("too widely" in note for note in npsa.simulate(population, **options).notes)


def test_attainment_has_its_closed_form():
    found = npsa.pta(paper(BOTH), regimens=["1000 q12h"], targets=["auc24 >= 300"], draws=8000, threads=1)
    assert found.table["pta"][0] == pytest.approx(norm.cdf(np.log(500 / 300) / TOTAL_SD), abs=0.012)


def test_simulated_levels_have_the_autocorrelation_of_the_drift():
    # In a small volume, a level during an infusion is its rate over the clearance of that moment.
    population = paper("CL drift 25% memory 72", cvs=(0, 0), volume=1.0)
    template = data("id,time,dose,dur,out / a,0,2000,200,. / a,11,.,.,1 / a,47,.,.,1 / a,155,.,.,1")
    logs = np.log(samples_of(npsa.simulate(population, template, draws=2000, threads=1)))
    assert logs.std(axis=0) == pytest.approx([sd_of(0.25)] * 3, rel=0.05)
    assert np.corrcoef(logs.T)[0, 1:] == pytest.approx(np.exp(-np.array([36, 144]) / 72), abs=0.05)


@pytest.mark.parametrize(
    "rows",
    [
        "a,1,0,1000,. / a,0,60,.,1 / a,4,100,1000,. / a,0,130,.,1",  # Drift goes on through the reset.
        "a,0,0,.,-99 / a,1,40,1000,. / a,0,70,.,1",  # The first row is a sample.
    ],
)
def test_a_subject_has_one_path_in_the_data_and_in_the_exposures(rows):
    simulated = npsa.simulate(paper(BOTH), data(f"id,evid,time,dose,out / {rows}"), draws=20, threads=1)
    exposures = simulated.tables["exposure"]
    last_levels = exposures.loc[exposures["block"] == exposures["block"].max(), "last"]
    assert samples_of(simulated)[:, -1] == pytest.approx(last_levels.to_numpy(), rel=1e-5)


def test_a_template_marks_its_visits_by_the_column_or_is_told_what_was_assumed():
    population = paper("F visits 25% / visits OCC", cvs=(0.3, 0), volume=5.0)
    rows = "a,0,100,.,1 / a,0.001,.,1,1 / a,100,100,.,2 / a,100.001,.,1,2"
    marked = npsa.simulate(population, data(f"id,time,dose,out,occ / {rows}"), draws=1000, threads=1)
    assert np.diff(np.log(samples_of(marked))).std() == pytest.approx(np.sqrt(2) * sd_of(0.25), rel=0.07)
    assert not said(marked.warnings + marked.notes, "no column OCC")

    unmarked = npsa.simulate(population, data(f"id,time,dose,out,other / {rows}"), draws=10, threads=1)
    assert np.diff(np.log(samples_of(unmarked))) == pytest.approx(0, abs=1e-4)
    assert sum("no column OCC" in message for message in unmarked.warnings + unmarked.notes) == 1


def test_samples_of_one_visit_cannot_settle_the_auc_of_the_next():
    population = paper("CL visits 20%", cvs=(0.3, 0))
    options = {"samples": 1, "allowed_times": [(12, 12)], "aim": "risk", "threads": 1}
    varying = npsa.sampling_times(population, "1000 q12h", **options).table.set_index("design")
    # The trough shows this visit's clearance almost exactly. That leaves a normal posterior of the subject's own.
    between = sd_of(0.3) ** 2
    visit = sd_of(0.2) ** 2
    expected = np.sqrt(visit + between * visit / (between + visit))
    assert varying["error_auc"]["trough"] == pytest.approx(expected, rel=0.04)

    unvarying = replace(population, variation=replace(population.variation, terms=()))
    steady = npsa.sampling_times(unvarying, "1000 q12h", **options).table.set_index("design")
    assert varying["criterion"]["trough"] == steady["criterion"]["trough"]


def test_the_error_of_a_design_allows_for_heavy_tails():
    rng = np.random.default_rng(0)
    levels = 10 + rng.normal(size=(1, DRAWS))
    errors = DesignErrors(
        levels=levels, quantities=levels.T, family=StudentError(3), sd_at=np.ones_like, sd_from="prediction", rng=rng
    )
    # This is the mean posterior variance, by quadrature over the true level and its measurement.
    true = np.linspace(-6, 6, 241)[:, None]
    joint = norm.pdf(true) * t.pdf(np.linspace(-60, 60, 1201) - true, 3)
    means = (true * joint).sum(axis=0) / joint.sum(axis=0)
    assert errors.mean_squared_errors((0,))[0] == pytest.approx(
        np.average((true - means) ** 2, weights=joint), rel=0.06
    )
