"""Dosing studies, against closed forms for a log-normal population with one compartment."""

import io
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

import npsa
from npsa import InputError
from npsa.analyses.exposure.conditions import Condition
from npsa.analyses.studies.regimen_text import parse_regimen

from helpers import ONE_COMPARTMENT, bolus_study, lines, model

SD = np.sqrt(np.log(1 + 0.3**2))
RENAL = "#Pri / CL,0,20 / V,1,99 / #Cov / crcl / #Sec / Ke = CL*crcl/100/V / #Out / Y(1) = X(1)/V"
PLAIN = "#Pri / CL,0,20 / V,1,99 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / #Err / G=1! / 0.2, 0.1, 0, 0"


def table(text):
    return pd.read_csv(io.StringIO(lines(text)), dtype=str)


ONLY_CL = table("parameter,median,cv / CL,5,30% / V,40,0")
BOTH = table("parameter,median,cv / CL,5,0.3 / V,40,0.3")


def clearance_under(limit):
    return norm.cdf(np.log(limit / 5) / SD)


def assert_within_its_error(rows, column, expected):
    assert (np.abs(rows[column] - expected) <= 2 * rows.monte_carlo_error + 1e-3).all()


def test_attainment_a_window_and_the_fraction_of_response():
    options = {"model": model(PLAIN), "regimens": ["500 q12h over 1h", "500 q8h"], "draws": 5000}
    isolates = table("MIC,n / 0.25,10 / 0.5,60 / 1,30")
    found = npsa.pta(ONLY_CL, targets="auc/mic >= 400", mic_distribution=isolates, free_fraction=0.8, **options)
    expected = clearance_under(np.outer([1000, 1500], 0.8 / 400 / np.array([0.25, 0.5, 1])))
    assert_within_its_error(found.table, "pta", expected.ravel())
    assert_within_its_error(found.tables["cfr"], "cfr", expected @ [0.1, 0.6, 0.3])
    rows = npsa.pta(ONLY_CL, targets=["auc 150 to 300", "auc < 250"], **options).table
    daily = np.array([1000, 1500])
    assert_within_its_error(rows, "pta", clearance_under(daily / 150) - clearance_under(daily / 250))
    assert rows.pta_2.tolist() == pytest.approx(1 - clearance_under(daily / 250), abs=0.002)
    assert ((rows.low < rows.pta) & (rows.pta < rows.high) & (rows.high - rows.low < 0.03)).all()


def test_time_above_a_multiple_of_the_mic_on_the_first_dose():
    """The level is 25 exp(-CL t / 40), and must still be 8 after 6 of 12 hours."""
    found = npsa.pta(
        ONLY_CL, model=model(PLAIN), regimens="1000 q12h", end=12, targets="time above 4 mic >= 50%", mics=[2]
    )
    assert_within_its_error(found.table, "pta", clearance_under(40 / 6 * np.log(25 / 8)))


def test_the_dosing_table_is_that_of_the_closed_form():
    sizes, bands = [250, 500, 750, 1000, 1500], [(20, 30), (50, 70), (90, 110)]
    options = {"sizes": sizes, "intervals": [12], "duration": 1, "covariates": {"crcl": bands}, "draws": 5000}
    found = npsa.dosing_table(ONLY_CL, model=model(RENAL), targets="auc >= 300", toxic="auc > 700", risk=0.2, **options)

    def above(auc, dose, band):
        return quad(lambda crcl: clearance_under(2 * dose / auc * 100 / crcl), *band)[0] / (band[1] - band[0])

    attains, harms = (np.array([[above(auc, dose, band) for band in bands] for dose in sizes]) for auc in (300, 700))
    assert_within_its_error(found.tables["options"], "attainment", attains.ravel())
    assert found.tables["options"].risk.tolist() == pytest.approx(harms.ravel(), abs=0.015)
    best = np.where(harms <= 0.2, attains.clip(0, 0.9), -1).argmax(axis=0)
    assert found.table.regimen.tolist() == [f"{sizes[k]} q12h over 1h" for k in best]
    unsafe = npsa.dosing_table(ONLY_CL, model=model(RENAL), targets="auc >= 300", toxic="auc > 100", **options)
    assert (unsafe.table.keeps_risk.any(), "NOT ADVISED" in unsafe.summary()) == (False, True)


def drawn(text):
    found = npsa.simulate(table(text), model=model(PLAIN), regimens="100", draws=8000)
    return found.tables["parameters"]


