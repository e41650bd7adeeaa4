from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import npsa
from npsa.engine.plans import make_problem
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.pk import PKLikelihood

from helpers import ONE_COMPARTMENT, ONE_COMPARTMENT_ODE, STEP_BY_STEP, bolus_log_matrix, bolus_study, data, model

POINTS = np.array([[0.2, 18.0], [0.45, 25.0], [1.0, 1.0]])


def likelihood(study, text, sd_from="observation", solver="auto", threads=1):
    read = model(text)
    accuracy = Accuracy(npsa.read_data(study), replace(read, error=replace(read.error, sd_from=sd_from)), solver)
    return PKLikelihood([accuracy.for_search() for _ in range(threads)])


@pytest.mark.parametrize("sd_from", ["observation", "prediction"])
@pytest.mark.parametrize("fixed", ["", "!"])
@pytest.mark.parametrize(("factor", "scaled"), [("G=2", lambda a: 2 * a), ("L=0.3", lambda a: np.hypot(a, 0.3))])
def test_error_models(factor, scaled, fixed, sd_from):
    study = bolus_study()
    layer = likelihood(study, f"{ONE_COMPARTMENT} / #Err / {factor}{fixed} / 0.2, 0.1, 0.01, 0.001", sd_from)

    def sd(observed, predicted):
        return scaled(np.polyval([0.001, 0.01, 0.1, 0.2], observed if sd_from == "observation" else predicted))

    assert layer.matrix(POINTS, layer.beta_start) == pytest.approx(bolus_log_matrix(study, *POINTS.T, sd), rel=1e-12)
    assert (len(layer.beta), *layer.counts) == (not fixed, 36, 0, 0)


@pytest.mark.parametrize(("mark", "sds"), [("", [3, 1]), ("!", [1, 1])])
def test_a_row_has_its_own_assay_unless_the_model_insists(mark, sds):
    rows = data("id,time,dose,out,c0,c1,c2,c3 / 1,0,.,1,3,0,0,0 / 1,1,.,2,.,.,.,. / 1,2,.,-99,.,.,.,.")
    layer = likelihood(rows, f"{ONE_COMPARTMENT} / #Err / G=1! / 1, 0, 0, 0{mark}")
    assert layer.matrix(POINTS[:1], layer.beta_start)[0, 0] == pytest.approx(norm.logpdf([1, 2], 0, sds).sum())


@pytest.mark.parametrize("z", [-200, -31, -29, -9, 0, 9, 45])
@pytest.mark.parametrize(("cens", "expected"), [("bloq", norm.logcdf), ("aloq", norm.logsf)])
def test_censoring_far_into_the_tails(cens, expected, z):
    layer = likelihood(
        data(f"id,time,dose,out,cens / 1,0,.,{z},{cens}"), f"{ONE_COMPARTMENT} / #Err / G=1! / 1, 0, 0, 0"
    )
    assert layer.matrix(POINTS[:1], layer.beta_start)[0, 0] == pytest.approx(expected(z), rel=1e-11)


def test_hundreds_of_samples_do_not_underflow():
    study = bolus_study(1, times=np.linspace(0.1, 9, 900))
    layer = likelihood(study, f"{ONE_COMPARTMENT} / #Err / G=1! / 0.01, 0, 0, 0")
    assert layer.matrix(POINTS, layer.beta_start) == pytest.approx(
        bolus_log_matrix(study, *POINTS.T, lambda y, f: 0.01)
    )


