"""Where scikit-sundae has no wheel, the system's SUNDIALS or SciPy is the solver of record."""

import numpy as np
import pytest
from scipy.linalg import expm

import npsa
from pkmodels.solvers.solver import Solver, System
from pkmodels.solvers.state import SOLVED
from pkmodels.solvers.sundials import from_system

from helpers import STEP_BY_STEP, bolus_log_matrix, bolus_study, data, model, predict

pytestmark = pytest.mark.filterwarnings("ignore:No SUNDIALS")


@pytest.fixture(params=["system", "SciPy"])
def stand_in(request, monkeypatch):
    api = from_system() if request.param == "system" else None
    if request.param == "system" and api is None:
        pytest.skip("the system has no SUNDIALS")
    for module in ("pkmodels.solvers.solver", "npsa.likelihood.accuracy", "npsa.engine.driver"):
        monkeypatch.setattr(f"{module}.load_sundials", lambda: api)
    return request.param


def test_a_stiff_model_at_steady_state_with_an_infusion(stand_in):
    equations = "XP(1) = RATEIV(1) - (Ke + Fast)*ABS(X(1)) + Fast*X(2) / XP(2) = Fast*(X(1) - X(2))"
    text = f"#Pri / Ke, 0, 1 / Fast, 0, 1e5 / #Dif / {equations} / #Out / Y(1) = X(1)"
    rows = "id,time,dur,dose,addl,ii,out / 1,0,2,100,-1,12,. / 1,2,.,.,.,.,1 / 1,5,.,.,.,.,1 / 1,5,.,.,.,.,1"
    rates = np.array([[-0.1 - 1e4, 1e4], [1e4, -1e4]])
    infused = np.linalg.solve(rates, (expm(2 * rates) - np.eye(2)) @ [50, 0])
    peak = np.linalg.solve(np.eye(2) - expm(12 * rates), infused)
    expected = [(expm(hours * rates) @ peak)[0] for hours in (0, 3, 3)]
    assert predict(rows, text, "cvode", ke=0.1, fast=1e4) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("equation", ["K*X(1)**2", "SQRT(K - 5)", "-K*LOG(X(1) - 200)"])
def test_equations_without_a_solution_give_no_number_and_no_noise(stand_in, equation, capfd):
    text = f"#Pri / K, 0, 9 / #Dif / XP(1) = {equation} / #Out / Y(1) = X(1)"
    system = System(data("id,time,dose,out / 1,0,100,. / 1,1,.,1"), model(text))
    assert Solver(system, None, system.tolerance(1e-8)).solve(np.zeros(1, int), np.ones((1, 1))).outcomes[0] != SOLVED
    assert capfd.readouterr().err == ""


def test_a_fit_has_the_right_likelihood_and_says_what_checked_it(stand_in):
    study = bolus_study()
    run = npsa.fit(study, model(STEP_BY_STEP), threads=2)
    matrix = bolus_log_matrix(study, run.theta.ke, run.theta.v, lambda observed, _: 0.1 + 0.1 * observed)
    assert run.log_likelihood == pytest.approx(np.log(np.exp(matrix) @ run.theta.prob).sum(), abs=1e-6)
    assert ("SciPy check" if stand_in == "SciPy" else "the system's") in run.summary()
    assert any("LSODA" in warning for warning in run.warnings) == (stand_in == "SciPy")
