"""The covariate search, against simulated truths and ordinary regression."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npsa
from benchmarks.selection import TRUE_EFFECTS, searched
from benchmarks.studies import STUDIES
from io_pmetrics.models.editing import with_lines
from npsa import InputError
from npsa.analyses.covariates.regression import Regression

from helpers import ONE_COMPARTMENT, lines, model

EXACT = f"{ONE_COMPARTMENT} / #Err / G=1! / 0.001, 0.02, 0, 0"
TIMES = np.array([0.5, 1, 2, 4, 8])


def study(ke, v, rng, **covariates):
    """A bolus of 100, sampled so precisely that each subject's parameters are all but known."""
    tables = []
    for k, (own_ke, own_v) in enumerate(zip(ke, v, strict=True)):
        levels = 100 / own_v * np.exp(-own_ke * TIMES) * rng.normal(1, 0.02, 5)
        rows = pd.DataFrame({"id": k, "time": [0, *TIMES], "dose": [100, *[None] * 5], "out": [None, *levels]})
        tables.append(rows.assign(**{name: values[k] for name, values in covariates.items()}))
    return pd.concat(tables, ignore_index=True)


def selected(table):
    return sorted({f"{row.parameter}:{row.covariate}" for row in table.itertuples() if row.selected})


@pytest.fixture(scope="module")
def known():
    rng = np.random.default_rng(1)
    wt, site = np.round(70 * np.exp(rng.normal(0, 0.3, 40))), np.arange(40) % 3 + 1
    v = 20 * wt / 70 * np.exp(rng.normal(0, 0.2, 40))
    ke = 0.2 * np.exp(0.5 * (site == 3) + rng.normal(0, 0.2, 40))
    rows = study(ke, v, rng, wt=wt, site=site, age=rng.integers(20, 80, 40), name=list("ab") * 20, study=[1] * 40)
    return npsa.fit(rows, model(EXACT)), rows, wt, v


def test_it_agrees_with_regression_on_known_parameters_and_its_model_means_what_it_found(known, tmp_path):
    run, rows, wt, v = known
    found = npsa.covariates(run, out=tmp_path)
    assert selected(found.table) == ["ke:site", "v:wt"]
    row, line = found.table.query("selected and covariate == 'wt'").iloc[0], stats.linregress(np.log(wt), np.log(v))
    assert row.estimate == pytest.approx(line.slope, abs=0.4 * line.stderr)
    assert (row.high - row.low) / 2 == pytest.approx(2.02 * line.stderr, rel=0.2)
    assert found.tables["spread"].explained[1] == pytest.approx(line.rvalue**2, abs=0.06)
    assert "NAME was not tried" in " ".join(found.warnings)
    assert "STUDY was not tried" in " ".join(found.notes)

    third = found.table.query("selected and level == 3").estimate.iloc[0]
    patient = rows[rows.id == 2].assign(wt=100)
    predicted = npsa.predict(patient, tmp_path / "model.txt", pd.DataFrame({"ke": [0.2], "v": [20]})).pred
    by_hand = 100 / (20 * (100 / row.reference) ** row.estimate) * np.exp(-0.2 * np.exp(third) * TIMES)
    assert predicted.tolist() == pytest.approx(by_hand, rel=1e-4)
    assert npsa.fit(rows, tmp_path / "model.txt").converged


