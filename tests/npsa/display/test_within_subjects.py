"""What is said of the residual error, the variation within subjects and the blunders.

The saved run has a population.json of format 2. It was fitted to its own inputs with `residual_error="lognormal"`, and
is never made again. Its data are simulated, and the level of subject 3 at hour 172 was multiplied by 8.
"""

import json
import shutil
from dataclasses import replace

import pytest

import npsa
from npsa.display.pages.run import run_fragment
from npsa.display.within_subjects import findings
from npsa.inputs.smooth_request import AS_FITTED, SmoothRequest
from npsa.populations.smooth import kept_smooth_fit
from npsa.results.smooth import kept_smooth
from npsa.results.smooth_misfit import misfit_warnings
from pkmodels.variation import LEFT_TO_THE_DATA

from helpers import ROOT

RUNS = ROOT / "tests/npsa/results/runs"
SAVED = RUNS / "population-2"


@pytest.fixture
def run(tmp_path):
    return npsa.load(shutil.copytree(SAVED, tmp_path / "run"))


def test_a_saved_population_of_format_2_opens_whole(run, tmp_path):
    record = json.loads((SAVED / "population.json").read_text())
    fit = kept_smooth_fit(npsa.read_population(run))
    assert fit.record.means.tolist() == record["means"]
    assert fit.record.request == SmoothRequest(npsa.read_model(SAVED / "inputs/model.txt").variation, "lognormal")

    variation = fit.population.variation
    assert variation.visit_column == "occ"
    saved_terms = [(row[0], row[1], row[5], row[6]) for row in record["variation"]["data"]]
    assert [(term.quantity, term.kind, term.sd, term.memory) for term in variation.terms] == saved_terms
    error = fit.population.model.error
    assert error.families == ("lognormal",)
    assert error.blunder_share == record["error"]["blunder_share"]
    assert error.unknowns == {"gamma": record["gamma"][0], "lambda": record["lambda"][0]}

    run.save(tmp_path / "copy", report=False)
    assert (tmp_path / "copy/population.json").read_text() == (SAVED / "population.json").read_text()


def test_the_population_the_summary_and_the_page_say_what_was_found(run):
    found = npsa.population(run)
    for text in (found.summary(), run.summary(), run_fragment(run)):
        words = " ".join(text.split())
        assert "cl drifts with a CV of 19% (95% interval 7% to 38%) and a memory of 6.41 days" in words
        assert "inter-occasion variability with a stated CV of 25%" in words
        assert "log-normal, with a proportional part of 6.65%" in words
        assert "gains 36.9 in held-out log-likelihood" in words
        assert "replace the assay" in words
    assert "1 of 48 samples" in run_fragment(run)
    samples = found.tables["samples"]
    assert samples.loc[samples["blunder_chance"] > 0.5, ["id", "time"]].to_numpy().tolist() == [["3", 172]]
    assert found.tables["estimates"].set_index("name")["residual_error"]["gamma"].startswith("log-normal")


def test_a_papers_table_has_the_variation_and_the_smooth_populations_own_error(run):
    found = npsa.tables(run, threads=1)
    rows = found.tables["parameters"].set_index("name")
    drift = rows.loc["drift of cl (CV)", ["median", "low", "high"]].tolist()
    assert drift == pytest.approx([19.2, 7.05, 37.5], rel=0.01)
    assert rows.loc["IOV of bioavailability (CV)", "median"] == pytest.approx(25)
    words = " ".join(found.summary().split())
    assert "In the nonparametric fit, the residual error was normal" in words
    assert "In the smooth population, the residual error was log-normal" in words
    assert "on bioavailability (CV held at 25%); occasions were marked by OCC" in words


@pytest.mark.parametrize(
    ("subjects", "variation", "sought", "words"),
    [
        (16, LEFT_TO_THE_DATA, ["error", "visits", "drift"], "No inter-occasion variability or drift was found"),
        (16, LEFT_TO_THE_DATA, ["error", "drift"], "design cannot show inter-occasion variability"),
        (16, LEFT_TO_THE_DATA, ["error"], "Too few subjects have two visits"),
        (8, LEFT_TO_THE_DATA, [], "With under 10 subjects"),
        (16, AS_FITTED.variation, [], "as was asked"),
    ],
)
def test_no_variation_comes_with_its_reason(run, subjects, variation, sought, words):
    smooth = kept_smooth(run)
    without = replace(
        smooth,
        variation=smooth.variation[:0],
        subjects=smooth.subjects.reindex(range(subjects)),
        request=SmoothRequest(variation),
        sought=sought,
        held_out_gain=None,
    )
    assert words in findings(run, without)


def test_an_earlier_population_says_how_to_look_for_variation():
    assert "variation='auto'" in " ".join(npsa.load(RUNS / "release-0.2/run").summary().split())


def test_doubtful_findings_are_worded_so(run):
    smooth = kept_smooth(run)
    assert not misfit_warnings(smooth)
    likely = replace(smooth, variation=smooth.variation.assign(low=0.0))
    assert "cl probably drifts with a CV of 19% (not established" in findings(run, likely)
    [warning] = misfit_warnings(replace(smooth, variation=smooth.variation.assign(memory=24.0)))
    assert "lower limit of one day" in warning
    [warning] = misfit_warnings(replace(smooth, error=replace(smooth.error, blunder_share=0.09)))
    assert "9% of the samples" in warning
