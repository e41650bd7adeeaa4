"""Our own steppers against CVODE and SciPy, on random models, regimens and points."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import npsa
from pkmodels.solvers.solver import Solver, System
from pkmodels.solvers.state import SOLVED

from helpers import data, model

RATES = 6
PARAMETERS = " / ".join(f"K{k}, 0, 1e6" for k in range(RATES))


def random_model(rng, saturable, lagged):
    """Two to four compartments in a chain, with a random flow back or ahead. Every one loses drug."""
    size = rng.integers(2, 5)
    flows = [(k, k + 1) for k in range(1, size)] + [tuple(rng.choice(size, 2, replace=False) + 1) for _ in range(2)]
    terms = {k: [f"-Loss*X({k})"] for k in range(1, size + 1)}
    for number, (source, sink) in enumerate(flows):
        flow = f"K{number}*{['(wt/70)**0.75*', 'EXP(0.3*stage)/(1 + (50/wt)**2.5)*', ''][number % 3]}X({source})"
        terms[source].append(f"- {flow}")
        terms[sink].append(f"+ {flow}")
    terms[2].append(f"+ RATEIV(1) - K5*X(2){'/(1 + X(2)/20)' * saturable}")
    equations = " / ".join(f"XP({k}) = {' '.join(own)}" for k, own in terms.items())
    return model(
        f"#Pri / {PARAMETERS} / Loss, 0, 1 / Late, 0, 20 / #Cov / wt / stage / #F / FA(1) = wt/100"
        f"{' / #Lag / TLAG(1) = Late' * lagged} / #Dif / {equations} / #Out / Y(1) = X(2) / Y(2) = X({size})/wt"
        " / #Err / G=1! / 0.1, 0.1, 0, 0 / 0.1, 0.1, 0, 0"
    )


def random_subjects(rng, count):
    """A third each have constant covariates, a drifting weight, and a stage that climbs too."""
    rows = []
    for subject in range(count):
        weight, stage, drifts = rng.uniform(40, 100), 0, subject % 3
        for occasion in range(rng.integers(1, 3)):
            time = 0.0
            for dose in range(rng.integers(1, 5)):
                steady = dose == 0 and rng.random() < 0.3
                evid, duration = 4 if occasion and not dose else 1, rng.choice([0, 0, 1.5])
                repeats = (-1, 12) if steady else (None, None)
                rows.append(
                    (subject, evid, time, duration, rng.choice([100, 250]), *repeats, None, None, weight, stage)
                )
                for at in np.sort(rng.uniform(0.01, 11.9, rng.integers(1, 3))).round(2):
                    rows.append((subject, 0, time + at, *[None] * 4, 10, rng.integers(1, 3), None, None))
                time += rng.choice([12, 12, 100])
                weight *= 1 + (drifts > 0) * rng.normal(0, 0.02)
                stage += drifts == 2
    return npsa.read_data(
        pd.DataFrame(rows, columns=["id", "evid", "time", "dur", "dose", "addl", "ii", "out", "outeq", "wt", "stage"])
    )


def random_points(rng, count):
    """Rate constants span seven decades, and are often equal or 0."""
    rates = 10 ** rng.uniform(-2, np.where(rng.random((count, 1)) < 0.5, 0.5, 5), (count, RATES))
    kind = rng.random(rates.shape)
    rates = np.where(kind < 0.15, 0, np.where(kind < 0.45, rates[:, :1], rates))
    return np.column_stack([rates, rng.uniform(0.02, 0.3, count), rng.choice([0, 0.7, 14], count)])


@pytest.mark.parametrize("seed", range(8))
def test_the_steppers_agree_with_cvode(seed):
    rng, saturable = np.random.default_rng(seed), seed % 2 == 1
    system = System(random_subjects(rng, 24), random_model(rng, saturable, lagged=seed % 4 > 1))
    subjects, points = rng.integers(24, size=150), random_points(rng, 150)
    reference = Solver(system, None, system.tolerance(1e-11)).solve(subjects, points)
    solved = reference.outcomes == SOLVED
    expected = reference.predictions[solved]
    assert solved.mean() > 0.95
    assert system.program.linear != saturable
    assert system.program.expires
    for tolerance in (1e-6, 1e-9):
        solver = Solver(system, system.tolerance(tolerance), system.tolerance(1e-11))
        found = solver.solve(subjects, points).predictions
        assert np.array_equal(np.isnan(found[solved]), np.isnan(expected))
        errors = np.nanmax(np.abs(found[solved] - expected) / (np.abs(expected) + 0.1), axis=1) / tolerance
        # Now and then an embedded estimate of a long step's error is far too small by chance.
        assert np.quantile(errors, 0.97) < 10
        assert errors.max() < 300
        assert solver.stiff > 10 or not saturable
        assert solver.handed_over <= 3
        alone = [solver.solve(subjects[[k]], points[[k]]).predictions[0] for k in range(40)]
        assert np.array_equal(found[:40], alone, equal_nan=True)


PAIR = (
    "#Pri / A, -99, 99 / B, -99, 99 / C, -99, 99 / D, -99, 99 / Late, 0, 1 / #Out / Y(1) = X(1) + 2*X(2) / #Dif"
    " / XP(1) = A*X(1) + B*X(2) + 3 / XP(2) = C*X(1) + D*X(2)"
)


@pytest.mark.parametrize("lag", ["", " / #Lag / TLAG(1) = Late"], ids=["in lockstep", "lane by lane"])
@pytest.mark.parametrize(
    ("matrix", "accuracy"),
    [
        ((0, 0, 0, 0), 1e-11),
        ((-0.3, 0, 0.3, -0.3), 1e-11),
        ((-1e9, 0, 1e9, -0.01), 1e-11),
        ((-1e3 - 0.1, 1e3, 1e3, -1e3), 1e-10),
        ((0.4, 0, 1, -2), 1e-8),
        # These go step by step: one grows by e**66, and one oscillates 35 times.
        ((6, 0, 1, -2), 1e-5),
        ((-0.01, -20, 20, -0.01), 1e-4),
    ],
)
def test_linear_equations_match_the_matrix_exponential(matrix, accuracy, lag):
    text = PAIR if matrix[1] else PAIR.replace("B*X(2)", "0*B")
    system = System(data("id,time,dose,out / 1,0,100,. / 1,1,.,1 / 1,12,.,1"), model(text + lag))
    [found] = (
        Solver(system, system.tolerance(1e-7), None).solve(np.zeros(1, int), np.array([[*matrix, 0.0]])).predictions
    )
    whole = np.array([[*matrix[:2], 3], [*matrix[2:], 0], [0, 0, 0]], float)
    expected = [[1, 2, 0] @ expm(whole * time) @ [100, 0, 1] for time in (1, 12)]
    if matrix[0] == -1e9:  # SciPy's own squarings lose the slow rate
        expected = [2 * (300 - 200 * np.exp(-0.01 * time)) for time in (1, 12)]
        accuracy = 1e-9
    assert found == pytest.approx(expected, rel=accuracy)


@pytest.mark.parametrize(
    "factor",
    [
        "(wt/70)**K",
        "LOG(wt/70)*K",
        "SQRT(wt - 69.5)",
        "(0*K/wt)**2.5 + 1/wt",
        "((wt - 70)**2)**0.75",
        "EXP(K*(wt - 70))/30",
    ],
)
def test_a_drifting_covariate_is_followed_closely_whatever_its_formula(factor):
    rows = " / ".join(f"1,{hour},.,1,{70 + 0.1 * hour}" for hour in range(1, 11))
    text = f"#Pri / K, 0, 9 / #Cov / wt / #Dif / XP(1) = -({factor})*X(1) / #Out / Y(1) = X(1)"
    system = System(data(f"id,time,dose,out,wt / 1,0,100,.,70 / {rows}"), model(text))
    assert system.program.expires
    found, expected = (
        Solver(system, own, system.tolerance(1e-11)).solve(np.zeros(1, int), np.array([[3.0]])).predictions
        for own in (system.tolerance(1e-8), None)
    )
    assert found == pytest.approx(expected, rel=1e-7)


def by_each_solver(rows, text, point):
    """The predictions of our own steppers, with no CVODE behind them, and of CVODE."""
    system = System(data(rows), model(text))
    for own, cvode in ((system.tolerance(1e-9), None), (None, system.tolerance(1e-10))):
        yield Solver(system, own, cvode).solve(np.zeros(1, int), np.array([point], float)).predictions[0]


@pytest.mark.parametrize("power", ["(temp - 37)**3", "(temp - 37)**3*(temp - 37)**2", "((temp - 37)**2)**3"])
def test_a_covariate_is_followed_from_where_its_term_is_flat(power):
    rows = " / ".join(f"1,{hour},.,1,{37 + hour / 50}" for hour in (40, 80))
    text = f"#Pri / K, 0, 9 / #Cov / temp / #Dif / XP(1) = -K/(1 + {power})*X(1) / #Out / Y(1) = X(1)"
    areas = [quad(lambda t: 1 / (1 + eval(power, {"temp": 37 + t / 50})), 0, hour)[0] for hour in (40, 80)]
    for found in by_each_solver(f"id,time,dose,out,temp / 1,0,100,.,37 / {rows}", text, [0.05]):
        assert found == pytest.approx(100 * np.exp(-0.05 * np.array(areas)), rel=1e-6)


def test_a_depot_is_followed_while_its_absorption_is_switched_off():
    text = (
        "#Pri / Ka, 0, 9 / Kl, 0, 9 / #Cov / open! / #Dif / XP(1) = -(Ka*open + Kl)*X(1)"
        " / XP(2) = Ka*open*X(1) - 10*X(2)/(100 + X(2)) / #Out / Y(1) = X(2)"
    )
    rows = "id,time,dose,out,open / 1,0,500,.,1 / 1,12,500,.,0 / 1,18,.,1,1 / 1,24,.,1,1"
    found, expected = by_each_solver(rows, text, [3, 2])
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("kill", [2, 3.25, 8])
@pytest.mark.parametrize("start", ["inoculum", "initial"])
def test_bacteria_grow_back_from_a_trace_and_so_do_their_resting_forms(kill, start):
    """The deepest kill leaves 1e-62 of a cell, unless some had gone to rest."""
    dose, initial = (1e6, "") if start == "inoculum" else (0, " / #Ini / X(1) = 1e6")
    rows = f"id,time,dose,out,drug / 1,0,{dose},.,1 / 1,24,.,1,0 / 1,48,.,1,0 / 1,120,.,1,0"
    text = (
        f"#Pri / Kill, 0, 9 / Rest, 0, 1 / #Cov / drug!{initial} / #Dif / XP(1) = (1.5 - Kill*drug - Rest)*X(1) + X(2)"
        " / XP(2) = Rest*X(1) - X(2) / #Out / Y(1) = LOG10(X(1) + X(2))"
    )
    for rest in (0, 0.1):
        hourly = [expm(np.array([[1.5 - kill * drug - rest, 1], [rest, -1]])) for drug in (1, 0)]
        killed = np.linalg.matrix_power(hourly[0], 24) @ [1e6, 0]
        expected = [np.log10((np.linalg.matrix_power(hourly[1], hours) @ killed).sum()) for hours in (0, 24, 96)]
        for found in by_each_solver(rows, text, [kill, rest]):
            assert found == pytest.approx(expected, abs=1e-5)
