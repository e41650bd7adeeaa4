"""The options that fix a smooth population's residual error and its variation within subjects."""

import shutil

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.analyses.comparison.differences import model_features
from npsa.engine import refits
from npsa.inputs.smooth_request import AS_FITTED, SmoothRequest
from npsa.populations.smooth import kept_smooth_fit, request_in_force
from npsa.results.checks import kept_checks
from pkmodels.variation import NO_VARIATION, Term, Variation, sd_of

from helpers import ROOT, model

CLEARANCE = "#Pri / CL, 0.1, 50 / V, 2, 200 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / #Err / G=1 / 0.02, 0.1, 0, 0"
RELEASED = ROOT / "tests" / "npsa" / "results" / "runs" / "release-0.2" / "run"


def two_visits(count=6):
    """Two doses a week apart, whose bioavailability has an SD of 0.3 on the log scale. The column OCC has text."""
    rng = np.random.default_rng(1)
    rows = []
    for id in range(count):
        cl, v = np.exp(rng.normal(np.log([4, 30]), 0.25))
        for start, visit in ((0, "spring"), (168, "autumn")):
            available = 300 * np.exp(0.3 * rng.normal())
            rows.append((id, start, 300, None, visit))
            for time in (1, 8):
                level = available / v * np.exp(-cl / v * time + 0.05 * rng.normal())
                rows.append((id, start + time, None, level, visit))
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out", "occ"])


def fit(text=CLEARANCE, **options):
    return npsa.fit(two_visits(), model(text), method=npsa.NPAG(max_cycles=2), threads=1, report=False, **options)


def in_force(run):
    return kept_smooth_fit(npsa.read_population(run)).population


class EstimateReachedError(Exception):
    pass


def asked_of_a_fold(run, monkeypatch):
    """The variation and the residual error with which cross-validation begins to estimate a fold."""

    def estimate(subjects, start, options, *_, **__):
        raise EstimateReachedError(SmoothRequest(subjects.model.variation, options.residual_error))

    monkeypatch.setattr(refits, "estimate", estimate)
    with pytest.raises(EstimateReachedError) as reached:
        npsa.compare(run, run, folds=2, threads=1)
    return reached.value.args[0]


def test_the_options_of_a_fit_change_only_its_settings_and_hold_when_it_is_reopened(tmp_path, monkeypatch):
    plain = fit()
    asked = fit(variation="F visits 25%", visits="OCC", residual_error="student", out=tmp_path)
    assert asked.theta.equals(plain.theta)
    assert asked.settings == plain.settings | {
        "variation": "F visits 25%",
        "visits": "OCC",
        "residual_error": "student",
    }
    stated = Variation((Term("bioavailability", "visits", sd_of(0.25)),), "occ")
    assert asked_of_a_fold(tmp_path, monkeypatch) == SmoothRequest(stated, "student")
    features = model_features({"plain": plain, "asked": asked})
    assert features["asked"].words["Variation within subjects"] == "bioavailability visits 25%; visits occ"
    with pytest.raises(npsa.InputError, match="force"):
        fit(out=tmp_path, resume=True)


def test_an_sd_that_is_asked_to_be_from_the_observation_fixes_the_error():
    assert request_in_force(npsa.read_population(fit(sd_from="observation"))).residual_error == "model"
    assert request_in_force(npsa.read_population(fit())).residual_error == "auto"


def test_an_option_replaces_its_own_part_of_the_model_file():
    stated = model(f"{CLEARANCE} / #Within / CL drift / visits OCC")
    request = SmoothRequest(stated.variation)
    assert request.with_options({"variation": "V visits"}, stated).variation == Variation((Term("v", "visits"),), "occ")
    assert request.with_options({"visits": "resets"}, stated).variation == Variation((Term("cl", "drift"),))
    assert "#Within is for the smooth population" in " ".join(fit(f"{CLEARANCE} / #Within / CL drift").warnings)


@pytest.mark.parametrize(
    ("options", "problem"),
    [
        ({"variation": "CL drift 30"}, "^`variation`: '30' could be"),
        ({"variation": ""}, "`variation` is ''"),
        ({"variation": ["CL drift"]}, "must be text"),
        ({"visits": "OCX"}, "no such column .* Did you mean 'occ'"),
        ({"variation": "none", "visits": "OCC"}, "would do nothing"),
        ({"variation": "visits OCC", "visits": "OCC"}, "Keep one"),
        ({"residual_error": "log-normal"}, "Did you mean 'lognormal'"),
    ],
)
def test_a_bad_option_is_refused_before_any_work(options, problem):
    with pytest.raises(npsa.InputError, match=problem):
        fit(**options)


def test_a_new_estimate_follows_the_options_and_keeps_those_that_are_left_out(tmp_path):
    fit(variation="F visits", visits="OCC", out=tmp_path)
    found = npsa.population(tmp_path, residual_error="combined", threads=1)
    [term] = found.tables["variation"].itertuples()
    assert (term.parameter, term.kind) == ("bioavailability", "visits")
    assert term.low < 0.3 < term.high
    population = in_force(tmp_path)
    assert population.variation.visit_column == "occ"
    assert set(population.model.error.unknowns) == {"gamma", "lambda"}
    assert request_in_force(population.unsmoothed).residual_error == "combined"


def test_an_analysis_repeats_the_signs_that_the_structural_model_misfits():
    run = fit(CLEARANCE + " / BLUNDERS=0.2")
    assert any("20% of the samples for blunders" in warning for warning in npsa.forecast(run, two_visits(1)).warnings)


def test_a_fixed_effect_that_changes_its_sign_in_the_smooth_population_is_named():
    text = CLEARANCE.replace("#Sec", "Offset, 1 / #Sec").replace("X(1)/V", "X(1)/V - Offset")
    study = two_visits().assign(out=lambda table: table["out"] + 2)
    run = npsa.evaluate(study, model(text), pd.DataFrame({"cl": [4.0], "v": [30.0], "prob": [1]}))
    assert any("has the other sign than its start" in warning for warning in npsa.population(run, threads=1).warnings)


def test_a_loaded_run_follows_a_population_that_was_replaced_in_its_folder(tmp_path):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    run = npsa.load(folder)
    assert not in_force(run).model.error.families
    assert kept_checks(run) is not None
    npsa.population(folder, variation="none", residual_error="student", threads=1)
    assert in_force(run).model.error.families == ("student",)
    assert kept_checks(run) is None


def test_a_saved_population_stays_until_a_new_one_is_asked_for(tmp_path, monkeypatch):
    folder = shutil.copytree(RELEASED, tmp_path / "run")
    (folder / "figures").mkdir()
    for name in ("vpc.png", "trace.png"):
        (folder / "figures" / name).touch()
    run = npsa.load(folder)
    npsa.population(run)
    assert (folder / "population.json").read_bytes() == (RELEASED / "population.json").read_bytes()
    assert kept_checks(run) is not None
    assert asked_of_a_fold(run, monkeypatch) == AS_FITTED

    found = npsa.population(run, variation="none", residual_error="student", threads=1)
    assert any("checks.json, figures/vpc.png" in note for note in found.notes)
    assert [path.name for path in (folder / "figures").iterdir()] == ["trace.png"]
    for each in (run, npsa.load(folder)):
        assert kept_checks(each) is None
        assert in_force(each).model.error.families == ("student",)
    assert asked_of_a_fold(folder, monkeypatch) == SmoothRequest(NO_VARIATION, "student")