@pytest.mark.parametrize("sd_from", ["observation", "prediction"])
@pytest.mark.parametrize(
    ("text", "solver"), [(ONE_COMPARTMENT, "auto"), (ONE_COMPARTMENT_ODE, "auto"), (ONE_COMPARTMENT, "cvode")]
)
def test_scores_are_the_derivatives_of_the_likelihood(text, solver, sd_from):
    study, error = bolus_study(3).assign(cens=[0, 0, -1, 0, 0, 1] * 3), "#Err / L=0.3 / 0.2, 0.1, 0, 0"
    layer, exact = (
        likelihood(study, f"{text} / {error}", sd_from, solver),
        likelihood(study, f"{ONE_COMPARTMENT} / {error}", sd_from),
    )
    unit = np.column_stack([layer.theta.to_unit(POINTS), np.tile(layer.beta.to_unit(layer.beta_start), 3)])

    def at(unit):
        return exact.pairs(np.arange(3), layer.theta.from_unit(unit[:, :2]), layer.beta.from_unit(unit[0, 2:]))

    expected = np.column_stack([(at(unit + 1e-6 * e) - at(unit - 1e-6 * e)) / 2e-6 for e in np.eye(3)])
    scores = layer.scores(np.arange(3), POINTS, layer.beta_start, with_beta=True)
    assert scores.gradient[:2] == pytest.approx(expected[:2], rel=3e-3)
    assert scores.value == pytest.approx(at(unit), rel=1e-5)


def test_a_failed_point_has_zero_likelihood_and_is_counted():
    layer = likelihood(bolus_study(4), "#Pri / Ke, 0, 1 / V, 1, 99 / #Out / Y(1) = X(1)/SQRT(V - 20)")
    assert np.isneginf(layer.matrix(POINTS, layer.beta_start)).tolist() == [[True, False, True]] * 4
    assert layer.counts.tolist() == [12, 8, 0]


def test_an_sd_that_is_not_positive_names_its_row():
    with pytest.raises(npsa.InputError, match=r"line 3, subject A: the assay SD at OUT = 0 is 0"):
        likelihood(data("id,time,dose,out / A,0,5,. / A,1,.,0"), f"{ONE_COMPARTMENT} / #Err / G=2 / 0, 0.1, 0, 0")


def test_only_subjects_with_the_very_same_events_share_a_solve():
    first = "0,100,.,60 / {0},1,.,2,. / {0},2,.,1,."
    changes = [("", ""), ("2,.,1", "2,.,3"), ("100", "101"), ("60", "61"), ("2,.,1", "3,.,1")]
    subjects = [f"{k},{first.format(k)}".replace(*change) for k, change in enumerate(changes)]
    text = f"{ONE_COMPARTMENT}*60/wt / #Cov / wt"
    layer = likelihood(data(" / ".join(["id,time,dose,out,wt", *subjects])), text)
    alone = [
        likelihood(data(f"id,time,dose,out,wt / {rows}"), text).matrix(POINTS, layer.beta_start) for rows in subjects
    ]
    assert layer.system.schedule.subjects["design"].tolist() == [0, 0, 2, 3, 4]
    assert np.array_equal(layer.matrix(POINTS, layer.beta_start), np.vstack(alone))


def test_threads_change_nothing():
    points = np.random.default_rng(0).uniform([0.01, 1], [1, 100], (900, 2))
    one, three = (likelihood(bolus_study(), ONE_COMPARTMENT_ODE, threads=threads) for threads in (1, 3))
    assert np.array_equal(one.matrix(points, one.beta_start), three.matrix(points, one.beta_start))
    assert one.counts[0] == three.counts[0] == 12 * 900


@pytest.mark.parametrize("sd_from", ["observation", "prediction"])
def test_a_solve_is_given_up_only_below_its_floor(sd_from):
    study = bolus_study(6)
    study["time"] *= 1 + 0.01 * (study.index // 6)  # a design of its own for each
    likelihood = make_problem(study, model(STEP_BY_STEP), "auto", sd_from, 1).likelihood
    points = likelihood.theta.draw(np.random.default_rng(0), 3000)
    exact = likelihood.matrix(points, likelihood.beta_start)
    floors = exact.max(axis=1) - 20
    found = likelihood.matrix(points, likelihood.beta_start, floors)
    given_up = found != exact
    assert given_up.mean() > 0.5
    assert (exact - floors[:, None])[given_up].max() < 0.1
    assert (found == floors[:, None])[given_up].all()
