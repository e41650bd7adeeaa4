"""What public model files of Pmetrics' earlier versions hold, against closed forms."""

import numpy as np
import pytest

from npsa import InputError

from helpers import ONE_COMPARTMENT, lines, model, predict

ROWS, TIMES = "id,time,dose,out / 1,0,100,. / 1,1,.,1 / 1,9,.,1 / 1,30,.,1", np.array([1, 9, 30])
LEFT = 100 * np.exp(-0.2 * TIMES)
ABSORBED = 100 * 1.2 / (1.2 - 0.2) * (np.exp(-0.2 * TIMES) - np.exp(-1.2 * TIMES))
RANGES = "#Pri / Ke, 0.01, 1 / V, 1, 100"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("#Dif / IF (X(1) .LT. 0.D0) X(1) = 0.D0 / XP(1) = -Ke*X(1) / #Out / Y(1) = X(1)", LEFT),
        ("#Out / IF (X(1) < 5) X(1) = 5 / Y(1) = DLOG10(X(1)/V)", np.log10(LEFT.clip(5) / 10)),
        ("#Sec / X(1) = MIN(X(1), 50.) / #Out / Y(1) = X(1)", LEFT.clip(max=50)),
        ("#Sec / [format] / IF (V > 5) THEN / V = 2*V / END IF / [/FORMAT] / #Out / Y(1) = X(1)/V", LEFT / 20),
        ("#Dif / XP(1) = \N{EN DASH}Ke*X(1)*1E\N{EN DASH}0 / #Out / Y(1) = X(1)", LEFT),
        ("#tem / #Out / Y(1) = X(1)", LEFT),
        ("#Sec / Ka = 1.2 / #Template / one_comp_bolus / #Out / Y(1) = X(2)", ABSORBED),
        ("#tem / user / #Eqn / dX[1] = -Ke*X[1] / #Out / Y(1) = X(1)", LEFT),
        ("#Sec / Ka = 1.2 / #Eqn / two_comp_bolus / #Out / Y(1) = X(2)", ABSORBED),
        ("#Sec / Ka = 1.2 / CL = Ke*V / #tem / two_comp_bolus_cl / #Out / Y(1) = X(2)", ABSORBED),
    ],
)
def test_it_means_what_it_did(text, expected):
    assert predict(ROWS, f"{RANGES} / {text}", ke=0.2, v=10) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "now"),
    [("three_comp_bolus", "two_comp_bolus"), ("advan4", "two_comp_bolus"), ("two_comp_iv", "two_comp_iv")],
)
def test_version_3_0s_peripheral_compartment(name, now):
    depot = "Ka = 1.2 / " if "bolus" in now else ""
    text = f"{RANGES} / #Sec / {depot}Kcp = 0.5 / Kpc = 0.3 / #Out / Y(1) = X(2)"
    assert predict(ROWS, f"{text} / #Eqn / {name}", ke=0.2, v=1) == pytest.approx(predict(ROWS, text, ke=0.2, v=1))
    assert f"today's {now}" in model(f"{text} / #Eqn / {name}").notes[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#Sec / Ka = 1 / Kcp = 1 / Kpc = 1 / #Eqn / two_comp_bolus", "needs K23, K32"),
        ("#Sec / Ka = 1 / K23 = 1 / #Eqn / two_comp_bolus", "needs K32"),
        ("#Sec / IF (T > 12) X(1) = 0", "except by a guard on its own value"),
        ("#tem / one_comp", "Did you mean 'one_comp_iv'"),
        ("#tem / V = 2*V", "#Tem takes one name"),
        ("#tem / one_comp_iv / #Eqn / advan2", "Keep one"),
        ("#Err / G=1 / 1, 0, 0, 0, 0.1, 0", "has 5 coefficient"),
    ],
)
def test_what_has_no_one_meaning_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        model(f"{ONE_COMPARTMENT} / {text}")


@pytest.mark.parametrize(("line", "kind"), [("Gamma=2", "gamma"), ("LAMBDA = 2!", "lambda")])
def test_the_error_block_of_pmetrics_1(line, kind):
    error = model(f"{ONE_COMPARTMENT} / #Err / {line} / 0.02,0.1,0,0,0,0").error
    assert (error.scales[0].kind, error.scales[0].value, error.assays[0].coefficients) == (kind, 2, (0.02, 0.1, 0, 0))


@pytest.mark.parametrize(
    ("formula", "truncated"),
    [("-1/4", True), ("1/(-4)", True), ("2*3/4", True), ("2**(-1)", True), ("-8/4", False), ("V*3/4", False)],
)
def test_whole_number_arithmetic_that_fortran_would_truncate_is_named(formula, truncated):
    assert bool(model(lines(f"{ONE_COMPARTMENT}*({formula})")).notes) == truncated
