"""The stepwise search for a structure, and its way on through the covariates."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import npsa
from benchmarks.selection import rich_study
from npsa import InputError
from npsa.analyses.comparison.stepwise import stepwise
from npsa.analyses.comparison.structures import Candidate, CandidateModels, routes_to_try, with_lowest_output_only
from npsa.api.structure_search import FitSettings
from npsa.display.comparison_summary import choice
from npsa.display.methods_paragraph import structure_words
from npsa.results.comparison import ComparedRuns, ModelFeatures, SearchRecord
from pkmodels.notes import Kind, Note

from helpers import ONE_COMPARTMENT, bolus_study, data, model

SPIKE = Note("A peak is absurd.", Kind.IMPLAUSIBLE)
ORAL_STUDY = rich_study("one_comp_oral", 4, np.random.default_rng(0))


def first_names(rows, bolus=None):
    return [Candidate(route).name for route in routes_to_try(npsa.read_data(rows), bolus)]


def test_the_route_decides_which_structures_are_tried():
    assert first_names(ORAL_STUDY) == [
        "one_comp_oral",
        "one_comp_oral-lag",
        "one_comp_transit",
        "one_comp_zero_order",
        "one_comp_zero_order-lag",
    ]
    assert first_names(ORAL_STUDY, "iv") == first_names(ORAL_STUDY.assign(dur=1), "oral") == ["one_comp_iv"]
    assert first_names(bolus_study(4)) == ["one_comp_iv", "one_comp_oral"]
    with pytest.raises(InputError, match="has the inputs 1, 2"):
        with_lowest_output_only(data("id,time,dose,input,out / 1,0,1,1,. / 1,0,1,2,. / 1,1,.,.,1"))


def test_infusions_beside_absorbed_doses_give_those_a_bioavailability():
    both_routes = ORAL_STUDY.assign(dur=np.where(ORAL_STUDY.id == 0, 1, 0))
    for rows, names in ((ORAL_STUDY, ["ka", "cl", "v"]), (both_routes, ["ka", "cl", "v", "fa"])):
        study = npsa.read_data(rows)
        assert CandidateModels(study, None).for_ranking(Candidate(routes_to_try(study, "oral")[0])).names == names


def test_absorption_is_asked_again_after_a_compartment_is_added():
    scores = {"one_comp_zero_order": 1, "two_comp_zero_order": 2, "two_comp_transit": 3}
    fitted = []
    routes = routes_to_try(npsa.read_data(ORAL_STUDY), None)
    decisions = list(stepwise(routes, fitted.append, lambda: max(fitted, key=lambda each: scores.get(each.name, 0))))
    assert [(decision.topic, decision.taken) for decision in decisions] == [
        ("Absorption", "one_comp_zero_order"),
        ("Compartments", "two_comp_zero_order"),
        ("Absorption", "two_comp_transit"),
        ("Compartments", "two_comp_transit"),
        ("Elimination", "two_comp_transit"),
    ]
    assert len(fitted) == len(set(fitted)) == 12


@pytest.fixture(scope="module")
def run():
    return npsa.evaluate(bolus_study(3), model(ONE_COMPARTMENT), points=pd.DataFrame({"ke": [0.3], "v": 20, "prob": 1}))


def compared_runs(run, sizes_and_losses, implausible=(), search=None):
    """Each run has a loss on each of 16 subjects, given as its mean and its swing to either side."""
    swing = np.tile([1.0, -1], 8)
    runs = {}
    held_out = {}
    features = {}
    for name, (size, mean_loss, loss_swing) in sizes_and_losses.items():
        runs[name] = dataclasses.replace(run, warnings=[SPIKE] if name in implausible else [])
        held_out[name] = pd.Series(-mean_loss - loss_swing * swing)
        features[name] = ModelFeatures({}, size)
    return ComparedRuns(runs, held_out, "smooth", features, search)


def test_a_simpler_model_is_chosen_up_to_two_standard_errors_behind(run):
    # The standard error is 12.4, and the differences are 19.2 and 28.8.
    assert compared_runs(run, {"large": (5, 0, 0), "small": (3, 1.2, 3)}).chosen == "small"
    assert compared_runs(run, {"large": (5, 0, 0), "small": (3, 1.8, 3)}).chosen == "large"


def test_an_erratic_best_does_not_let_in_a_model_that_another_clearly_beats(run):
    compared = compared_runs(run, {"erratic": (7, 0, 9), "middle": (5, 0.1, 0), "small": (3, 2, 0)})
    assert compared.table.cv_verdict.tolist() == ["best", "no clear difference", "no clear difference"]
    assert compared.chosen == "middle"
    assert "small is clearly worse than middle" in choice(compared)


def test_a_model_that_makes_no_sense_is_neither_chosen_nor_the_standard(run):
    models = {"absurd": (5, 0, 0), "sensible": (4, 3, 0), "poor": (3, 6, 0)}
    compared = compared_runs(run, models, implausible={"absurd"})
    assert compared.table.cv_verdict.tolist() == ["implausible", "best", "worse"]
    assert compared.chosen == "sensible"
    all_absurd = compared_runs(run, models, implausible=models)
    assert all_absurd.chosen is None
    assert "none is chosen" in choice(all_absurd)


def test_a_search_keeps_the_more_usual_of_two_that_are_as_simple(run):
    models = {"usual": (4, 0.1, 0), "rare": (4, 0, 0)}
    assert compared_runs(run, models).chosen == "rare"
    assert compared_runs(run, models, search=SearchRecord((), frozenset(), ())).chosen == "usual"


def test_a_candidate_is_passed_over_if_it_cannot_be_fitted_or_its_full_fit_makes_no_sense(monkeypatch):
    fitted = FitSettings.fitted

    def with_faults(settings, title, candidate, method):
        if "vmax" in candidate.names:
            raise InputError("no steady state.")
        result = fitted(settings, title, candidate, method)
        if method == "smooth" and "ka" not in candidate.names:
            return dataclasses.replace(result, warnings=[SPIKE])
        return result

    monkeypatch.setattr(FitSettings, "fitted", with_faults)
    monkeypatch.setattr("npsa.analyses.comparison.stepwise.MOST_COMPARTMENTS", 1)
    compared = npsa.structures(bolus_study(4), threads=1)
    assert (compared.chosen, "ka" in compared.final.theta) == ("one_comp_oral", True)
    said = " ".join(compared.summary().split())
    assert "one_comp_iv-saturable could not be fitted" in said
    assert "(one_comp_iv, in its full fit) A peak is absurd." in said


def weighed_study(rng):
    """Boluses into one compartment, whose volume is in proportion to weight."""
    times = np.array([0.5, 2, 5, 10])
    rows = []
    for number, weight in enumerate(np.geomspace(20, 120, 12).round()):
        clearance, volume = np.array([3, 0.3 * weight]) * rng.lognormal(0, 0.15, 2)
        levels = 100 / volume * np.exp(-clearance / volume * times) * rng.lognormal(0, 0.08, len(times))
        rows.append((number, 0, 100, None, weight))
        rows += [(number, time, None, level, weight) for time, level in zip(times, levels, strict=True)]
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out", "wt"])


def test_the_search_goes_on_to_a_final_model_and_leaves_none_of_it_behind_when_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr("npsa.analyses.comparison.stepwise.MOST_COMPARTMENTS", 1)
    monkeypatch.setattr("npsa.api.result.write_report", lambda *_: None)
    monkeypatch.setattr("npsa.display.figures.common.rendered", lambda draw, *_: bytes(20))
    study = weighed_study(np.random.default_rng(0))
    compared = npsa.structures(study, bolus="iv", find_covariates=True, threads=1, out=tmp_path)
    assert compared.chosen == "one_comp_iv"
    assert {run.method for run in compared.results.values()} == {"lognormal"}
    assert not npsa.load(tmp_path / "chosen").fixed
    final = npsa.load(tmp_path / "final")
    assert (final.method, list(final.fixed.values())) == ("smooth", [pytest.approx(1, abs=0.25)])
    table = pd.read_csv(tmp_path / "tables/parameters.csv").set_index("name")
    assert table["median"]["cl"] == pytest.approx(3, rel=0.15)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("The final model has WT on V.", "Step 1: elimination", "one_comp_iv stays.", "Final model"):
        assert words in page

    npsa.structures(study[study.id < 4], bolus="iv", threads=1, out=tmp_path, force=True)
    folders = {path.name for path in tmp_path.iterdir() if path.is_dir()}
    assert folders == {"chosen", "one_comp_iv", "one_comp_iv-saturable"}


def test_the_chosen_run_still_serves_a_program_that_asks_for_support_points(tmp_path):
    compared = npsa.structures(bolus_study(6), bolus="iv", threads=1)
    compared.final.save(tmp_path / "chosen", report=False)
    inputs = tmp_path / "chosen" / "inputs"
    nonparametric = npsa.fit(inputs / "data.csv", inputs / "model.txt", sd_from="prediction", threads=1)
    expected = npsa.exposure(nonparametric, population="support")
    pd.testing.assert_frame_equal(npsa.exposure(tmp_path / "chosen", population="support"), expected, rtol=1e-3)
    attained = npsa.pta(compared.final, regimens=["100 q24h"], targets=["peak > 1"], population="split")
    assert any("fitted for this analysis" in note for note in attained.notes)


def test_a_search_for_covariates_that_fails_takes_away_the_verdict_and_follows_the_run(monkeypatch):
    def fail(*_, **__):
        raise InputError("no draw explains subject 3.")

    monkeypatch.setattr("npsa.analyses.comparison.stepwise.MOST_COMPARTMENTS", 1)
    monkeypatch.setattr("npsa.api.structure_search.covariates", fail)
    study = weighed_study(np.random.default_rng(0))
    compared = npsa.structures(study, bolus="iv", find_covariates=True, threads=1)
    assert "BUT the search for covariates failed" in compared._repr_html_()
    assert any("search for covariates failed" in warning for warning in npsa.population(compared.final).warnings)


def test_the_methods_paragraph_names_a_structure_of_the_library():
    named = npsa.read_model("two_comp_transit_mm", data=ORAL_STUDY)
    assert structure_words(named) == (
        "a two-compartment model with 3 transit compartments, first-order absorption and Michaelis-Menten elimination"
    )
