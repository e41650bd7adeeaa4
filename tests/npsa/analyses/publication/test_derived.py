"""The derived clearance and volume are the same however a model is written, and are left out where there are none."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.analyses.publication.derived import DerivedQuantities
from npsa.inputs.labels import Labels
from npsa.populations.distributions import SupportPoints
from npsa.populations.population import Population

from helpers import data, model

POINT = {"cl": 4.0, "v": 20.0, "q": 6.0, "vp": 50.0, "ka": 1.5, "f": 0.6}
HEAD = "#Pri / CL,0,9 / V,1,99 / Q,0,9 / VP,1,99 / Ka,0,9 / F,0,1 / #Cov / wt / bsa"
BOLUS = "1,0,100,0,1,.,80,1.8"
INFUSION = "1,0,100,1,1,.,80,1.8"
IN_AMOUNTS = "XP(1) = {} - CL/V*X(1) - Q*(X(1)/V - X(2)/VP) / XP(2) = Q*(X(1)/V - X(2)/VP)"
IN_LEVELS = "XP(1) = ({} - CL*X(1) - Q*(X(1) - X(2)))/V / XP(2) = Q*(X(1) - X(2))/VP"
ORAL = "XP(1) = -{0} / XP(2) = {1}*{0} + RATEIV(1) - CL/V*X(2) / #Out / Y(1) = X(2)/V"
ONE = "#Dif / XP(1) = -CL/V*X(1) / #Out / Y(1) = X(1)/V"


def derived(text, doses, dose="mg", level="mg/L"):
    """The derived clearances and volumes with their units, and the units of CL and V."""
    study = data(f"id,time,dose,dur,input,out,wt,bsa / {doses} / 1,2,.,.,.,1,80,1.8")
    errors = " / 0.1,0.1,0,0" * text.count("Y(")
    parsed = model(f"{HEAD} / {text} / #Err / G=1!{errors}")
    labels = Labels({"1": f"Drug ({level})", "time": "h", "dose": dose, "wt": "kg", "bsa": "m2"})
    point = np.array([list(POINT.values())])
    # A run of one point would do, but takes far longer to make.
    origin = SimpleNamespace(data=study, labels=labels)
    found = DerivedQuantities(Population(parsed, SupportPoints(point, np.ones(1)), origin))
    values = found.values(point)
    names = [name for name in values if "clearance" in name or "volume" in name]
    return {name: (values[name][0], found.unit(name)) for name in names}, [found.unit("cl"), found.unit("v")]


def rows(clearance, volume, unit="L", prefix=""):
    return {
        f"{prefix}clearance": (pytest.approx(clearance), f"{unit}/h"),
        f"{prefix}volume at steady state": (pytest.approx(volume), unit),
    }


@pytest.mark.parametrize(
    ("text", "doses", "dose", "level", "settled"),
    [
        (f"#Dif / {IN_AMOUNTS.format('RATEIV(1)')} / #Out / Y(1) = X(1)/V", INFUSION, "mg", "mg/L", True),
        (f"#Dif / {IN_LEVELS.format('RATEIV(1)')} / #Out / Y(1) = X(1)", INFUSION, "mg", "mg/L", True),
        (f"#F / FA(1) = 1/V / #Dif / {IN_LEVELS.format('0')} / #Out / Y(1) = X(1)", BOLUS, "mg", "mg/L", True),
        (f"#Dif / {IN_LEVELS.format('1000*RATEIV(1)')} / #Out / Y(1) = X(1)", INFUSION, "g", "mg/L", False),
        (f"#Dif / {IN_AMOUNTS.format('0')} / #Out / Y(1) = 1000*X(1)/V", BOLUS, "mg", "ng/mL", False),
        (f"#F / FA(1) = 1000 / #Dif / {IN_AMOUNTS.format('0')} / #Out / Y(1) = X(1)/V", BOLUS, "mmol", "umol/L", False),
        (f"#F / FA(1) = 0.001 / #Dif / {IN_AMOUNTS.format('0')} / #Out / Y(1) = X(1)/V", BOLUS, "ug", "mg/L", False),
    ],
    ids=["amounts", "levels", "FA is 1/V", "a factor on the rate", "a scaled output", "FA of 1000", "FA of 0.001"],
)
def test_every_way_to_write_two_compartments_gives_the_same(text, doses, dose, level, settled):
    found, units = derived(text, doses, dose, level)
    assert found == rows(4, 70)
    assert units == (["L/h", "L"] if settled else ["", ""])


@pytest.mark.parametrize(
    ("text", "doses", "per", "size"),
    [
        (f"#F / FA(1) = wt / {ONE}", BOLUS, "kg", 80),
        (f"#F / FA(1) = bsa / {ONE}", BOLUS, "m2", 1.8),
        ("#Dif / XP(1) = wt*RATEIV(1) - CL/V*X(1) / #Out / Y(1) = X(1)/V", INFUSION, "kg", 80),
    ],
)
def test_doses_by_body_size_give_a_clearance_by_body_size(text, doses, per, size):
    found, units = derived(text, doses, dose=f"mg/{per}")
    assert found == rows(4 / size, 20 / size, f"L/{per}")
    assert units == ["L/h", "L"]


@pytest.mark.parametrize(
    ("text", "is_known"),
    [
        (f"#F / FA(1) = F / #Dif / {ORAL.format('Ka*X(1)', 1)}", True),
        (f"#F / FA(1) = 0.6 / #Dif / {ORAL.format('Ka*X(1)', 1)}", True),
        (f"#F / FA(1) = F / #Dif / {ORAL.format('Ka*X(1)/(5 + X(1))', 1)}", True),
        (f"#Dif / {ORAL.format('Ka*X(1)', 'F')}", False),
        (f"#Dif / {ORAL.format('Ka*X(1)', '0.6')}", False),
        ("#Dif / XP(1) = -Ka*X(1) / XP(2) = F*Ka*X(1)/V - CL/V*X(2) / #Out / Y(1) = X(2)", False),
        ("#F / FA(1) = 0.6/V / #Dif / XP(1) = -CL/V*X(1) / #Out / Y(1) = X(1)", False),
    ],
)
def test_a_bioavailability_gives_one_apparent_clearance_wherever_it_is_written(text, is_known):
    wanted = rows(4 / 0.6, 20 / 0.6, prefix="apparent ")
    if is_known:
        wanted |= rows(4, 20)
    assert derived(text, BOLUS)[0] == wanted


def test_an_infusion_gives_the_clearance_whatever_the_oral_doses_lose():
    found, _ = derived(f"#Dif / {ORAL.format('Ka*X(1)', 'F')}", f"{BOLUS} / {INFUSION}")
    assert found == rows(4, 20)


def test_a_change_from_mass_to_moles_is_not_taken_for_a_bioavailability():
    found, units = derived(f"#F / FA(1) = 1000/1449 / {ONE}", BOLUS, level="umol/L")
    assert found["apparent clearance"] == (pytest.approx(4 * 1.449), "mg·L/umol/h")
    assert ("clearance" in found, units) == (False, ["", ""])


@pytest.mark.parametrize(
    "text",
    [
        "#Dif / XP(1) = -Ka*X(1) / #Out / Y(1) = X(1)",
        "#Dif / XP(1) = -Ka*X(1) / XP(2) = Q*(1 - X(1)/(F + X(1))) - CL*X(2) / #Out / Y(1) = X(2)",
        "#Dif / XP(1) = -Ka*X(1) / XP(2) = Q*(1 + X(1)/V) - CL*X(2) / #Out / Y(1) = X(2)",
        "#Dif / XP(1) = -CL/V*X(1) / XP(2) = Ka*(X(1)/V - X(2)) / #Out / Y(1) = X(2) / Y(2) = X(1)/V",
        "#Dif / XP(1) = -Q*X(1) - Ka*X(1)/(5 + X(1)) / XP(2) = Ka*X(1)/(5 + X(1)) - CL/V*X(2) / #Out / Y(1) = X(2)/V",
    ],
    ids=["an amount", "an inhibited effect", "a linear effect", "an effect site", "a saturable bioavailability"],
)
def test_what_has_no_clearance_gets_none(text):
    assert derived(text, BOLUS)[0] == {}


def test_elimination_from_the_periphery_gives_what_nca_finds_in_the_models_curve():
    text = f"#Dif / {IN_AMOUNTS.format('0')} - F*Ka/15*X(2) / #Out / Y(1) = X(1)/V"
    found, _ = derived(text, BOLUS)
    times = np.geomspace(0.01, 150, 300)
    curve = pd.DataFrame({"id": 1, "time": [0, *times], "dose": [100, *[None] * 300], "out": [None, *[1] * 300]})
    predicted = npsa.predict(curve.assign(wt=80, bsa=1.8), model(f"{HEAD} / {text}"), pd.DataFrame([POINT]))
    row = npsa.nca(curve.assign(out=[None, *predicted.pred])).table.iloc[0]
    assert [value for value, _ in found.values()] == pytest.approx([row.cl, row.vss], rel=1e-3)
