import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import gammaln

import npsa
from io_pmetrics.models.reader import parse_model
from io_pmetrics.models.writer import model_text
from npsa.datasets.simulate import EXAMPLES
from pkmodels.solvers.runge_kutta import TSITOURAS
from pkmodels.solvers.solver import Solver, System
from pkmodels.solvers.state import SOLVED

import independent
from helpers import ROOT, data, model, predict

draw_points = EXAMPLES["voriconazole"].draw_points
EXAMPLE = ROOT / "datasets" / "voriconazole.csv"
EXCHANGE = (
    "#Pri / Ke, 0.01, 1 / Fast, 1, 1e5 / #Dif / XP(1) = -(Ke + Fast)*X(1) + Fast*X(2) / XP(2) = Fast*(X(1) - X(2))"
    " / #Out / Y(1) = X(1)"
)
SAMPLED = "id,time,dose,out / 1,0,100,. / 1,1,.,1 / 1,12,.,1"


def test_the_tableau_has_order_five():
    def error(h):
        nodes = [sum(weights) for weights in TSITOURAS.stages]
        slopes = [1.0]
        for node, weights in zip(nodes, TSITOURAS.stages, strict=True):
            x = 1 + h * np.dot(weights, slopes)
            slopes.append(x * (1 + node * h))
        return abs(x - np.exp(h + h * h / 2)), abs(h * np.dot(TSITOURAS.error, slopes))

    true_order, estimated_order = np.log2(np.divide(error(0.04), error(0.02)))
    assert true_order > 5.8
    assert estimated_order == pytest.approx(5, abs=0.3)


@pytest.mark.parametrize("solver", ["auto", "cvode"])
@pytest.mark.parametrize("source", ["voriconazole", ROOT / "datasets" / "voriconazole.txt"])
def test_voriconazole_matches_scipy(source, solver):
    points = draw_points(5, np.random.default_rng(1))
    found = npsa.predict(EXAMPLE, source, points, solver=solver).query("id == '3'").pred.to_numpy()
    expected = independent.voriconazole(
        independent.read(EXAMPLE)[2], {name: points[name].to_numpy() for name in points}
    )
    assert found == pytest.approx(expected.ravel(), rel=1e-6, abs=1e-9)


def test_a_prediction_does_not_depend_on_its_batch():
    system = System(npsa.read_data(EXAMPLE), npsa.read_model("voriconazole"))
    solver, rng = Solver(system, system.tolerance(1e-6), None), np.random.default_rng(0)
    subjects, points = rng.integers(50, size=70), draw_points(70, rng).to_numpy()
    together = solver.solve(subjects, points).predictions
    alone = [solver.solve(subjects[[k]], points[[k]]).predictions[0] for k in range(70)]
    assert np.array_equal(together, alone)


def exchanged(ke, fast):
    return [100 * expm(np.array([[-ke - fast, fast], [fast, -fast]]) * t)[0, 0] for t in (1, 12)]


def test_only_stiff_points_go_to_the_stiff_stepper_and_none_to_cvode():
    system = System(data(SAMPLED), model(EXCHANGE.replace("(Ke + Fast)*X(1)", "(Ke + Fast)*ABS(X(1))")))
    solver = Solver(system, system.tolerance(1e-8), system.tolerance(1e-9))
    points = np.array([[0.1, 0.2], [0.1, 1e4], [0.3, 0.5], [0.3, 1e5]])
    solution = solver.solve(np.zeros(4, int), points)
    assert (solver.stiff, solver.handed_over) == (2, 0)
    assert solution.predictions == pytest.approx(np.array([exchanged(*point) for point in points]), rel=1e-6)


@pytest.mark.parametrize("equation", ["K*X(1)**2", "SQRT(K - 5)", "-K*LOG(X(1) - 200)"])
def test_equations_without_a_solution_give_no_number_and_no_noise(equation, capfd):
    system = System(data(SAMPLED), model(f"#Pri / K, 0, 9 / #Dif / XP(1) = {equation} / #Out / Y(1) = X(1)"))
    solution = Solver(system, system.tolerance(1e-6), system.tolerance(1e-8)).solve(np.zeros(1, int), np.ones((1, 1)))
    assert solution.outcomes[0] != SOLVED
    assert np.isnan(solution.predictions).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", ["auto", "cvode"])
def test_a_hill_term_survives_an_amount_that_decays_to_zero(solver):
    text = "#Pri / K, 0, 99 / #Dif / XP(1) = -K*X(1) / XP(2) = X(1)**1.5/(8 + X(1)**1.5) / #Out / Y(1) = X(2)"
    found = predict("id,time,dose,out / 1,0,100,. / 1,500,.,1", text, solver, k=5)
    assert found == pytest.approx([np.log(1008 / 8) / 7.5], rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "cvode"])
@pytest.mark.parametrize(
    ("condition", "hours"),
    [
        ("T > 30 .AND. T <= 30.5", 0.5),
        ("T - 9*K > 0 .AND. .NOT. T/K >= 9.125", 0.25),
        ("ABS(T - 40*K) < 0.1", 0.2),
        ("MOD(T, 24.) > 23.9", 0.8),
        ("wt > 70 .AND. wt < 70.05", 0.5),
    ],
)
def test_a_short_window_in_time_is_not_stepped_over(condition, hours, solver):
    text = f"#Pri / K, 0, 9 / #Cov / wt / #Dif / XP(1) = 0 / IF ({condition}) XP(1) = -K*X(1) / #Out / Y(1) = X(1)"
    found = predict("id,time,dose,out,wt / 1,0,100,.,60 / 1,200,.,1,80", text, solver, k=2)
    assert found == pytest.approx([100 * np.exp(-2 * hours)])


@pytest.mark.parametrize("solver", ["auto", "cvode"])
@pytest.mark.parametrize(("n", "mtt"), [(5, 2), (20, 1), (40, 0.25), (90, 9)])
def test_a_smooth_pulse_in_time_is_not_stepped_over(n, mtt, solver):
    text = "#Pri / N, 1, 99 / K, 0, 999 / G, 0, 999 / #Out / Y(1) = X(1)"
    text += " / #Dif / XP(1) = K*EXP(N*LOG(K*T + 1E-30) - K*T - G)"
    found = predict(
        "id,time,dose,out / 1,48,.,1", f"{text} / #Ini / X(1) = 0", solver, n=n, k=(n + 1) / mtt, g=gammaln(n + 1)
    )
    assert found == pytest.approx([1], rel=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("solver", ["auto", "cvode"])
def test_accuracy_does_not_depend_on_units(unit, solver):
    rows = f"id,time,dose,out / 1,0,{100 * unit},. / 1,1,.,{unit} / 1,12,.,{unit}"
    assert predict(rows, EXCHANGE, solver, ke=0.5, fast=2) / unit == pytest.approx(exchanged(0.5, 2), rel=1e-7)


def test_the_written_voriconazole_model_reads_back_as_the_same_expressions():
    built = npsa.read_model("voriconazole")
    assert parse_model(model_text(built).encode(), "written").expressions == built.expressions
