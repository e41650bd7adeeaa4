"""The library, explicit models, and models written in Python."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import norm

import npsa
from io_pmetrics.models.reader import parse_model
from io_pmetrics.models.writer import model_text
from npsa import InputError
from npsa.display.catalogue import starting_file

from helpers import data, lines, model, predict

BOTH_ROUTES = "id,time,dose,dur,out / 1,0,100,0,. / 1,0,60,3,. / 1,2,.,.,1 / 1,9,.,.,1 / 1,40,.,.,1"


def by_matrix(ka, ke, pairs, v, lag=0, share=1):
    """BOTH_ROUTES, with the infusion's rate as one more state."""
    central = int(ka is not None)
    system = np.zeros((central + len(pairs) + 2,) * 2)
    system[central, central], system[central, -1] = -ke - sum(outward for outward, _ in pairs), 1
    if central:
        system[:2, 0] = -ka, ka
    for k, (outward, back) in enumerate(pairs, start=central + 1):
        system[k, central], system[central, k], system[k, k] = outward, back, -back

    def response(t, source):
        return expm(system * t)[central, source] if t > 0 else 0

    return [(100 * share * response(t - lag, 0) + 20 * (response(t, -1) - response(t - 3, -1))) / v for t in (2, 9, 40)]


def from_name(name, point, rows=BOTH_ROUTES):
    return npsa.predict(data(rows), name, pd.DataFrame([point]), threads=1).pred.tolist()


@pytest.mark.parametrize(
    ("name", "alias", "point", "pairs"),
    [
        ("one_comp_iv", "advan1", {"ke": 0.2, "v": 10}, 0),
        ("one_comp_iv_cl", "advan1_trans2", {"cl": 2, "v": 10}, 0),
        ("one_comp_bolus", "advan2_trans1", {"ka": 1, "ke": 0.2, "v": 10}, 0),
        ("one_comp_bolus_cl", "advan2_trans2", {"ka": 1, "cl": 2, "v": 10}, 0),
        ("two_comp_iv", "advan3", {"ke": 0.2, "k12": 0.5, "k21": 0.25, "v": 10}, 1),
        ("two_comp_iv_cl", "advan3_trans4", {"cl": 2, "q": 5, "v1": 10, "v2": 20}, 1),
        ("two_comp_bolus", "advan4", {"ka": 1, "ke": 0.2, "k23": 0.5, "k32": 0.25, "v": 10}, 1),
        ("two_comp_bolus_cl", "advan4_trans4", {"ka": 1, "cl": 2, "q": 5, "v2": 10, "v3": 20}, 1),
        ("three_comp_iv", "advan11", {"ke": 0.2, "k12": 0.5, "k21": 0.25, "k13": 0.3, "k31": 0.06, "v": 10}, 2),
        ("three_comp_iv_cl", "advan11_trans4", {"cl": 2, "q2": 5, "q3": 3, "v1": 10, "v2": 20, "v3": 50}, 2),
        (
            "three_comp_bolus",
            "ADVAN12",
            {"ka": 1, "ke": 0.2, "k23": 0.5, "k32": 0.25, "k24": 0.3, "k42": 0.06, "v": 10},
            2,
        ),
        (
            "three_comp_bolus_cl",
            "advan12_trans4",
            {"ka": 1, "cl": 2, "q3": 5, "q4": 3, "v2": 10, "v3": 20, "v4": 50},
            2,
        ),
    ],
)
def test_the_library(name, alias, point, pairs):
    system = point.get("ka"), 0.2, [(0.5, 0.25), (0.3, 0.06)][:pairs], 10
    printed = parse_model(starting_file(name).encode(), name)
    for given_as in (name, alias, printed):
        assert from_name(given_as, point) == pytest.approx(by_matrix(*system), rel=1e-10)
    point = {**point, "tlag": 0.5, "fa": 0.8}
    lagged = npsa.read_model(name, ranges=dict.fromkeys(point, (0, 99)), assay=(1, 0, 0, 0))
    for given_as in (name, parse_model(model_text(lagged).encode(), name)):
        assert from_name(given_as, point) == pytest.approx(by_matrix(*system, 0.5, 0.8), rel=1e-10)


