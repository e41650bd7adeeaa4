"""Predictive checks on data from a known model, and the repeated fits."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import npsa
from npsa.analyses.predictive import binned

from helpers import ONE_COMPARTMENT, bolus_log_matrix, bolus_study, model

TIMES = np.array([0.25, 1, 2, 4, 8, 12])
POINTS = pd.DataFrame({"ke": [0.1, 0.15, 0.2, 0.3], "v": [20.0, 16, 24, 18]})
TEXT = f"{ONE_COMPARTMENT} / #Err / G=1! / 0.05, 0.1, 0, 0"


def study(shape=lambda t: 1, subjects=120):
    rng, rows = np.random.default_rng(1), []
    for number in range(subjects):
        ke, v = POINTS.iloc[number % 4]
        amount = rng.choice([50, 200])
        true = amount / v * np.exp(-ke * TIMES) * shape(TIMES)
        seen = rng.normal(true, 0.05 + 0.1 * true)
        rows += [(number, 0, amount, None), *((number, t, None, y) for t, y in zip(TIMES, seen, strict=True))]
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out"])


def checked(rows):
    return npsa.validate(npsa.evaluate(rows, model(TEXT), POINTS, sd_from="prediction"), folds=0, simulations=500)


@pytest.mark.parametrize("limit", [-9, 0.7])
def test_the_true_model_passes(limit):
    rows = study()
    found = checked(rows.assign(cens=(rows.out < limit) * 1, out=rows.out.clip(limit)))
    [test] = found.table.itertuples()
    assert (test.mean, test.variance) == pytest.approx((0, 1), abs=0.12)
    assert not any("does not describe" in warning for warning in found.warnings)
    bands = found.tables["vpc"]
    assert bands.observed.between(bands.low, bands.high).mean() > 0.85
    plain, corrected = (
        bands[(bands.kind == kind) & (bands.time == 1)].observed.to_numpy() for kind in ("plain", "corrected")
    )
    assert plain == pytest.approx(np.percentile(rows.out[rows.time == 1], [2.5, 50, 97.5]))
    assert np.ptp(corrected) < 0.6 * np.ptp(plain)  # the doses' share of the spread is gone
    assert [len(found.plot(name).axes) for name in found.figures[:3]] == [2, 3, 2]


def test_a_stray_time_gets_no_bin_of_its_own():
    assert np.bincount(binned(np.append(np.repeat([1.0, 2, 8], 20), 7.5), 8)).tolist() == [20, 20, 21]


def test_a_missing_compartment_is_flagged():
    rows = study(lambda t: 1 + 0.8 * np.exp(-2 * t), subjects=40)
    fit = npsa.fit(rows, model(TEXT.replace("G=1!", "G=1")), sd_from="prediction")
    assert "does not describe output 1" in npsa.validate(fit, folds=0).warnings[0]


@pytest.fixture(scope="module")
def small():
    return npsa.fit(bolus_study(9), model(ONE_COMPARTMENT), threads=1)


def test_cross_validation_scores_subjects_under_a_fit_without_them(small):
    scores, rows = (
        npsa.validate(small, folds=3, population="support", threads=1).tables["cross_validation"],
        bolus_study(9),
    )
    left_out = rows.id.isin(scores.id[scores.fold == 2])
    theta = npsa.fit(rows[~left_out], model(ONE_COMPARTMENT), threads=1).theta
    matrix = bolus_log_matrix(rows[left_out], theta.ke, theta.v, lambda y, _: 0.1 + 0.1 * y)
    assert scores.held_out[scores.fold == 2].tolist() == pytest.approx(logsumexp(matrix, 1, theta.prob), abs=0.05)
    assert scores.fitted.sum() == pytest.approx(small.log_likelihood)
    assert npsa.compare(small, folds=3, population="support").table.cv_log_likelihood[0] == pytest.approx(
        scores.held_out.sum()
    )


def test_the_bootstrap_interval_of_a_mean_is_near_its_standard_error(small):
    table = npsa.validate(small, folds=0, bootstrap=40, threads=1).tables["bootstrap"]
    mean, known = table.set_index(["parameter", "statistic"]).loc["ke", "mean"], small.parameters.loc["ke"]
    assert mean.estimate == pytest.approx(known["mean"])
    assert mean.high - mean.low == pytest.approx(2 * 1.96 * known.sd / 3, rel=0.35)