def test_draws_have_the_moments_that_were_asked_for():
    points = drawn("parameter,mean,median,sd,distribution,cl / CL,5,,2,lognormal, / V,,40,6,normal,0.6")
    assert [points.cl.mean(), points.cl.std(), points.v.mean(), points.v.std()] == pytest.approx(
        [5, 2, 40, 6], rel=0.015
    )
    assert np.corrcoef(np.log(points.cl), points.v)[0, 1] == pytest.approx(0.6, abs=0.01)
    points = drawn("parameter,median,sd / CL,5,3 / V,40,0")
    assert [points.cl.median(), points.cl.std(), points.v.max()] == pytest.approx([5, 3, 40], rel=0.02)


def test_limits_leave_the_shares_of_the_groups_alone():
    points = drawn("parameter,median,cv,max,group,share / CL,1,10%,10,slow,25% / CL,10,20%,10,fast,75% / V,40,20%,,,")
    assert ((points.cl < 3).mean(), points.cl.max()) == (pytest.approx(0.25, abs=0.001), pytest.approx(10, abs=0.01))


def test_doses_by_weight_are_capped_and_rounded_and_the_data_have_each_subjects_own():
    options = {
        "model": model(RENAL),
        "regimens": "25/kg max 2000 round 250 then 15/kg q12h x3 round 250",
        "draws": 60,
    }
    patients = table("wt,crcl / 50,40 / 100,120")
    found = npsa.simulate(ONLY_CL, covariates_from=patients, end=24, **options).tables
    doses = found["data"].dropna(subset="DOSE").groupby("ID").agg({"DOSE": tuple, "WT": "first", "CRCL": "first"})
    assert set(doses.itertuples(index=False, name=None)) == {((1250, 750), 50, 40), ((2000, 1500), 100, 120)}
    rate, heavy = found["parameters"].cl * found["exposure"].crcl / 100 / 40, found["exposure"].wt == 100
    trough = np.where(heavy, 2000, 1250) / 40 * np.exp(-24 * rate) + np.where(heavy, 1500, 750) / 40 * np.exp(
        -12 * rate
    )
    assert found["exposure"].trough.tolist() == pytest.approx(trough.tolist(), rel=1e-6)
    assert found["data"].query("TIME == 24").OUT.tolist() == pytest.approx(trough.tolist(), rel=1e-6)


def test_the_other_covariates_follow_the_band():
    patients = pd.DataFrame({"crcl": np.arange(20, 120), "wt": np.where(np.arange(100) < 50, 50, 90)})
    options = {"covariates": {"crcl": "20:50,90:120"}, "covariates_from": patients, "draws": 50}
    found = npsa.simulate(ONLY_CL, model=model(RENAL), regimens="10/kg q24h", **options).tables["exposure"]
    assert found.groupby("stratum").wt.unique().map(list).to_dict() == {"crcl 20 to 50": [50], "crcl 90 to 120": [90]}


def test_a_patient_is_forecast_and_dosed_by_bayes_rule():
    patient = pd.DataFrame({"id": 1, "time": [0, 8, 12], "dose": [1000, None, None], "out": [None, 14, -99]})
    limited = ONLY_CL.assign(min=["3", None])
    grid = np.linspace(3, 20, 4000)
    predicted = 25 * np.exp(-grid / 5)
    weights = norm.pdf(np.log(grid / 5) / SD) / grid * norm.pdf(14, predicted, 0.2 + 0.1 * predicted)
    left, fresh = (np.average(25 * np.exp(-hours * grid / 40), weights=weights) for hours in (24, 12))
    assert npsa.forecast(limited, patient, model=model(PLAIN)).table["mean"][1] == pytest.approx(fresh, rel=0.01)
    advice = npsa.dose(limited, patient[:2], model=model(PLAIN), target=12, start=12, interval=12, bias_weight=1)
    assert advice.table.dose[0] == pytest.approx(1000 * (12 - left) / fresh, rel=0.02)


def test_the_fitted_subjects_own_posteriors():
    run = npsa.fit(bolus_study(noise=0.02), model(ONE_COMPARTMENT))
    found = npsa.pta(run, targets="trough > 0.6", population="posterior")
    assert (found.table.pta[0], found.tables["subjects"].pta.round().tolist()) == (
        pytest.approx(0.5, abs=0.01),
        [1, 0] * 6,
    )
    again = npsa.pta(run, regimens="100", end=8, targets="trough > 0.6", population="posterior")
    assert again.table.pta[0] == pytest.approx(0.5, abs=0.01)


