"""Predictive checks on data from a known model, and the repeated fits."""

import threading
from concurrent.futures import CancelledError

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import npsa
from npsa.analyses.checks.bins import binned, session_starts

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
    assert np.ptp(corrected) < 0.6 * np.ptp(plain)  # the doses' share of the variability is gone
    assert [len(found.plot(name).axes) for name in found.figures[:3]] == [2, 3, 2]


def test_a_stray_time_gets_no_bin_of_its_own():
    assert np.bincount(binned(np.append(np.repeat([1.0, 2, 8], 20), 7.5), 8)).tolist() == [20, 20, 21]


@pytest.mark.parametrize("latest", [50, 300, 1e6])
def test_a_few_late_samples_do_not_draw_all_into_one_bin(latest):
    times = np.append(np.random.default_rng(0).uniform(0, 12, 54), [latest / 2, latest])
    counts = np.bincount(binned(times, 8))
    assert len(counts) == 5
    assert counts.min() >= 5


@pytest.mark.parametrize("subjects", [8, 30, 500])
def test_the_samples_of_one_nominal_time_share_a_bin(subjects):
    nominal = np.tile([0.5, 1, 2, 4, 8, 24], subjects)
    times = nominal * np.random.default_rng(0).uniform(0.95, 1.05, len(nominal))
    bins = binned(times, 6)
    assert all(len(set(bins[nominal == time])) == 1 for time in set(nominal))
    assert bins.max() + 1 == min(6, len(times) // 10)


def test_no_other_bins_have_a_smaller_sum_of_squares():
    times = np.sort(np.random.default_rng(3).lognormal(1, 1.5, 32))

    def squares(cuts):
        return sum(len(part) * part.var() for part in np.split(np.sqrt(times), cuts))

    allowed = [(first, second) for first in range(5, 23) for second in range(first + 5, 28)]
    assert tuple(np.flatnonzero(np.diff(binned(times, 3))) + 1) == min(allowed, key=squares)


@pytest.mark.parametrize("times", [[3], [2, 2, 2], [-1, 0, 5]])
def test_the_smallest_studies_have_bins(times):
    assert binned(np.array(times, float), 8)[0] == 0


def corrected_rows(rows, text, points, **options):
    run = npsa.evaluate(rows, model(text), points, sd_from="prediction")
    return npsa.validate(run, folds=0, simulations=300, population="support", **options)


def test_a_vpc_takes_percentiles_and_bin_edges():
    rows = study(subjects=24)
    found = corrected_rows(rows, TEXT, POINTS, percentiles=[90, 10], bin_edges=[8, 1])
    plain = found.tables["vpc"].query("kind == 'plain'")
    assert plain[["first", "last"]].drop_duplicates().to_numpy().tolist() == [[0.25, 1], [2, 8], [12, 12]]
    expected = np.percentile(rows.out[rows.time.between(2, 8)], [10, 90])
    assert plain.observed[plain["first"] == 2].tolist() == pytest.approx(expected)
    assert "Observed percentiles 10 and 90" in [text.get_text() for text in found.plot("vpc").legends[0].get_texts()]


@pytest.mark.parametrize(
    "option", [{"percentiles": [0.05, 0.5, 0.95]}, {"percentiles": [50, 100]}, {"bin_edges": []}, {"bin_edges": "2,4"}]
)
def test_what_cannot_be_percentiles_or_edges_is_refused(option):
    with pytest.raises(npsa.InputError, match=next(iter(option))):
        corrected_rows(study(subjects=4), TEXT, POINTS, **option)


def test_a_vpc_breaks_at_a_washout_and_bins_each_session_alike():
    first = study(subjects=24)
    rows = pd.concat([first, first.assign(time=first.time + 336)]).sort_values(["id", "time"])
    found = corrected_rows(rows, TEXT, POINTS)
    bins = found.tables["vpc"].query("kind == 'plain' and percentile == 50")
    assert bins.session.tolist() == [1] * 4 + [2] * 4
    assert max(np.ptp(line.get_xdata()) for line in found.plot("vpc").axes[0].lines) < 12


def test_neither_a_long_tail_nor_daily_troughs_have_a_washout():
    tail = np.array([0.5, 1, 2, 4, 8, 24, 96, 240])
    assert session_starts(tail, after_dose=tail) == []
    assert session_starts(np.array([24.0, 48, 72, 96]), after_dose=np.full(4, 24.0)) == []


def test_the_correction_is_the_published_one():
    rows = corrected_rows(study(subjects=24), TEXT, POINTS).tables["npde"]
    median = rows.groupby("time").pop_mean.transform("median")
    assert rows.corrected.tolist() == pytest.approx((rows.obs * median / rows.pop_mean).tolist())


def test_an_output_below_zero_is_corrected_by_a_difference():
    logged = study(subjects=24).assign(out=lambda rows: np.log(rows.out.clip(0.01)))
    text = ONE_COMPARTMENT.replace("X(1)/V", "LOG(X(1)/V)") + " / #Err / G=1! / 0.2, 0, 0, 0"
    rows = corrected_rows(logged, text, POINTS).tables["npde"]
    median = rows.groupby("time").pop_mean.transform("median")
    assert rows.corrected.tolist() == pytest.approx((rows.obs + median - rows.pop_mean).tolist())


def test_samples_around_a_lag_time_do_not_blow_up_the_corrected_band():
    text = (
        f"{ONE_COMPARTMENT.replace('#Out', 'Lag, 0, 2 / #Out')} / #Lag / TLAG(1) = Lag / #Err / G=1! / 0.3, 0.1, 0, 0"
    )
    points = pd.DataFrame({"ke": 0.1, "v": 10.0, "lag": [0.2, 1.0], "prob": [0.04, 0.96]})
    rows = []
    for number in range(25):
        levels = {0: 0.1, 0.5: 9.7 if number == 0 else 0.1, 2: 9.0, 3: 8.2, 4: 7.4}
        rows += [(number, 0, 100, None), *((number, time, None, level) for time, level in levels.items())]
    found = corrected_rows(pd.DataFrame(rows, columns=["id", "time", "dose", "out"]), text, points, bins=1)
    bands = found.tables["vpc"].set_index("kind")
    assert bands.high["corrected"].max() < 1.2 * bands.high["plain"].max()
    assert bands.low["corrected"].min() > 0
    samples = found.tables["npde"]
    assert set(samples.time[samples.corrected.isna()]) == {0, 0.5}
    assert "without 50 of 125 samples" in found.plot("vpc").axes[1].get_title()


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
    table = npsa.validate(small, folds=0, bootstrap=40, population="support", threads=1).tables["bootstrap"]
    mean, known = table.set_index(["parameter", "statistic"]).loc["ke", "mean"], small.parameters.loc["ke"]
    assert mean.estimate == pytest.approx(known["mean"])
    assert mean.high - mean.low == pytest.approx(2 * 1.96 * known.sd / 3, rel=0.35)


@pytest.mark.parametrize("analysis", [npsa.validate, npsa.tables])
def test_a_population_from_the_literature_is_refused_before_any_other_fault(analysis, tmp_path):
    table = pd.DataFrame({"parameter": ["cl", "v"], "median": [4, 50], "cv": ["30%", "20%"]})
    published = npsa.read_population(table, "one_comp_iv_cl")
    not_a_folder = tmp_path / "notes.txt"
    not_a_folder.write_text("")
    with pytest.raises(npsa.InputError, match="needs a fitted run"):
        analysis(published, seed=-1, threads=0, max_time=-1, out=not_a_folder)


@pytest.mark.parametrize("name", ["validate", "tables", "forecast"])
def test_the_work_can_be_timed_out_and_cancelled_from_its_progress(small, name):
    analysis = getattr(npsa, name)
    inputs = [npsa.read_population(small)]
    if name == "forecast":
        inputs.append(bolus_study(2, seed=5))
    with pytest.raises(TimeoutError):
        analysis(*inputs, max_time=1e-6)
    cancel = threading.Event()
    with pytest.raises(CancelledError):
        analysis(*inputs, cancel=cancel, progress=lambda line: cancel.set())


def test_a_wrong_shape_is_found_though_the_doses_are_at_all_times():
    rows = study(shape=lambda time: np.where(time % 4 == 0, 1.08, 0.92), subjects=60)
    rows["time"] += np.random.default_rng(0).uniform(0, 200, 60)[rows["id"]]
    starts = pd.DataFrame({"id": range(60), "time": 0.0, "dose": 0.0})
    found = checked(pd.concat([starts, rows]).sort_values(["id", "time"]))
    assert found.table.loc[0, "p_trend"] > 0.01
    assert any("a trend in the time after a dose" in warning for warning in found.warnings)