def test_relations_can_be_limited_and_forced(known):
    table = npsa.covariates(known[0], only="v", never="wt:power,site", always=["ke:age:exponential"]).table
    assert selected(table) == ["ke:age", "v:wt"]
    assert set(table.parameter + ":" + table.covariate + ":" + table.form) == {
        *("ke:age:exponential", "v:wt:exponential", "v:age:power", "v:age:exponential")
    }


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"only": "ke:wgt"}, "Did you mean 'wt'"),
        ({"always": "ke:name"}, "holds text"),
        ({"only": "site:power"}, "no relation is"),
        ({"never": "ke,v"}, "no relation to try"),
        ({"categorical": "sex"}, "no covariate 'sex'"),
        ({"forward": 0.01, "backward": 0.05}, "must not be above"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(known, options, words):
    with pytest.raises(InputError, match=words):
        npsa.covariates(known[0], **options)


def test_a_covariate_gets_the_credit_for_groups_that_a_mixture_could_explain():
    rng, slow = np.random.default_rng(2), np.arange(30) % 2
    ke, v = np.where(slow, 0.1, 0.5) * np.exp(rng.normal(0, 0.12, 30)), 20 * np.exp(rng.normal(0, 0.2, 30))
    found = npsa.covariates(npsa.fit(study(ke, v, rng, slow=slow), model(EXACT)))
    assert (selected(found.table), found.table.estimate[0]) == (["ke:slow"], pytest.approx(np.log(0.2), abs=0.12))


def test_an_effect_that_shows_only_within_subjects_is_found(monkeypatch):
    """Every subject has the same two values, in one order or the other."""
    rng, tables = np.random.default_rng(3), []
    for k in range(16):
        ke, v, crcl = 0.2 * rng.lognormal(0, 0.3), 20 * rng.lognormal(0, 0.2), np.array([50, 100])[:: (-1) ** k]
        before, after = ke * (crcl / 75) ** 0.7
        times = np.array([1, 2, 4, 6, 8, 10])
        levels = 100 / v * np.exp(-before * times.clip(0, 4) - after * (times - 4).clip(0)) * rng.normal(1, 0.02, 6)
        rows = {"id": k, "time": [0, *times], "dose": [100, *[None] * 6], "out": [None, *levels]}
        tables.append(pd.DataFrame(rows | {"crcl!": crcl[[0, 0, 0, 1, 1, 1, 1]]}))
    fitted, slips = Regression.fitted, []

    def with_gradient_checked(regression, start):
        middle, direction = regression._packed(start), 1e-6 * rng.normal(size=len(regression._packed(start)))
        up, down = (regression.value(regression._unpacked(middle + sign * direction, start)) for sign in (1, -1))
        slope = regression._objective(start)[1]
        slips.append(abs((up - down) / 2 - slope @ direction) / (1e-6 * (1 + np.linalg.norm(slope))))
        return fitted(regression, start)

    monkeypatch.setattr(Regression, "fitted", with_gradient_checked)
    run = npsa.fit(pd.concat(tables), model(EXACT.replace("G=1!", "G=1")), sd_from="prediction")
    table = npsa.covariates(run, only="power", continuous="crcl").table
    assert (selected(table), table.estimate[0]) == (["ke:crcl"], pytest.approx(0.7, abs=0.05))
    assert max(slips) < 1e-3


def test_a_parameter_that_can_be_negative_gets_an_added_effect(tmp_path):
    rng, age = np.random.default_rng(4), np.linspace(20, 80, 25)
    rows = study(0.2 * rng.lognormal(0, 0.2, 25), np.exp(2 + 0.02 * age + rng.normal(0, 0.15, 25)), rng, age=age)
    logged = model(EXACT.replace("V, 1, 100", "C, -1, 6").replace("/V", "/EXP(C)"))
    found = npsa.covariates(npsa.fit(rows, logged), only="exponential", out=tmp_path)
    assert (selected(found.table), found.table.estimate[0]) == (["c:age"], pytest.approx(0.02, abs=0.004))
    predicted = npsa.predict(rows[:6], tmp_path / "model.txt", pd.DataFrame({"ke": [0], "c": [3]})).pred[0]
    assert predicted == pytest.approx(100 / np.exp(3 - 30 * found.table.estimate[0]), rel=1e-4)


@pytest.mark.parametrize("has_effects", [False, True])
def test_a_small_study_in_two_groups(has_effects):
    table = searched(replace(STUDIES["two groups"], subjects=80), has_effects, seed=100)
    assert selected(table) == [":".join(pair) for pair in TRUE_EFFECTS] * has_effects


def test_lines_go_into_blocks_that_are_there_empty_or_missing():
    text = lines("C mine / #Cov / #Pri / Ke,0,1 / C last / #Out / Y(1)=X(1) / #Err / G=1 / 1,0,0,0")
    edited = with_lines(text, last={"pri": ["B,1"], "cov": ["wt"]}, first={"sec": ["Ke=Ke*B*wt"]})
    assert edited.startswith(lines("C mine / #Cov / wt / #Pri / Ke,0,1 / B,1 /  / #Sec / Ke=Ke*B*wt / C last / #Out"))
