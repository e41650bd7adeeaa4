"""The smooth population against simulated truths, and how a run keeps it."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import npsa
from benchmarks.forecasts import scores
from benchmarks.studies import STUDIES
from npsa.populations.description import _group_of_each_component
from npsa.populations.normals import Normals
from npsa.results import kept as keeping
from pkmodels.notes import Kind

from helpers import ONE_COMPARTMENT, ROOT, bolus_study, model

CLEARANCE = "#Pri / CL, 0.1, 50 / V, 2, 200 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / #Err / G=3 / 0.02, 0.1, 0, 0"
WEIGHED = CLEARANCE.replace("200 /", "200 / b, 0.3 / #Cov / wt / age /").replace("CL/V", "CL*(wt/70)**b/V")


def sparse_study(count, seed, times=2, exponent=0.0, additive=0.0):
    """CL is log-normal with a median of 4 and an SD of 0.35, and V with 30 and 0.25."""
    rng, rows = np.random.default_rng(seed), []
    for id in range(count):
        wt, age = 70 * np.exp(0.4 * rng.normal()), rng.uniform(20, 80)
        cl, v = np.exp(rng.normal(np.log([4 * (wt / 70) ** exponent, 30]), [0.35, 0.25]))
        when = np.sort(rng.uniform(0.5, 16, times))
        true = 300 / v * np.exp(-cl / v * when)
        levels = rng.normal(true, np.hypot(0.02 + 0.1 * true, additive))
        rows += [
            (id, 0, 300, None, wt, age, cl, v),
            *((id, t, None, y, *[None] * 4) for t, y in zip(when, levels, strict=True)),
        ]
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out", "wt", "age", "true_cl", "true_v"])


def fit(rows, text=CLEARANCE, **options):
    return npsa.fit(rows, model(text), sd_from="prediction", threads=1, **options)


def estimates(run):
    return npsa.population(run).tables["estimates"].set_index("name")["value"]


@pytest.fixture(scope="module")
def sparse():
    return fit(sparse_study(150, 1, times=3))


def test_a_log_normal_population_stays_one_with_its_true_variability_and_gamma(sparse):
    found = npsa.population(sparse, draws=4000)
    logs, true = np.log(found.table[["cl", "v"]]), np.log(sparse_study(150, 1, times=3)[["true_cl", "true_v"]])
    assert len(found.tables["groups"]) == 1
    assert np.exp(logs.median()).tolist() == pytest.approx([4, 30], rel=0.08)
    assert logs.std().tolist() == pytest.approx(true.std().tolist(), rel=0.1)
    assert estimates(sparse)["gamma"] == pytest.approx(1, abs=0.15)
    assert sparse.gamma[0] < 0.85
    assert found.table.prob.sum() == pytest.approx(1)


def test_the_log_likelihood_is_that_of_a_plain_average_over_draws(sparse):
    draws, found, total = npsa.population(sparse, draws=200_000).table, estimates(sparse), 0
    for _, rows in sparse.pred.groupby("id"):
        true = 300 / draws.v.to_numpy() * np.exp(-np.outer(rows.time, draws.cl / draws.v))
        sd = found["gamma"] * (0.02 + 0.1 * true)
        total += np.log((np.exp(-0.5 * ((rows.obs.to_numpy()[:, None] - true) / sd) ** 2) / sd).prod(axis=0).mean())
    total -= 0.5 * np.log(2 * np.pi) * len(sparse.pred)
    assert abs(found["log_likelihood"] - total) < 3 * found["monte_carlo_error"] < 1


def test_two_groups_stay_two_and_serve_new_patients_nearly_as_the_truth_does():
    study, rng = STUDIES["two groups"], np.random.default_rng(5)
    run = npsa.fit(study.data(rng), study.model, sd_from="prediction", threads=1)
    groups, patients = npsa.population(run).tables["groups"], study.new_patients(240, rng, draws=10_000)
    assert groups.cl.tolist() == pytest.approx([8, 2], rel=0.12)
    assert groups.share.tolist() == pytest.approx([0.65, 0.35], abs=0.08)
    smooth, support = (scores(run, patients, population) for population in ("smooth", "support"))
    assert support["covers"] < 0.83 < smooth["covers"] < 0.96
    assert smooth["error"] < 1.08 < support["error"]
    assert smooth["lost"] < 0.12 < support["lost"]


def test_shrinkage_is_high_where_the_samples_say_nothing():
    """Every sample comes just after the dose, and so tells only the volume."""
    rng = np.random.default_rng(0)
    levels = 10 * np.exp(0.3 * rng.normal(size=30))
    rows = [row for id, y in enumerate(levels) for row in ((id, 0, 300, None), (id, 0.05, None, y))]
    run = fit(pd.DataFrame(rows, columns=["id", "time", "dose", "out"]), CLEARANCE.replace("G=3", "G=1!"))
    shrinkage = npsa.population(run).table.set_index("parameter").shrinkage
    assert shrinkage["cl"] > 0.9
    assert shrinkage["v"] == pytest.approx(0.1**2 / np.log(levels).var(), abs=0.06)


def test_it_has_its_own_fixed_effect_and_lambda():
    rows = sparse_study(100, 2, times=4, exponent=0.75, additive=0.3)
    found = estimates(fit(rows, WEIGHED.replace("G=3", "L=1"), method=npsa.NPAG(max_cycles=3)))
    assert found["b"] == pytest.approx(0.75, abs=0.17)  # NPAG has left it at 0.3
    assert found["lambda"] == pytest.approx(0.3, rel=0.2)


def test_censored_levels_count_as_below_their_limit():
    rows = sparse_study(120, 3, times=3)
    low = rows.out < 2
    assert low.sum() > 0.15 * rows.out.count()
    table = npsa.population(fit(rows.assign(out=rows.out.mask(low, 2), cens=low.astype(int)))).table
    assert table["median"].tolist() == pytest.approx([4, 30], rel=0.1)
    assert np.log(table.p95 / table.p05)[0] / 3.29 == pytest.approx(0.35, rel=0.2)


def test_it_stays_inside_a_range_that_cuts_it_and_says_so():
    found = npsa.population(fit(sparse_study(30, 4, times=3), CLEARANCE.replace("V, 2, 200", "V, 2, 30")), draws=2000)
    assert found.table.v.max() <= 30
    assert any(each.kind == Kind.RANGE and "upper end of the range of v" in each for each in found.warnings)


def test_cross_validation_prefers_a_true_covariate_and_rejects_a_false_one():
    rows, fixed = sparse_study(40, 5, exponent=0.75), WEIGHED.replace("b, 0.3", "b, 0.75!")
    runs = [fit(rows, text) for text in (fixed, CLEARANCE, fixed.replace("wt/70", "age/50"))]
    table = npsa.compare(*runs, folds=3, threads=1).table.set_index("run").sort_index()
    assert table.cv_log_likelihood.is_monotonic_decreasing


def test_a_parameter_that_the_data_leave_open_does_not_collapse_onto_an_edge():
    text = CLEARANCE.replace("200 /", "200 / idle, 0.9, 1.1 /").replace("CL/V", "CL*idle**0.001/V")
    draws = npsa.population(fit(sparse_study(20, 4), text), draws=2000).table.idle
    assert 0.25 < draws.between(0.95, 1.05).mean() < 0.8


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("smooth") / "run"
    npsa.fit(bolus_study(), model(ONE_COMPARTMENT), out=folder, report=False, threads=1)
    return folder


@pytest.fixture
def folder(saved, tmp_path):
    return shutil.copytree(saved, tmp_path / "run")


def test_it_is_made_when_first_needed_and_then_kept(folder, monkeypatch):
    before = {path: path.read_bytes() for path in folder.rglob("*.*")}
    assert "Smooth population" not in npsa.load(folder).summary()
    first = npsa.population(folder)
    assert {*folder.rglob("*.*")} - {*before} == {folder / "population.json"}
    assert all(path.read_bytes() == content for path, content in before.items())
    monkeypatch.setattr("npsa.populations.smooth.estimate", None)
    npsa.load(folder).save(folder.parent / "copy", report=False)
    for run in (folder, folder.parent / "copy"):
        assert npsa.population(run).summary() == first.summary()
        assert "Smooth population" in npsa.load(run).summary()


def test_it_is_the_same_on_any_number_of_threads():
    ode = f"{ONE_COMPARTMENT} / #Dif / XP(1) = -Ke*X(1)"
    tables = [npsa.population(npsa.fit(bolus_study(8), model(ode)), threads=count).table for count in (1, 3)]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_a_damaged_file_or_another_runs_is_never_used(folder):
    right, file = npsa.population(folder).summary(), folder / "population.json"
    content, stale = file.read_bytes(), npsa.load(folder)
    file.write_bytes(content[:200])
    assert npsa.population(folder).summary() == right
    npsa.fit(bolus_study(seed=1), model(ONE_COMPARTMENT), out=folder, report=False, force=True, threads=1)
    assert not file.exists()
    assert npsa.population(stale).summary() == right
    file.write_bytes(content)
    assert npsa.population(folder).summary() != right


def test_where_the_folder_cannot_be_written_it_is_used_and_not_kept(folder, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(keeping, "write_atomically", refuse)
    assert npsa.population(folder).table.parameter.tolist() == ["ke", "v"]
    assert not (folder / "population.json").exists()


def test_a_run_of_the_first_format_gets_one(tmp_path):
    old = shutil.copytree(ROOT / "tests/npsa/results/runs/format-1", tmp_path / "old")
    found = npsa.population(old)
    assert any("rests on only" in warning for warning in found.warnings)
    assert (old / "population.json").exists()
    assert (found.table.p05 < npsa.load(old).parameters["median"].to_numpy()).all()


def test_given_points_are_smoothed_only_when_asked(tmp_path):
    points, template = pd.DataFrame({"ke": [0.15, 0.5], "v": 20, "prob": 0.5}), bolus_study(1)
    run = npsa.evaluate(bolus_study(), model(ONE_COMPARTMENT), points, out=tmp_path)
    assert set(npsa.simulate(run, template, subjects=50).tables["parameters"].ke) == {0.15, 0.5}
    assert not (tmp_path / "population.json").exists()
    asked = npsa.simulate(run, template, subjects=50, sampling="smooth")
    assert asked.tables["parameters"].ke.nunique() == 50
    assert any("only its start" in warning for warning in asked.warnings)


def test_draws_are_a_points_file_that_cannot_replace_the_runs_own(folder):
    npsa.population(folder, draws=20, out=folder / "draws.csv")
    assert npsa.predict(bolus_study(1), model(ONE_COMPARTMENT), folder / "draws.csv").point.max() == 19
    with pytest.raises(npsa.InputError, match="run's own files"):
        npsa.population(folder, draws=20, out=folder / "theta.csv", force=True)


def test_a_small_bump_between_two_groups_does_not_join_them():
    population = Normals.of(
        np.array([0.5, 0.49, 0.01]), np.array([[-3.0], [3.0], [0.0]]), np.array([[[1.0]], [[1.0]], [[0.25]]]), (0, 0)
    )
    first, second, bump = _group_of_each_component(population)
    assert first != second
    assert bump in (first, second)


def test_a_dose_after_a_study_of_troughs_alone_says_that_the_volume_is_not_known():
    rng, rows = np.random.default_rng(3), []
    for subject, (cl, v) in enumerate([4, 30] * np.exp(rng.normal(size=(30, 2)) * [0.3, 0.2])):
        trough = 500 / v / np.expm1(12 * cl / v)
        rows += [(subject, 0, 500, -1, 12, None), (subject, 12, None, None, None, rng.normal(trough, 0.1 * trough))]
    study = pd.DataFrame(rows, columns=["id", "time", "dose", "addl", "ii", "out"])
    run = npsa.fit(study, model(CLEARANCE.replace("G=3", "G=1!")), sd_from="prediction", threads=1)
    advice = npsa.dose(run, study[:2], window=(400, 600), measure="auc", interval=12, start=12)
    assert any(re.search(r"hardly determine the typical value of .*\bv\b", warning) for warning in advice.warnings)