def test_three_compartments_are_stable_where_rate_constants_meet():
    rng = np.random.default_rng(0)
    meeting = rng.choice([0, 1e-14, 1e-7, 0.4, 0.4, 0.4, 0.4 + 1e-12, 0.4 + 1e-6, 0.8], (600, 6))
    rates = np.vstack([meeting, 10 ** rng.uniform(-4, 2, (300, 6))])
    points = pd.DataFrame(rates, columns=["ka", "ke", "k23", "k32", "k24", "k42"]).assign(v=1)
    found = npsa.predict(data(BOTH_ROUTES), "three_comp_bolus", points).pred.to_numpy().reshape(3, -1).T
    expected = np.array([by_matrix(ka, ke, [(a, b), (c, d)], 1) for ka, ke, a, b, c, d in rates])
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_an_explicit_formula_knows_its_dose_even_at_time_zero():
    text = "#Pri / K, 0, 1 / #F / FA(2) = 0.5 + T / #Out / Y(1) = (B(1) + B(2))*EXP(-K*T)"
    rows = "id,time,dose,input,out / 1,0,.,.,1 / 1,0,10,1,. / 1,0,8,2,. / 1,2,.,.,1"
    assert predict(rows, text, k=0.1) == pytest.approx([14, 14 * math.exp(-0.2)])
    with pytest.raises(InputError, match="line 6, subject 1: this dose goes nowhere"):
        predict(f"{rows} / 1,3,10,1,.", text, k=0.1)


PD_ROWS = "id,time,dose,out,outeq,wt / 1,0,100,.,.,70 / 1,1,.,1,1,. / 1,5,.,1,2,. / 1,30,.,1,2,."


def integrated(rhs, start, begin=0):
    return solve_ivp(rhs, (begin, 30), start, t_eval=[1, 5, 30], rtol=1e-11, atol=1e-12).y


def test_the_pd_examples():
    def example(name, **point):
        return from_name(parse_model(starting_file(name).encode(), name), {"cl": 1, "v": 10, **point}, PD_ROWS)

    t = np.array([1, 5, 30])
    oral = 10 / 0.9 * (np.exp(-0.1 * t) - np.exp(-t))
    expected = [oral[0], *(3 + 50 / (1 + (2 / oral[1:]) ** 1.5))]
    assert example("emax", ka=1, e0=3, emax=50, ec50=2, hill=1.5) == pytest.approx(expected)
    expected = [10 * np.exp(-0.1), *(50 * oral[1:] / (2 + oral[1:]))]  # an effect site fills as a depot's target does
    assert example("effect_compartment", ke0=1, emax=50, ec50=2) == pytest.approx(expected)
    x = integrated(lambda t, x: [-x[0], x[0] - 0.1 * x[1], 0.2 * (90 / (1 + x[1] / 20) - x[2])], [100, 0, 90], 0.5)
    found = example("indirect_response", ka=1, tlag1=0.5, base=90, kout=0.2, ic50=2)
    assert found == pytest.approx([x[1, 0] / 10, *x[2, 1:]])


def built():
    m = npsa.ModelBuilder()
    hill, ka, cl, ec50 = m.fixed_effect("Hill", 1.5), *(m.parameter(name, 0.1, 9) for name in ("Ka", "CL", "EC50"))
    central, gut, weight = m.compartment("central"), m.compartment("gut"), m.covariate("WT")
    concentration = central / np.where(weight == 70, 10, 1)
    m.bolus(gut, lag=0.5, bioavailability=0.8)
    m.flow(gut, central, ka * gut)
    m.flow(central, None, cl * concentration)
    site = m.effect_compartment("site", concentration, ke0=0.5)
    response = m.indirect_response("response", baseline=90, kout=0.2, loss=1 + m.emax(site, 2, ec50, hill))
    m.output(concentration, assay=(0.1, 0.1, 0, 0), gamma=2)
    m.output(response, assay=(1, 0, 0, 0), lambda_=3, fix_error=True)
    return m.build()


