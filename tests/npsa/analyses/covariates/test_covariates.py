"""The covariate search, against simulated truths and ordinary regression."""

from concurrent.futures import CancelledError
from dataclasses import replace
from threading import Event
from typing import NamedTuple
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npsa
from benchmarks.selection import TRUE_EFFECTS, searched
from benchmarks.studies import STUDIES
from io_pmetrics.models.editing import with_lines
from npsa import InputError
from npsa.analyses.covariates.draws import LikelihoodDraws
from npsa.analyses.covariates.mixture_fit import fit_from_unknowns, unknowns_of
from npsa.analyses.covariates.regression import CovariateRegression

from helpers import ONE_COMPARTMENT, lines, model

EXACT = f"{ONE_COMPARTMENT} / #Err / G=1! / 0.001, 0.02, 0, 0"
TIMES = np.array([0.5, 1, 2, 4, 8])
AS_WRITTEN = pytest.mark.filterwarnings("ignore:The fixed effect .* is taken as written")


class KnownStudy(NamedTuple):
    """A fitted study with its data, and each subject's weight and true volume."""

    run: npsa.Result
    rows: pd.DataFrame
    wt: np.ndarray
    v: np.ndarray


def study(ke, v, rng, **covariates):
    """A bolus of 100, sampled so precisely that each subject's parameters are all but known."""
    tables = []
    for id in range(len(ke)):
        levels = 100 / v[id] * np.exp(-ke[id] * TIMES) * rng.normal(1, 0.02, 5)
        rows = pd.DataFrame({"id": id, "time": [0, *TIMES], "dose": [100, *[None] * 5], "out": [None, *levels]})
        tables.append(rows.assign(**{name: values[id] for name, values in covariates.items()}))
    return pd.concat(tables, ignore_index=True)


def selected(table):
    """The selected relations, each as parameter:covariate, in alphabetical order."""
    return sorted({f"{row.parameter}:{row.covariate}" for row in table.itertuples() if row.selected})


@pytest.fixture(scope="module")
def known():
    """Weight acts on V, and the third site on Ke. Age does nothing, NAME holds text, and STUDY never varies."""
    rng = np.random.default_rng(1)
    wt = np.round(70 * np.exp(rng.normal(0, 0.3, 40)))
    site = np.arange(40) % 3 + 1
    v = 20 * wt / 70 * np.exp(rng.normal(0, 0.2, 40))
    ke = 0.2 * np.exp(0.5 * (site == 3) + rng.normal(0, 0.2, 40))
    rows = study(ke, v, rng, wt=wt, site=site, age=rng.integers(20, 80, 40), name=list("ab") * 20, study=[1] * 40)
    return KnownStudy(npsa.fit(rows, model(EXACT)), rows, wt, v)


@AS_WRITTEN
def test_it_agrees_with_regression_on_known_parameters_and_its_model_means_what_it_found(known, tmp_path):
    run, rows, wt, v = known
    found = npsa.covariates(run, out=tmp_path)
    assert selected(found.table) == ["ke:site", "v:wt"]
    row = found.table.query("selected and covariate == 'wt'").iloc[0]
    line = stats.linregress(np.log(wt), np.log(v))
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

    # The coefficients start where the search left them, with room to move, and a fit estimates them again.
    effects = {effect.name: effect for effect in npsa.read_model(tmp_path / "model.txt").fixed_effects}
    assert effects["v_wt"].start == pytest.approx(row.estimate, rel=1e-4)
    for effect in effects.values():
        assert effect.lower < effect.start - 0.5
        assert effect.upper > effect.start + 0.5
    assert set(effects) == {"v_wt", "ke_site_2", "ke_site_3"}
    moved = (tmp_path / "model.txt").read_text().replace(f"{row.estimate:.5g} (", "0.4 (")
    refit = npsa.fit(rows, model(moved), method="lognormal", threads=1)
    assert refit.fixed["v_wt"] == pytest.approx(line.slope, abs=0.5 * line.stderr)


def test_relations_can_be_limited_and_forced(known):
    table = npsa.covariates(known.run, only="v", never="wt:power,site", always=["ke:age:exponential"]).table
    assert selected(table) == ["ke:age", "v:wt"]
    relations = set(table.parameter + ":" + table.covariate + ":" + table.form)
    assert relations == {"ke:age:exponential", "v:wt:exponential", "v:age:power", "v:age:exponential"}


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
        npsa.covariates(known.run, **options)


@pytest.mark.parametrize("options", [{}, {"only": "cl:wt"}, {"categorical": "sex"}], ids=str)
def test_a_population_from_the_literature_is_told_that_a_run_is_needed(options):
    table = pd.DataFrame({"parameter": ["cl", "v"], "median": [4, 50], "cv": ["30%", "20%"]})
    population = npsa.read_population(table, "one_comp_iv_cl")
    with pytest.raises(InputError, match="this needs a fitted run"):
        npsa.covariates(population, **options)


def test_an_opened_run_gives_the_same_table_and_progress_goes_to_a_function(known):
    updates = []
    found = npsa.covariates(npsa.read_population(known.run), only="v:wt:power", progress=updates.append)
    pd.testing.assert_frame_equal(found.table, npsa.covariates(known.run, only="v:wt:power").table)
    assert "Covariates, the intervals" in updates