def test_sampling_times_are_those_of_a_brute_force_search_and_keep_their_promise():
    times, rng = np.array([1, 4, 8, 12.0]), np.random.default_rng(0)
    found = npsa.sampling_times(
        BOTH, "500 q12h", model=model(PLAIN), allowed_times=[(time, time) for time in times]
    ).table

    def levels(cl, v):
        return 500 / v[:, None] * np.exp(-np.outer(cl / v, times)) / (1 - np.exp(-12 * cl / v))[:, None]

    nodes = norm.ppf((np.arange(50) + 0.5) / 50) * SD
    cl, v = (each.ravel() for each in np.meshgrid(5 * np.exp(nodes), 40 * np.exp(nodes)))
    true_cl, possible = 5 * rng.lognormal(0, SD, 3000), levels(cl, v)
    true = levels(true_cl, 40 * rng.lognormal(0, SD, 3000))
    seen = rng.normal(true, 0.2 + 0.1 * true)
    terms = [norm.pdf(seen[:, k, None], possible[:, k], 0.2 + 0.1 * possible[:, k]) for k in range(4)]

    def errors(design):
        """The root mean square of the posterior's SD, which is the steadier, and of its mean's real error."""
        weights = np.prod([terms[k] for k in design], axis=0)
        mean, square = (weights @ np.log(cl) ** power / weights.sum(axis=1) for power in (1, 2))
        return np.sqrt([np.mean(square - mean**2), np.mean((mean - np.log(true_cl)) ** 2)])

    for count in (1, 2):
        by_times = {" ".join(f"{times[k]:g}" for k in each): errors(each) for each in combinations(range(4), count)}
        assert found.times[count] == min(by_times, key=lambda key: by_times[key][0])
        assert found.error_auc[count] == pytest.approx(by_times[found.times[count]][1], rel=0.1)
    assert found.error_auc[3] == pytest.approx(errors([3])[1], rel=0.1)


def test_the_multiple_model_risk_is_pmetrics_bound():
    points = pd.DataFrame({"ke": [0.1, 0.3], "v": [20, 20], "prob": [0.2, 0.8]})
    run, times = npsa.evaluate(bolus_study(2), model(ONE_COMPARTMENT), points), np.arange(1, 25)
    levels = 5 * np.exp(-np.outer(points.ke, times))
    first, second = (0.1 + 0.1 * levels) ** 2
    apart = (
        np.diff(levels, axis=0)[0] ** 2 / 4 / (first + second)
        + np.log((first + second) / 2 / np.sqrt(first * second)) / 2
    )
    found = npsa.sampling_times(run, "100", samples=1, aim="risk").table
    assert (found.times[1], found.criterion[1]) == (
        str(times[apart.argmax()]),
        pytest.approx(0.4 * np.exp(-apart.max()), rel=1e-3),
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,000 q12h", "decimals or thousands"),
        ("30/kg/day q12h", "each dose or their sum"),
        ("2000 then 1000 q12h over 1h", "only some doses"),
        ("1000 q12h then 500 q12h", "when a part ends"),
        ("500 over 1h then 2000 q24h over 24h", "at once or an interval later"),
        ("1000 q12", "needs its unit"),
        ("1000 q8h q12h", "cannot be read"),
        ("1000 q6h over 8h", "longer than their interval"),
        ("0 q12h", "is 0"),
    ],
)
def test_a_regimen_that_is_unclear_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        parse_regimen(text)


@pytest.mark.parametrize(
    "text", ["time above mic > 50", "auc > 50%", "trough 20 to 10", "trough = 10", "time above 45"]
)
def test_a_condition_that_is_unclear_is_refused(text):
    with pytest.raises(InputError, match=text):
        Condition.parsed(text)


@pytest.mark.parametrize(
    ("population", "options", "words"),
    [
        ("parameter,median,cv,cl,v / CL,5,.3,, / V,9,.3,.9, / wt,70,.2,.9,-.9", {}, "impossible together"),
        ("parameter,median,cv,cl,v / CL,5,.3,,.2 / V,9,.3,.5,", {}, "line 3.*mirror image"),
        ("parameter,median,cv / CL,5,30 / V,9,.3", {}, "line 2.*write 30%"),
        ("parameter,median,cv / CL,5,.3", {}, "no row for v"),
        ("parameter,median,cv / CL,5,.3 / V,9,.3 / Q,1,.3", {}, "'q' is neither"),
        ("parameter,median,cv / CL,5,.3 / V,9,.3", {"regimens": "15/kg q12h"}, "by weight needs WT"),
        ("parameter,median,cv / CL,5,.3 / V,9,.3", {"regimens": "1 g q12h"}, "No unit is converted"),
        ("parameter,median,cv / CL,5,.3 / V,9,.3", {"covariates": {"age": 3}}, "nothing depends on"),
        ("parameter,median,cv / CL,5,.3 / V,9,.3", {"draws": 10**9}, "`draws` is"),
        ("parameter,median,cv / CL,5,.3 / V,9,.3", {"population": "support"}, "no support points"),
    ],
)
def test_bad_input_names_its_cause(population, options, words):
    with pytest.raises(InputError, match=words):
        npsa.pta(table(population), **{"model": model(PLAIN), "regimens": "5 q8h", "targets": "auc > 1"} | options)


