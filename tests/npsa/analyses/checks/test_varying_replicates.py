"""The predictive checks of a population that drifts and has blunders, on a study that it truly gave."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.analyses.checks.npde import npde
from npsa.analyses.checks.replicates import simulate_replicates
from npsa.analyses.checks.vpc import VpcBinning, visual_predictive_check
from pkmodels.variation import NO_VARIATION, sd_of

from helpers import data, model

MODEL = (
    "#Pri / CL, 0, 50 / V, 0, 500 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / #Err / G=1! / 0, 0.05, 0, 0 / "
    "BLUNDERS=0.05 / #Within / CL drift 30% memory 72"
)
TIMES = np.array([23, 47, 95, 191])
SUBJECTS = 200


@pytest.fixture(scope="module")
def population():
    """In a small volume, a level during an infusion is its rate over the clearance of that moment."""
    rng = np.random.default_rng(3)
    covariance = sd_of(0.2) ** 2 + sd_of(0.3) ** 2 * np.exp(-np.abs(TIMES - TIMES[:, None]) / 72)
    true = 10 * np.exp(rng.multivariate_normal(np.zeros(len(TIMES)), covariance, SUBJECTS))
    z = rng.normal(size=true.shape)
    levels = true * np.where(rng.random(true.shape) < 0.05, np.exp(1.2 * z), 1 + 0.05 * z)
    rows = ["id,time,dose,dur,out"]
    for subject, own in enumerate(levels):
        rows.append(f"{subject},0,8000,200,.")
        rows += [f"{subject},{time},.,.,{level}" for time, level in zip(TIMES, own, strict=True)]
    table = pd.DataFrame({"parameter": ["cl", "v"], "median": [4.0, 1.0], "cv": [0.2, 0.1]})
    paper = npsa.read_population(table, model(MODEL))
    return replace(paper, origin=SimpleNamespace(data=data(" / ".join(rows)), solver="auto"))


def replicates_of(population):
    return simulate_replicates(population, 200, [""] * SUBJECTS * len(TIMES), np.random.default_rng(0))


@pytest.fixture(scope="module")
def replicates(population):
    return replicates_of(population)


def share_covered(replicates):
    low, high = np.percentile(replicates.simulated, [5, 95], axis=0)
    return replicates.rows["obs"].between(low, high).mean()


def test_the_true_population_covers_its_data_and_one_that_does_not_vary_fails_to(population, replicates):
    assert share_covered(replicates) == pytest.approx(0.9, abs=0.035)
    assert share_covered(replicates_of(replace(population, variation=NO_VARIATION))) < 0.75

    vpc = visual_predictive_check(replicates, VpcBinning([""], "time", 4), (2.5, 50, 97.5)).table
    assert vpc["observed"].between(vpc["low"], vpc["high"]).mean() >= 0.75


def test_blunders_leave_a_subjects_npde_uncorrelated(replicates):
    errors = npde(replicates, np.random.default_rng(0), has_heavy_tails=True)
    assert errors.var() == pytest.approx(1, abs=0.12)
    correlations = np.corrcoef(errors.reshape(SUBJECTS, -1).T)[np.triu_indices(len(TIMES), 1)]
    assert abs(correlations.mean()) < 0.08
