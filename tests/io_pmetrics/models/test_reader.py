import math

import numpy as np
import pytest

from npsa import InputError
from pkmodels.error_model import ErrorScale

from helpers import ERR, ONE_COMPARTMENT, model, predict

pytestmark = pytest.mark.filterwarnings("ignore:.*no output depends:UserWarning")
ROWS = "id,time,dose,out / 1,0,100,. / 1,2,.,1"


def value(formula, secondary="", a=3.0):
    return predict(ROWS, f"#Pri / A, -9, 9 / Ke, 0! / #Sec / {secondary} / #Out / Y(1) = {formula}", a=a)[0]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-A**2", -9),
        ("2**A**2", 512),
        ("A**-1", 1 / 3),
        ("A - 2 - 1", 0),
        ("36/A/2*T", 12),
        ("1.D1 + .5 + 2. + 1E-1", 12.6),
        ("DEXP(A) + dlog(A) + LOG10(A) + DSQRT(A) + DABS(-A)", math.exp(3) + math.log(3) + math.log10(3) + 3**0.5 + 3),
        ("DMAX1(A, 4.D0, 1.) + MIN(A, 2)", 6),
        ("MOD(-7., A) + INT(-2.5) + NINT(-2.5) + SIGN(A, -1.)", -9),
        ("GAMMA(A + 1) + LOG_GAMMA(A) + DERF(1/A) + DIM(A, 1.)", 8 + math.log(2) + math.erf(1 / 3)),
        ("ATAN2(-1., -A) + MODULO(-7., A) + ASINH(A)", math.atan2(-1, -3) + 2 + math.asinh(3)),
        ("MERGE(1., 2., A > 0 .EQV. .FALSE.) + (A != 2) + (1.NEQV.A < 0)", 4),
        ("X[1] ! square brackets, and a comment", 100),
    ],
)
def test_formulae(formula, expected):
    assert value(formula) == pytest.approx(expected)


@pytest.mark.parametrize(("a", "expected"), [(-1, 1), (1, 2), (2, 22), (5, 3)])
def test_conditions(a, expected):
    code = (
        "IF (A.LT.0) THEN / Z = 1 / ELSE IF (2.GE.A .AND. .NOT. A == 5) THEN / Z = 2"
        " / &IF (A > 1 .OR. A /= A) Z = Z + 20 / ELSE / Z = 3 / ENDIF"
    )
    assert value("Z", code, a) == expected


@pytest.mark.parametrize(
    ("formula", "secondary"),
    [
        ("Z", "IF (A < 0) Z = 1"),
        ("MAX(0., LOG(-A))", ""),
        ("1/(A - 3)", ""),
        ("A", "IF (A < 0) Z = 1 / IF (Z > 0) A = 2"),
    ],
)
def test_an_undefined_value_is_a_failure_and_not_a_number(formula, secondary):
    with pytest.warns(UserWarning, match="no finite solution"):
        assert np.isnan(value(formula, secondary))


def test_declarations():
    read = model(
        "C a comment / #ERROR / L=0.5 / 1;2,5;3;4! / #Primary variables / +Ke, 1E-2, 1e+1 / V; 0,5; 9 / K2, 3! / "
        "#Covariates / WT! / #Outputs / Y(1) = X(1)/V*K2*wt"
    )
    assert [(p.name, p.lower, p.upper) for p in read.parameters] == [("ke", 0.01, 10), ("v", 0.5, 9)]
    assert [(c.name, c.carry_forward) for c in read.covariates] == [("wt", True)]
    assert read.error.scales == (ErrorScale("lambda", 0.5, False),)
    assert (read.error.assays[0].coefficients, read.error.assays[0].overrides) == ((1, 2.5, 3, 4), True)


@pytest.mark.parametrize(
    ("secondary", "compartments"),
    [("Ke = A", 1), ("Ke = A / Ka = 1", 2), ("Ke = A / Kcp = 1 / Kpc = 2", 2), ("Ke = A / KA = 1 / KCP = 1", 3)],
)
def test_names_choose_the_algebraic_model(secondary, compartments):
    assert len(model(f"#Pri / A, 0, 1 / #Sec / {secondary} / #Out / Y(1) = X(1)").derivatives) == compartments


@pytest.mark.parametrize(
    "code", ["XP(2) = 0 / #Bol / NBCOMP(1) = 2", "dX[2] = -K*X[1] + B[1] - K*X[1]", "XP(2) = BOLUS[1]"]
)
def test_boluses_can_be_routed(code):
    assert predict(ROWS, f"#Pri / K, 0, 1 / #Out / Y(1) = X(2) / #Eqn / XP(1) = 0 / {code}", k=1) == pytest.approx(
        [100]
    )