def test_a_model_in_python_is_solved_and_saved(tmp_path):
    def rhs(t, x):
        effect = 2 / (1 + (2 / max(x[2], 1e-99)) ** 1.5)
        return [-x[0], x[0] - 0.1 * x[1], 0.5 * (x[1] / 10 - x[2]), 0.2 * (90 - x[3] * (1 + effect))]

    x, point = integrated(rhs, [80, 0, 0, 90], 0.5), pd.DataFrame([{"ka": 1, "cl": 1, "ec50": 2}])
    result = npsa.evaluate(data(PD_ROWS), built(), point, out=tmp_path, report=False)
    predicted = [x[1, 0] / 10, *x[3, 1:]]
    assert result.pred.pop_mean.tolist() == pytest.approx(predicted)
    assert result.log_likelihood == pytest.approx(norm.logpdf(1, predicted, [0.4, 10**0.5, 10**0.5]).sum())
    assert (result.gamma, result.lambda_) == ([2, None], [None, 3])
    saved = npsa.read_model(tmp_path / "inputs" / "model.txt")
    assert (saved.expressions, saved.error) == (built().expressions, built().error)
    with pytest.raises(InputError, match="bolus of input 2 goes nowhere"):
        npsa.simulate(tmp_path, data("id,time,dose,input,out,wt / 1,0,5,2,.,70 / 1,1,.,.,1,."))


def test_a_dose_with_no_route_is_an_error():
    for row in ("1,0,5,1,1,.", "1,0,5,0,2,."):
        with pytest.raises(InputError, match=r"line 2, subject 1: .* goes nowhere"):
            from_name(
                built(), {"ka": 1, "cl": 1, "ec50": 2}, f"id,time,dose,dur,input,out,wt / {row},70 / 1,1,.,.,.,1,."
            )


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda m, k, x: math.exp(k), "np.exp for math.exp"),
        (lambda m, k, x: max(k, 1), "np.maximum for max"),
        (lambda m, k, x: k * "2", "cannot be used in a formula"),
        (lambda m, k, x: m.flow(2 * x, None, k), "needs a compartment"),
        (lambda m, k, x: m.bolus(x, lag=x), "cannot depend on a compartment"),
        (lambda m, k, x: m.covariate("K"), "declared twice"),
        (lambda m, k, x: k + npsa.ModelBuilder().parameter("v", 0, 1), "another ModelBuilder"),
        (lambda m, k, x: m.build(), "one output"),
    ],
)
def test_slips_in_python(slip, words):
    m = npsa.ModelBuilder()
    with pytest.raises(InputError, match=words):
        slip(m, m.parameter("k", 0, 1), m.compartment("x"))


formulae = st.recursive(
    st.sampled_from(["A", "X(1)", "T", "2.5", "(-3)", "z1"]),
    lambda inner: st.one_of(
        st.builds("({}{}{})".format, inner, st.sampled_from([*"+-*/<", "**", "==", " .AND. ", " .OR. "]), inner),
        st.builds("{}({})".format, st.sampled_from(["EXP", "GAMMA", "NINT", "ABS"]), inner),
        st.builds("({}{})".format, st.sampled_from(["-", ".NOT. "]), inner),
        st.builds("MAX({}, {})".format, inner, inner),
    ),
    max_leaves=25,
)


@given(formulae)
def test_a_written_model_reads_back_the_same(formula):
    first = model(f"#Pri / A, 0, 1 / z1, 2 / #Dif / XP(1) = {formula} / #Out / Y(1) = X(1)")
    assert parse_model(model_text(replace(first, text=None)).encode(), "again").expressions == first.expressions


PLAIN = lines(
    "C A comment / #Pri / Ke, 0.5, 1 / V, 1, 9 / #Sec / W = MAX(V, 2.)"
    " / #Out / Y(1) = X(1)/W / #Err / G=1.5 / 1, 0.5, 0, 0"
)


@pytest.mark.parametrize(
    "content",
    [
        PLAIN.lower().encode("utf-16"),
        PLAIN.upper().replace("\n", "  \r\n\r\n\t").encode("utf-8-sig"),
        f"Modèle d'essai\n{PLAIN}".encode("cp1252"),
        PLAIN.replace("W = MAX(V, 2.)", '"W = MAX(V, 2.)"').replace("\n", ",,\n").encode(),
        PLAIN.replace(", ", ";").replace("V;2", "V,2").replace(".5", ",5").encode(),
        PLAIN.replace(", ", "\t").replace("V\t2", "V,2").replace(".5", ",5").encode(),
        PLAIN.replace("Y(1) = X(1)", "Y[1] <- X[1]").encode(),
    ],
)
def test_forms_of_one_model_file(content):
    read, plain = parse_model(content, "model"), parse_model(PLAIN.encode(), "model")
    assert (read.parameters, read.expressions, read.error) == (plain.parameters, plain.expressions, plain.error)
