"""Advice on ranges, for studies whose true parameters are known to lie inside them or beyond them."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import npsa
from npsa.results.range_advice import estimated_effect_warnings
from pkmodels.model import FixedEffect

from helpers import ONE_COMPARTMENT, bolus_study, model


def fit_of_means(sd, upper):
    """Forty subjects whose true values are uniform from 1 to 3, each measured once with this SD."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(rng.uniform(1, 3, 40), sd)})
    likelihood = npsa.CustomLikelihood(lambda data, p: norm.logpdf(data["y"], p["a"], sd), ranges={"a": (1, upper)})
    return npsa.fit(table, likelihood, threads=1)


def test_weight_that_noise_puts_on_the_edge_of_a_right_range_draws_no_advice():
    run = fit_of_means(sd=1, upper=3)
    assert run.theta.query("a < 1.001 or a > 2.999")["prob"].max() > 0.1
    assert not run.warnings


def test_a_range_that_cuts_the_population_is_to_be_widened_at_that_end_only():
    [warning] = fit_of_means(sd=0.2, upper=2.3).warnings
    assert "upper end of the range of a, 2.3" in warning


def test_advice_that_both_populations_give_is_shown_once():
    run = npsa.fit(bolus_study(6), model(ONE_COMPARTMENT.replace("0.01, 1", "0.01, 0.3")), threads=1)
    [advice] = [warning for warning in run.warnings if warning.kind == "range"]
    assert advice in npsa.population(run, threads=1).warnings
    assert " ".join(run.summary().split()).count("upper end of the range of ke") == 1


@pytest.mark.parametrize(("value", "words"), [(10, "Widen"), (-10, "rule it out"), (5, None)])
def test_a_fixed_effect_is_not_told_both_to_go_further_and_to_turn_back(value, words):
    warnings = estimated_effect_warnings([FixedEffect("b", -10, 10, value)], with_effect("A*b"))
    assert [words in warning for warning in warnings] == ([True] if words else [])


def with_effect(formula):
    return model(f"#Pri / A, 1, 2 / b, 1 / #Cov / x / #Out / Y(1) = {formula} / #Err / G=1 / 0, 0.1, 0, 0")


@pytest.mark.parametrize(
    ("formula", "is_warned_of"),
    [("A*(x/70)**b", False), ("A*EXP(b*x)", False), ("A*b*x", True), ("A**b", True), ("A*EXP(-b*T)", True)],
)
def test_only_the_exponent_of_a_covariate_may_change_its_sign_in_silence(formula, is_warned_of):
    warnings = estimated_effect_warnings([FixedEffect("b", -10, 10, -0.5)], with_effect(formula))
    assert bool(warnings) == is_warned_of