def test_traps_are_pointed_out():
    notes = model(f"{ONE_COMPARTMENT} / #Sec / Z = V**(3/4) / C = 2*V / Ka = 0 / K12 = 1").notes
    assert any("Ka is 0" in note for note in notes)
    assert any("K12 gives an algebraic model no peripheral" in note for note in notes)
    assert any("line 7: whole numbers are divided exactly" in note for note in notes)
    assert any("line 8: a line that starts with 'C ' is a comment" in note for note in notes)


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ("#Sec / Z = Kee*2", "Did you mean 'ke'"),
        ("#Sec / Z = (V", "ends too soon"),
        ("#Sec / Z = V $ 2", "'$' is not expected"),
        ("#Sec / Z = __import__('os')", "cannot be read"),
        ("#Sec / Z = EXPO(V)", "Did you mean 'exp'"),
        ("#Sec / Z = EXP(V, 2)", "EXP takes 1"),
        ("#Sec / T = 2", "T is the time"),
        ("#Sec / XP(1) = 2", "cannot be assigned in this block"),
        ("#Sec / IF (V > 1) THEN", "never closed"),
        ("#Sec / END IF", "no open IF"),
        ("#Dif / XP(2) = 0", "XP(1) is never assigned"),
        ("#Dif / XP(1) = -X(2)", "no compartment 2"),
        ("#Dif / XP(1) = 2*B(1)", "plain added term"),
        ("#Dif / XP(1) = X(1) - B(1)", "plain added term"),
        ("#F / FA = 0.5", "assigns no FA(i)"),
        ("#Ini / X(0) = 1", "from 1 to 100"),
        ("#Lag / TLAG(1) = X(1)", "depends on an amount"),
        ("#Cov / V", "declared twice"),
        ("#Ext / SUBROUTINE A", "cannot be run"),
        ("#Sec / # a remark", "A comment starts with 'C '"),
        ("#Sec / #Pri", "second #Pri"),
        ("#Err / G=0 / 1, 0, 0, 0", "gamma is 0"),
        ("#Err / Q=1 / 1, 0, 0, 0", "G=number or L=number"),
    ],
)
def test_a_bad_line_is_named(added, words):
    with pytest.raises(InputError, match=r"^model\.txt, line 7: ") as caught:
        model(f"{ONE_COMPARTMENT} / {added}")
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#Pri / Ke, 2, 1 / #Out / Y(1) = X(1)", "line 2: the range of ke"),
        ("#Pri / Ke, 0, nan / #Out / Y(1) = X(1)", "line 2: 'nan' is not a number"),
        ("#Pri / Ke, 1! / #Out / Y(1) = X(1)", "no random parameter"),
        ("#Pri / prob, 0, 1 / #Out / Y(1) = X(1)", "line 2: 'prob' names a column"),
        ("#Pri / CL, 0, 1 / #Out / Y(1) = X(1)", "no Ke"),
        ("#Pri / Ke, 0, 1 / #Out / Y(1) = X(2)", "line 4: there is no compartment 2"),
        ("#Pri / Ke, 0, 1", "#Out block is missing"),
        (f"{ONE_COMPARTMENT} / Y(2) = 1 / {ERR}", "1 line(s) of coefficients for 2 output(s)"),
        (f"{ONE_COMPARTMENT} / #Err / G=1 / 1, 2", "line 8: '1, 2' has 2 coefficient(s)"),
        ("ID,TIME,DOSE,OUT", "looks like a data file"),
        ("Ke, 1, 2", "line 1: 'Ke, 1, 2' stands before any block"),
    ],
)
def test_a_bad_model_is_explained(text, words):
    with pytest.raises(InputError, match=r"^model\.txt") as caught:
        model(text)
    assert words in str(caught.value)


def test_a_condition_that_is_always_true_can_have_an_else():
    assert value("B", "IF (.TRUE.) THEN / B = A / ELSE / B = 7 / ENDIF") == 3


@pytest.mark.parametrize("line", ["LOQ=0.5", "GFR=2"])
def test_only_gamma_or_lambda_can_scale_the_error(line):
    with pytest.raises(InputError, match="G=number or L=number"):
        model(f"{ONE_COMPARTMENT} / #Err / {line} / 0.1, 0.1, 0, 0")
