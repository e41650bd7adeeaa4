import csv
import json
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.stats import linregress, t

import npsa
from npsa.results.folder import FORMAT_VERSION
from npsa.results.statistics import agreement, weighted_median, weighted_quantile

from helpers import ONE_COMPARTMENT, ROOT, bolus_study, model

IDS = ["007", "7", "=2+2", "'quoted", "<b>x", "$x^$", "NA", "-1", "Zoë, 2"]


@pytest.fixture(scope="module")
def result():
    study = bolus_study(len(IDS))
    study = study.assign(id=np.repeat(IDS, 6), wt=study.time + 60, site="@home", cens=(study.time == 8).astype(int))
    return npsa.fit(study, model(ONE_COMPARTMENT))


def test_a_run_comes_back_whole(result, tmp_path):
    result.save(tmp_path)
    loaded = npsa.load(tmp_path)
    for field in fields(result):
        before, after = getattr(result, field.name), getattr(loaded, field.name)
        if isinstance(before, pd.DataFrame):
            pd.testing.assert_frame_equal(before, after, check_exact=True)
        elif field.name != "_kept":
            assert before == after
    assert loaded.pred.id.unique().tolist() == IDS
    assert loaded.summary() == result.summary()
    assert (tmp_path / "obs_vs_pred.png").read_bytes().startswith(b"\x89PNG")


def test_a_run_folder_stands_alone(result, tmp_path):
    result.save(tmp_path, report=False)
    again = npsa.evaluate(tmp_path / "inputs/data.csv", tmp_path / "inputs/model.txt", tmp_path / "theta.csv")
    assert again.log_likelihood == pytest.approx(result.log_likelihood, abs=1e-10)


def test_the_files_have_the_agreed_keys_and_columns(result, tmp_path):
    result.save(tmp_path, report=False)
    record = json.loads((tmp_path / "result.json").read_text())
    assert (record["format_version"], record["gamma"], record["lambda"], record["fixed"]) == (2, [1], [None], {})
    headers = {path.stem: path.read_text("utf-8").partition("\n")[0] for path in tmp_path.glob("*.csv")}
    assert headers == {
        "theta": "ke,v,prob",
        "posterior": "id,point,ke,v,prob",
        "pred": "id,time,outeq,block,obs,cens,pop_mean,pop_median,post_mean,post_median",
        "covs": "id,time,block,site,wt",
        "cycles": "cycle,converged,status,neg2ll,nspp,gamlam.1,ke.mean,ke.median,ke.sd,v.mean,v.median,v.sd",
    }
    assert result.cycles.neg2ll.iloc[-1] == -2 * record["log_likelihood"]


def test_no_cell_is_a_spreadsheet_formula(result, tmp_path):
    result.save(tmp_path, report=False)
    rows = [row for path in tmp_path.glob("*.csv") for row in csv.reader(path.read_text("utf-8").splitlines())]
    assert {"'=2+2", "'@home"} <= {cell for row in rows for cell in row}
    assert not [cell for row in rows for cell in row if cell.startswith(("=", "+", "@"))]


def test_nothing_is_replaced_without_force(result, tmp_path):
    (tmp_path / "theta.csv").write_text("somebody's work")
    with pytest.raises(npsa.InputError, match=r"already holds theta\.csv"):
        result.save(tmp_path)
    result.save(tmp_path, force=True)
    with pytest.raises(npsa.InputError, match="holds a finished run"):
        result.save(tmp_path)
    result.save(tmp_path, force=True, report=False)
    assert not (tmp_path / "obs_vs_pred.png").exists()


def test_an_interrupted_write_can_be_completed(result, tmp_path):
    result.save(tmp_path, report=False)
    (tmp_path / "result.json").unlink()
    with pytest.raises(npsa.InputError, match="not a finished run"):
        npsa.load(tmp_path)
    result.save(tmp_path, report=False)
    assert npsa.load(tmp_path).converged


def test_a_full_disk_leaves_the_old_run_whole(result, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    result.save(tmp_path, report=False)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        result.save(tmp_path, force=True)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_a_failed_figure_does_not_cost_the_fit(result, tmp_path, monkeypatch):
    monkeypatch.setattr("npsa.display.figures.common.rendered", lambda *args: 1 / 0)
    with pytest.warns(UserWarning, match="could not be drawn"):
        result.save(tmp_path)
    assert npsa.load(tmp_path).converged


@pytest.mark.parametrize(("content", "words"), [("{", "is damaged"), ('{"format_version": 999}', "newer npsa")])
def test_an_unreadable_run_is_explained(tmp_path, content, words):
    (tmp_path / "result.json").write_text(content)
    with pytest.raises(npsa.InputError, match=words):
        npsa.load(tmp_path)


def test_the_figure_shows_the_predictions(result):
    population, individual = result.plot_obs_vs_pred()
    measured = result.pred[result.pred.cens == "none"]
    assert np.array_equal(population.collections[0].get_offsets(), measured[["pop_median", "obs"]])
    assert np.array_equal(individual.collections[0].get_offsets(), measured[["post_median", "obs"]])
    r2 = linregress(measured.post_median, measured.obs).rvalue ** 2
    assert f"R² {r2:.3f}" in individual.get_xlabel()
    pyplot.close(population.figure)


def test_agreement_measures():
    rng = np.random.default_rng(0)
    predicted, sd = rng.uniform(1, 9, 30), rng.uniform(0.5, 1, 30)
    observed = rng.normal(predicted - 0.3, sd)
    found, line, errors = (
        agreement(observed, predicted, sd),
        linregress(predicted, observed),
        (predicted - observed) / sd,
    )
    scale, quantile = np.mean(observed / sd) / 100, t.ppf(0.975, 28)
    assert list(found.values()) == pytest.approx(
        [
            *(30, errors.mean() / scale, errors.std() / scale, errors.mean(), errors.var(), line.rvalue**2),
            *(line.slope, quantile * line.stderr, line.intercept, quantile * line.intercept_stderr),
        ]
    )
    assert np.isnan(agreement(observed, np.full(30, 0.1), sd)["slope"])


@pytest.mark.parametrize(("weights", "median"), [([0.2, 0.2, 0.6], 2), ([0.5, 0.5, 0], 3), ([0.1, 0.8, 0.1], 1)])
def test_weighted_median(weights, median):
    assert weighted_median(np.array([[5.0], [1], [2]]), np.array(weights)) == [median]


def test_the_extreme_quantiles_are_the_extreme_values_that_have_weight():
    values, weights = np.array([[5.0], [1], [2], [9]]), np.array([0.1, 0.2, 0.7, 0])
    assert [weighted_quantile(values, weights, share)[0] for share in (0, 0.9, 1)] == [1, 3.5, 5]


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_run_of_every_format_opens_whole(version, tmp_path):
    folder = ROOT / "tests/npsa/results/runs" / f"format-{version}"
    saved = npsa.load(folder)
    assert saved.log_likelihood == json.loads((folder / "result.json").read_text())["log_likelihood"]
    assert f"{saved.log_likelihood:.{2 if version == 3 else 4}f}" in saved.summary()
    saved.save(tmp_path)
    for path in [*folder.glob("*.csv"), *folder.glob("inputs/*")]:
        assert (tmp_path / path.relative_to(folder)).read_text() == path.read_text()
