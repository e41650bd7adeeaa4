"""Variation within subjects that the user states, for a paper's population or for a study."""

import io

import numpy as np
import pandas as pd
import pytest

import npsa
from npsa.populations.within.design import unseen_term_warnings
from pkmodels.variation import cv_of

from helpers import ERR, bolus_study, data, model

CLEARANCE = f"#Pri / CL, 0.1, 50 / V, 2, 200 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V / {ERR}"
PAPER = "parameter,median,cv,iov\ncl,4,30%,\nv,50,20%,\n"
ONE_DOSE = "ID,TIME,DOSE,OUT,OCC / 1,0,100,.,first / 1,1,.,2,first / 1,30,.,1,second"


def within(lines):
    return model(f"{CLEARANCE} / #Within / {lines}")


def paper(text=PAPER):
    return pd.read_csv(io.StringIO(text))


def cvs(population):
    return {(term.quantity, term.kind): round(cv_of(term.sd), 9) for term in population.variation.terms}


def test_a_paper_takes_its_variation_from_the_model_file_and_the_table():
    table = paper(PAPER.replace("30%,", "30%,15%").replace("20%,", "20%,0") + "F,,,25%\n")
    population = npsa.read_population(table, within("CL drift 30% memory 144 / visits OCC"))
    assert cvs(population) == {("cl", "drift"): 0.3, ("cl", "visits"): 0.15, ("bioavailability", "visits"): 0.25}
    assert population.variation.visit_column == "occ"
    assert not npsa.read_population(paper(), model(CLEARANCE)).variation.terms


def test_simulated_levels_have_the_stated_cv_between_visits():
    population = npsa.read_population(paper(PAPER + "F,,,25%\n"), "one_comp_iv_cl")
    visits = data("ID,EVID,TIME,DOSE,OUT / 1,1,0,100,. / 1,0,1,.,-99 / 1,4,0,100,. / 1,0,1,.,-99")
    points = population.distribution.points
    solved = population.bound_to(visits).for_prediction().solve(np.zeros(len(points), np.int64), points)
    sd = np.diff(np.log(solved.predictions[:, :2])).std() / np.sqrt(2)
    assert cv_of(sd) == pytest.approx(0.25, rel=0.08)


@pytest.mark.parametrize(
    ("upper_limit", "row", "is_fraction"),
    [(1, "0.8,5%,25%,", True), (2, "0.8,5%,25%,1", True), (2, "0.8,5%,25%,", False), (1, "1,0,25%,", False)],
)
def test_a_fraction_of_a_paper_stays_at_or_below_one(upper_limit, row, is_fraction):
    text = CLEARANCE.replace("#Sec", f"FR, 0, {upper_limit} / #F / FA(1) = FR / #Sec")
    table = paper(f"parameter,median,cv,iov,max\ncl,4,0,,\nv,50,0,,\nfr,{row}\n")
    simulated = npsa.simulate(npsa.read_population(table, model(text)), regimens=["1000 q12h"], draws=200, threads=1)
    largest_share = simulated.tables["exposure"]["auc"].max() / (1000 / 4)
    assert (largest_share == pytest.approx(1, rel=1e-3)) == is_fraction
    assert largest_share > 0.999


def test_a_normal_parameter_of_a_paper_can_vary_between_visits():
    table = paper("parameter,mean,sd,iov,distribution\ncl,4,0.4,25%,normal\nv,50,1,,normal\n")
    assert cvs(npsa.read_population(table, model(CLEARANCE))) == {("cl", "visits"): 0.25}


@pytest.mark.parametrize("line", ["CL visits", "CL drift 30%", "CL drift memory 144"])
def test_a_paper_must_give_every_value(line):
    with pytest.raises(npsa.InputError, match=r"model.txt, line 13: .* Give them all"):
        npsa.read_population(paper(), within(f"V visits 10% / {line}"))


@pytest.mark.parametrize(
    ("row", "block", "problem"),
    [
        ("F,,,0.04", "auto", "could be a CV, an SD or a variance"),
        ("F,,,400%", "auto", "from 1% to 200%"),
        ("ke,,,20%", "auto", "'ke' cannot vary"),
        ("F,,,20%", "F visits 30%", "also given in #Within"),
        ("F,,,20%", "none", "says 'none'"),
    ],
)
def test_a_bad_iov_is_refused_with_its_row(row, block, problem):
    with pytest.raises(npsa.InputError, match=problem) as caught:
        npsa.read_population(paper(f"{PAPER}{row}\n"), within(block))
    assert caught.value.row == 4


def test_a_patient_whose_visits_are_not_marked_draws_a_warning():
    population = npsa.read_population(paper(), within("F visits 25% / visits OCC"))
    assert not population.read(data(ONE_DOSE)).notes
    [warning] = population.read(data(ONE_DOSE.replace("OCC", "WARD"))).notes
    assert "no column OCC" in warning


def test_a_study_must_have_the_column_of_visits():
    with pytest.raises(npsa.InputError, match=r"model.txt, line 13: .* column OCC, but .* no such column"):
        npsa.fit(bolus_study(2), within("CL visits / visits OCC"))


@pytest.mark.parametrize(
    ("lines", "warned"),
    [("CL visits", 1), ("CL drift / F visits", 2), ("CL visits 20% / CL drift 20%", 0), ("CL visits / visits OCC", 0)],
)
def test_an_open_size_that_the_design_cannot_show_draws_a_warning(lines, warned):
    warnings = unseen_term_warnings(data(ONE_DOSE), within(lines).variation, day=24)
    assert sum("only the prior's" in warning for warning in warnings) == warned
