"""The parameter table, its units and derived quantities, and the checks that a paper shows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import npsa
from npsa.analyses.publication.derived import DerivedQuantities
from npsa.populations.run_origin import population_of

from helpers import ONE_COMPARTMENT, bolus_study, data, model

LABELS = {1: "Drug (mg/L)", "time": "h", "dose": "mg", "wt": "kg"}
ROWS = "id,time,dose,out,wt / 1,0,100,.,70 / 1,2,.,1,70"


def derived(text, tmp_path, **point):
    npsa.evaluate(data(ROWS), model(text), pd.DataFrame([point]), out=tmp_path, report=False)
    run = npsa.load(tmp_path)
    object.__setattr__(run, "_labels", run._labels.updated(LABELS, ["1", "wt"]))
    found = DerivedQuantities(population_of(run))
    return found, {name: values[0] for name, values in found.values(np.array([list(point.values())], float)).items()}


@pytest.mark.parametrize(
    "structure",
    [
        "#Sec / Ke = CL/V / Kcp = Q/V / Kpc = Q/VP",
        "#Dif / XP(1) = -Ka*X(1) / XP(2) = Ka*X(1) - (CL+Q)/V*X(2) + Q/VP*X(3) / XP(3) = Q*(X(2)/V - X(3)/VP)",
    ],
)
def test_derived_quantities_of_two_compartments(tmp_path, structure):
    text = f"#Pri / Ka,0,9 / CL,0,9 / V,1,99 / Q,0,9 / VP,1,99 / {structure} / #Out / Y(1) = X(2)/V"
    found, values = derived(text, tmp_path, ka=0.01, cl=4, v=20, q=6, vp=50)
    total, product = 4 / 20 + 6 / 20 + 6 / 50, 4 / 20 * 6 / 50
    half_life = np.log(2) / ((total - np.sqrt(total**2 - 4 * product)) / 2)
    names = ("half-life", "clearance", "volume at steady state")
    assert [values[name] for name in names] == pytest.approx([half_life, 4, 70])
    assert [found.unit(name) for name in ("ka", "cl", "v", "q", "vp", *names)] == [
        *("1/h", "L/h", "L", "L/h", "L", "h", "L/h", "L")
    ]


@pytest.mark.parametrize(
    ("rest", "units"),
    [
        ("#Sec / Ke = A*(wt/70)**0.75/(B*wt) / #Out / Y(1) = X(1)/(B*wt)", ["L/h", "L/kg"]),
        ("#Sec / Ke = A*wt**0.75/B / #Out / Y(1) = X(1)/B", ["L/h/kg^0.75", "L"]),
        ("#Sec / Ke = A / #Out / Y(1) = 1000*X(1)/B", ["1/h", ""]),
        ("#Sec / Ke = A / #Out / Y(1) = X(1)/(B*(wt/1000))", ["1/h", ""]),
        ("#Sec / Ke = EXP(A) / #Out / Y(1) = X(1)/B", ["", "L"]),
        ("#Dif / XP(1) = -A*X(1)/(B + X(1)) / #Out / Y(1) = X(1)/2", ["mg/h", "mg"]),
        ("#Sec / Ke = A/B / #Out / Y(1) = X(1)", ["", ""]),
    ],
)
def test_a_unit_is_given_only_where_the_formulae_settle_it(tmp_path, rest, units):
    found, _ = derived(f"#Pri / A,0,9 / B,1,99 / #Cov / wt / {rest}", tmp_path, a=1, b=20)
    assert [found.unit("a"), found.unit("b")] == units


def test_intervals_are_those_of_known_parameters_and_the_curves_are_the_closed_form():
    rng, times = np.random.default_rng(0), np.array([1, 2, 4, 8])
    ke, v, wt = 0.2 * rng.lognormal(0, 0.3, 40), 20 * rng.lognormal(0, 0.3, 40), 70 * rng.lognormal(0, 0.3, 40)
    levels = 100 / (v * wt / 70)[:, None] * np.exp(-np.outer(ke, times)) * rng.normal(1, 0.03, (40, 4))
    design = pd.DataFrame({"time": [0, *times], "dose": [100, *[None] * 4]})
    rows = pd.concat(design.assign(id=k, out=[None, *levels[k]], wt=wt[k]) for k in range(40))
    text = "#Pri / Ke,0.01,1 / V,1,100 / P,0.5 / #Cov / wt / #Out / Y(1)=X(1)/V/(wt/70)**P / #Err / G=1! / 0,0.03,0,0"
    found = npsa.tables(npsa.fit(rows, model(text), sd_from="prediction", method=npsa.Hybrid(max_cycles=1)))
    table = found.table.set_index("name")
    assert np.log(table.high["ke"] / table.low["ke"]) / 2 == pytest.approx(2 * stats.sem(np.log(ke)), rel=0.25)
    assert table["median"]["half-life"] == pytest.approx(np.log(2) / table["median"]["ke"], rel=0.01)
    error = stats.linregress(np.log(wt), np.log(v)).stderr
    assert (table.high["p"] - table.low["p"]) / 2 == pytest.approx(2 * error, rel=0.3)
    curve = found.tables["profiles"].query("id == '0'")
    assert curve.post_median.tolist() == pytest.approx(
        100 / v[0] / (wt[0] / 70) * np.exp(-ke[0] * curve.time), rel=0.15
    )
    assert "160 observations from 40 subjects" in found.files["methods.txt"]


def test_the_vpc_by_stratum_with_the_censored_share_is_kept_for_the_report(tmp_path):
    study = bolus_study(20).assign(fast=lambda rows: rows.index // 6 % 2)
    study = study.assign(cens=np.where(study.out < 0.5, "bloq", "none"), out=study.out.clip(0.5))
    run = npsa.fit(study, model(ONE_COMPARTMENT), out=tmp_path, report=False)
    found = npsa.validate(tmp_path, stratify="FAST", simulations=200, folds=0, population="support").tables
    late = found["vpc"].query("kind == 'plain' and time == 2 and percentile == 50").set_index("stratum").observed
    assert late.tolist() == pytest.approx(study.query("time == 2").groupby("fast").out.median().tolist())
    shares = found["censored"].query("time == 8").set_index("stratum")
    assert shares.observed.to_dict() == {"FAST 0": 0, "FAST 1": 1}
    assert shares.simulated.tolist() == pytest.approx([0.5, 0.5], abs=0.11)  # the model knows nothing of the strata
    assert "vpc_censored" in npsa.load(tmp_path).figures
    npsa.fit(study[6:], model(ONE_COMPARTMENT), out=tmp_path, report=False, force=True)
    assert "vpc" not in npsa.load(tmp_path).figures
    with pytest.raises(npsa.InputError, match="no 'wt' to stratify by"):
        npsa.validate(run, stratify="wt")


def test_the_paper_tells_of_the_usual_category_the_constants_and_the_rows_own_assay():
    study = bolus_study(9).assign(c0=0.2, c1=0.07, c2=0, c3=0, geno=np.repeat([1, 1, 1, 1, 2, 2, 3, 3, 3], 6))
    text = "#Pri / K,0.01,1 / V,1,100 / B,0.5! / #Cov / geno / #Sec / Ke=K / IF (geno == 2) Ke=K*B / #Out / Y(1)=X(1)/V"
    found = npsa.tables(npsa.fit(study, model(text), labels={1: "Drug (ng/mL)", "dose": "ug"}))
    table = found.table.set_index("name")
    assert table["median"]["half-life"] == pytest.approx(np.log(2) / table["median"]["k"], rel=0.01)
    assert (table["median"]["b"], table.unit["v"]) == (0.5, "L")
    assert all(words in found.files["methods.txt"] for words in ("0.2 + 0.07 C", "IF (geno == 2) Ke=K*B", "b = 0.5"))