def test_a_search_can_be_cancelled_or_run_out_of_time_and_then_writes_nothing(known, tmp_path):
    cancel = Event()

    def cancel_at_the_first_step(update):
        if update.startswith("Covariates, step 1"):
            cancel.set()

    with pytest.raises(CancelledError):
        npsa.covariates(known.run, cancel=cancel, progress=cancel_at_the_first_step, out=tmp_path / "out")
    with pytest.raises(TimeoutError):
        npsa.covariates(known.run, max_time=0.001, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_covariate_gets_the_credit_for_groups_that_a_mixture_could_explain():
    rng = np.random.default_rng(2)
    slow = np.arange(30) % 2
    ke = np.where(slow, 0.1, 0.5) * np.exp(rng.normal(0, 0.12, 30))
    v = 20 * np.exp(rng.normal(0, 0.2, 30))
    found = npsa.covariates(npsa.fit(study(ke, v, rng, slow=slow), model(EXACT)))
    assert selected(found.table) == ["ke:slow"]
    assert found.table.estimate[0] == pytest.approx(np.log(0.2), abs=0.12)


def study_with_a_step_in_crcl(rng):
    """Every subject has the same two values, in one order or the other. Ke follows them with a power of 0.7."""
    times = np.array([1, 2, 4, 6, 8, 10])
    tables = []
    for id in range(16):
        ke = 0.2 * rng.lognormal(0, 0.3)
        v = 20 * rng.lognormal(0, 0.2)
        crcl = np.array([100, 50] if id % 2 else [50, 100])
        ke_before, ke_after = ke * (crcl / 75) ** 0.7
        share_left = np.exp(-ke_before * times.clip(0, 4) - ke_after * (times - 4).clip(0))
        levels = 100 / v * share_left * rng.normal(1, 0.02, 6)
        rows = {"id": id, "time": [0, *times], "dose": [100, *[None] * 6], "out": [None, *levels]}
        tables.append(pd.DataFrame(rows | {"crcl!": crcl[[0, 0, 0, 1, 1, 1, 1]]}))
    return pd.concat(tables)


def relative_error_of_gradient(regression, fit, rng):
    """How far the objective's gradient is from a central difference in a random direction."""
    unknowns = unknowns_of(fit, regression.design)
    step = 1e-6 * rng.normal(size=len(unknowns))
    ahead = regression.objective(fit_from_unknowns(unknowns + step, fit, regression.design)).value
    behind = regression.objective(fit_from_unknowns(unknowns - step, fit, regression.design)).value
    gradient = regression.objective(fit).gradient
    return abs((ahead - behind) / 2 - gradient @ step) / (1e-6 * (1 + np.linalg.norm(gradient)))


def test_an_effect_that_shows_only_within_subjects_is_found(monkeypatch):
    rng = np.random.default_rng(3)
    rows = study_with_a_step_in_crcl(rng)
    fitted = CovariateRegression.fitted
    gradient_errors = []

    def with_gradient_checked(regression, start, known=None):
        gradient_errors.append(relative_error_of_gradient(regression, start, rng))
        return fitted(regression, start, known)

    monkeypatch.setattr(CovariateRegression, "fitted", with_gradient_checked)
    run = npsa.fit(rows, model(EXACT.replace("G=1!", "G=1")), sd_from="prediction")
    table = npsa.covariates(run, only="power", continuous="crcl").table
    assert selected(table) == ["ke:crcl"]
    assert table.estimate[0] == pytest.approx(0.7, abs=0.05)
    assert max(gradient_errors) < 1e-3


@AS_WRITTEN
def test_a_parameter_that_can_be_negative_gets_an_added_effect(tmp_path):
    rng = np.random.default_rng(4)
    age = np.linspace(20, 80, 25)
    ke = 0.2 * rng.lognormal(0, 0.2, 25)
    v = np.exp(2 + 0.02 * age + rng.normal(0, 0.15, 25))
    rows = study(ke, v, rng, age=age)
    logged = model(EXACT.replace("V, 1, 100", "C, -1, 6").replace("/V", "/EXP(C)"))
    found = npsa.covariates(npsa.fit(rows, logged), only="exponential", out=tmp_path)
    assert selected(found.table) == ["c:age"]
    assert found.table.estimate[0] == pytest.approx(0.02, abs=0.004)
    predicted = npsa.predict(rows[:6], tmp_path / "model.txt", pd.DataFrame({"ke": [0], "c": [3]})).pred[0]
    assert predicted == pytest.approx(100 / np.exp(3 - 30 * found.table.estimate[0]), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("has_effects", [False, True])
def test_a_small_study_in_two_groups(has_effects):
    table = searched(replace(STUDIES["two groups"], subjects=80), has_effects, seed=100)
    true_pairs = TRUE_EFFECTS if has_effects else {}
    assert selected(table) == [":".join(pair) for pair in true_pairs]


def test_lines_go_into_blocks_that_are_there_empty_or_missing():
    text = lines("C mine / #Cov / #Pri / Ke,0,1 / C last / #Out / Y(1)=X(1) / #Err / G=1 / 1,0,0,0")
    edited = with_lines(text, last={"pri": ["B,1"], "cov": ["wt"]}, first={"sec": ["Ke=Ke*B*wt"]})
    assert edited.startswith(lines("C mine / #Cov / wt / #Pri / Ke,0,1 / B,1 /  / #Sec / Ke=Ke*B*wt / C last / #Out"))


def test_a_draw_with_a_slope_and_no_curvature_cannot_gain_without_limit():
    term = Mock(is_time_varying=True)
    weights = np.ones((1, 2))
    draws = LikelihoodDraws(np.zeros((1, 1, 2)), weights, slopes={term: weights}, reaches={term: 1.5})
    near, far = (draws.weights_at({term: coefficient}, slice(None)) for coefficient in (1, 200))
    assert (near.log_factor, far.log_factor) == (1, 1.5)
    assert (near.slopes[term].all(), far.slopes[term].any()) == (True, False)