def test_a_regimen_may_be_typed_in_words():
    plain = parse_regimen("25/kg max 2000 over 2h then 500 q12h over 30min x3").phases
    assert parse_regimen("25/kg max 2000 mg over 2 hours, then 500 bid, over 30 mins x 3 doses").phases == plain


def test_peaks_do_not_depend_on_the_number_of_subjects():
    oral = model("#Pri / Ka,0,9 / Ke,0,1 / V,1,99 / L,0,3 / #Lag / TLAG(1) = L / #Out / Y(1) = X(2)/V")
    same = table("parameter,median,cv / Ka,8,0 / Ke,0.9,0 / V,40,0 / L,2.2,0")
    for draws, end in ((2000, 168), (2001, 168), (2001, None)):
        found = npsa.pta(same, model=oral, regimens="400 q12h", end=end, targets="peak > 1", draws=draws)
        assert found.table["mean"][0] == pytest.approx(10 * (0.9 / 8) ** (0.9 / 7.1), rel=0.01)


def test_a_category_draws_on_its_own_patients_and_never_takes_a_value_between():
    sexed = model(RENAL.replace("crcl /", "sex /").replace("Ke = CL*crcl/100/V", "Ke = CL/V / IF (sex.EQ.1) Ke = Ke/2"))
    patients = pd.DataFrame({"sex": [1] * 3 + [0] * 30, "wt": [40, 45, 50, *range(70, 100)]})
    options = {"model": sexed, "regimens": "10/kg q24h", "covariates_from": patients, "draws": 60}
    found = npsa.simulate(ONLY_CL, covariates={"sex": [0, 1]}, **options)
    assert found.tables["exposure"].groupby("sex").wt.mean().tolist() == pytest.approx([84.5, 45])
    assert any("3 for sex 1" in each for each in found.warnings)
    with pytest.raises(InputError, match="a band will not do"):
        npsa.simulate(ONLY_CL, covariates={"sex": "0:1"}, **options)
    with pytest.raises(InputError, match="it is a category"):
        npsa.simulate(table("parameter,median,cv / CL,5,.3 / V,9,.3 / sex,0.5,1"), **options)


@pytest.mark.parametrize(
    ("regimens", "end"),
    [
        (["3000 then 1000 q12h", "2000 then 1000 q12h"], 24),
        (["750 q12h x14", "1000 q12h x2"], 168),
        (["500 q6h", "2000 q24h"], None),
    ],
)
def test_the_table_takes_the_least_drug_up_to_the_spans_end_and_then_the_fewest_doses(regimens, end):
    found = npsa.dosing_table(ONLY_CL, model=model(PLAIN), regimens=regimens, end=end, targets="auc > 10")
    assert found.table.regimen.tolist() == regimens[1:]


def test_a_strict_limit_is_outside_and_a_long_infusion_is_followed_to_its_end():
    options = {"model": model(PLAIN), "regimens": "2400 over 48h"}
    rows = npsa.pta(ONLY_CL, targets=["time above 10 > 0%", "time above 10 >= 0%"], **options).table
    limit = brentq(lambda cl: 50 / cl * (1 - np.exp(-cl * 48 / 40)) - 10, 1, 9)
    assert [rows.pta_1[0], rows.pta_2[0]] == pytest.approx([clearance_under(limit), 1], abs=0.003)


def test_what_would_go_unused_is_named():
    options = {"model": model(PLAIN), "regimens": "500 q12h", "targets": "auc/mic >= 400"}
    with pytest.raises(InputError, match="Keep one of"):
        npsa.pta(ONLY_CL, mic_distribution=table("mic,aureus,coli / 1,3,4"), **options)
    wide = table("parameter,median,cv,unit / CL,20,30%,L/h / V,40,0,L")
    found = npsa.pta(wide, mic_distribution=table("n,mic,remarks / 3,1,old"), **options)
    assert any("50% of the draws of cl are outside" in each for each in found.warnings)
