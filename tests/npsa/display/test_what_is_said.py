"""Each command says how levels were weighed, and calls points the best fit only if they were fitted."""

import dataclasses

import pytest

import npsa
from npsa import InputError

from helpers import ONE_COMPARTMENT, bolus_study, model

SAID = "The SD of the residual error is taken from the "


@pytest.fixture(scope="module")
def runs():
    study = bolus_study()
    study["wt"] = 60 + study.id.str[1:].astype(int)
    sources = ("observation", "prediction")
    return {source: npsa.fit(study, model(ONE_COMPARTMENT), sd_from=source, threads=1) for source in sources}


def words(outcome):
    return " ".join(outcome.summary().split())


@pytest.mark.parametrize("source", ["observation", "prediction"])
def test_each_analysis_of_a_fit_says_once_where_its_sd_is_from(runs, source):
    run = runs[source]
    for outcome in (
        npsa.validate(run, simulations=100, folds=0),
        npsa.covariates(run),
        npsa.tables(run),
        npsa.population(run),
        npsa.compare(run, run),
    ):
        assert words(outcome).count(SAID) == 1
        assert SAID + source in words(outcome)


def test_a_comparison_of_the_two_names_each_and_warns(runs):
    said = words(npsa.compare(*runs.values(), folds=0))
    assert f"{SAID}observation in hybrid, and from the prediction in hybrid-2." in said
    assert "cannot be fairly compared with one from the prediction" in said


@pytest.mark.parametrize("options", [{}, {"sd_from": "observation"}])
def test_structures_take_sd_from(monkeypatch, options):
    monkeypatch.setattr("npsa.analyses.comparison.stepwise.MOST_COMPARTMENTS", 1)
    compared = npsa.structures(bolus_study(4), bolus="iv", threads=1, **options)
    source = options.get("sd_from", "prediction")
    assert {run.settings["sd_from"] for run in compared.results.values()} == {source}
    assert SAID + source in words(compared)
    with pytest.raises(InputError, match="sd_from"):
        npsa.structures(bolus_study(4), sd_from="both")


@pytest.mark.parametrize("method", ["hybrid", "import", "evaluate"])
def test_only_fitted_points_are_called_the_best_fit(runs, method):
    run = dataclasses.replace(runs["observation"], method=method)
    assert ("the best fit" in words(npsa.population(run))) == (method == "hybrid")
