"""Small data sets and models, written as text."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, log_expit

import npsa
from io_pmetrics.data.reader import parse_data
from io_pmetrics.models.reader import parse_model
from pkmodels.conventions import Conventions

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT.parent / "shared" / "reference"
HEADER = "ID,EVID,TIME,DUR,DOSE,ADDL,II,INPUT,OUT,OUTEQ"
ERR = "#Err / G=1! / 0.1, 0.1, 0, 0"
ONE_COMPARTMENT = "#Pri / Ke, 0.01, 1 / V, 1, 100 / #Out / Y(1) = X(1)/V"
ONE_COMPARTMENT_ODE = f"{ONE_COMPARTMENT} / #Dif / XP(1) = RATEIV(1) - Ke*X(1)"
STEP_BY_STEP = f"{ONE_COMPARTMENT} / #Dif / XP(1) = RATEIV(1) - Ke*ABS(X(1))"  # the same, but not seen to be linear
needs_odes = pytest.mark.skipif(not find_spec("scikits_odes_sundials"), reason="the extra 'odes' is not installed")


def lines(text):
    return text.replace(" / ", "\n") + "\n"


def data(text, **conventions):
    """Rows are separated by ' / '."""
    return parse_data(lines(text).encode(), "data.csv", Conventions(**conventions))


def model_text(text):
    return lines(text if "#err" in text.lower() else f"{text} / {ERR}")


def model(text):
    return parse_model(model_text(text).encode(), "model.txt")


def predict(data_text, text, solver="auto", **point):
    return npsa.predict(data(data_text), model(text), pd.DataFrame([point]), solver=solver, threads=1).pred.to_numpy()


def bolus_study(subjects=12, seed=0, times=(0.5, 1, 2, 4, 8), noise=0.1):
    """Fast and slow eliminators given 100 units, with SD `noise` x (1 + the true value)."""
    rng, rows = np.random.default_rng(seed), []
    for number in range(subjects):
        ke, v = rng.normal((0.15, 0.5)[number % 2], 0.03), rng.normal(20, 3)
        true = 100 / v * np.exp(-ke * np.array(times))
        rows.append((f"s{number}", 0, 100, None))
        rows += [(f"s{number}", t, None, y) for t, y in zip(times, rng.normal(true, noise * (1 + true)), strict=True)]
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out"])


def bolus_log_matrix(study, ke, v, sd):
    """Subjects x points by the closed form. `sd` takes the observations and the predictions."""
    rows = []
    for _, samples in study.dropna(subset="out").groupby("id", sort=False):
        observed = samples.out.to_numpy()[:, None]
        predicted = 100 / np.asarray(v) * np.exp(-np.outer(samples.time, ke))
        sigma = sd(observed, predicted)
        rows.append((-0.5 * ((observed - predicted) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))).sum(axis=0))
    return np.array(rows)


def binomial_logit(x, start=0):
    """The paper's Example 1."""

    def log_likelihood(data, p):
        y, n, logit = data["y"], data["n"], p["mu"] + p["beta"] * data[x]
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return ways + y * log_expit(logit) + (n - y) * log_expit(-logit)

    return npsa.CustomLikelihood(log_likelihood, ranges={"mu": (-10, 10)}, fixed={"beta": (start, -10, 10)})
