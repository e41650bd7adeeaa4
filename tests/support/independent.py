"""Likelihoods recomputed with none of the product's code: pandas reads the file and SciPy solves it."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.special import logsumexp
from scipy.stats import norm


def read(path):
    with open(path, encoding="utf-8-sig") as file:
        skipped = int(file.readline().startswith("POPDATA"))
    table = pd.read_csv(path, na_values=".", skiprows=skipped, encoding="utf-8-sig")
    table.columns = [name.lstrip("#").lower() for name in table.columns]
    return [rows for _, rows in table.groupby("id", sort=False)]


def split(rows):
    return rows[rows.evid == 1], rows[(rows.evid == 0) & (rows.out != -99)]


def oral(rows, p):
    doses, samples = split(rows)
    since = samples.time.to_numpy()[:, None, None] - doses.time.to_numpy()[:, None] - p.get("tlag1", 0.0)
    since = since.clip(0)
    shape = (np.exp(-p["ke"] * since) - np.exp(-p["ka"] * since)) * p["ka"] / (p["ka"] - p["ke"])
    return (doses.dose.to_numpy()[:, None] * shape).sum(axis=1) / p["v"]


def steady_infusion(rows, p):
    doses, samples = split(rows)
    [dose], ke, t = doses.itertuples(), p["ke"], samples.time.to_numpy()[:, None]
    assert (t >= dose.dur).all()
    assert (t <= dose.ii).all()
    peak = dose.dose / dose.dur / ke * np.expm1(-ke * dose.dur) / np.expm1(-ke * dose.ii)
    return peak * np.exp(-ke * (t - dose.dur)) / p["v"]


def weighed_bolus(rows, p):
    doses, samples = split(rows)
    since = samples.time.to_numpy()[:, None, None] - doses.time.to_numpy()[:, None]
    left = doses.dose.to_numpy()[:, None] * np.exp(-p["cl0"] / p["v0"] * since.clip(0)) * (since > 0)
    return left.sum(axis=1) / (p["v0"] * rows.wt.iloc[0])


def voriconazole(rows, p):
    """All the points are integrated as one system."""
    doses, samples = split(rows)
    weight, times = rows.wt.iloc[0], samples.time.to_numpy()
    volume, vm = p["vc0"] * weight, p["vmax0"] * weight**0.75

    def rhs(t, state, rate):
        gut, central, tissue = state.reshape(3, -1)
        flow = p["kcp"] * central - p["kpc"] * tissue
        lost = vm * central / (p["km"] * volume + central)
        return np.concatenate([-p["ka"] * gut, p["ka"] * gut + rate - lost - flow, flow])

    edges = np.unique([*doses.time, *(doses.time + doses.dur), times.max()])
    state, amounts = np.zeros((3, len(volume))), []
    for start, end in pairwise(edges):
        state[0] += p["fa1"] * doses.dose[(doses.time == start) & (doses.dur == 0)].sum()
        running = doses[(doses.time <= start) & (start < doses.time + doses.dur)]
        solution = solve_ivp(
            rhs, (start, end), state.ravel(), "DOP853", dense_output=True,
            args=((running.dose / running.dur).sum(),), rtol=1e-10, atol=1e-10,
        )  # fmt: skip
        amounts += [solution.sol(t).reshape(3, -1)[1] for t in times[(start < times) & (times <= end)]]
        state = solution.y[:, -1].reshape(3, -1)
    return np.array(amounts) / volume


def log_likelihood(data, theta, predict, assay, gamma=1.0, sd_from="observation"):
    """Of the distribution in the DataFrame `theta`. `predict` gives samples x points for one subject."""
    points = {name: theta[name].to_numpy() for name in theta}
    total = 0.0
    for rows in read(data):
        observed, predicted = split(rows)[1].out.to_numpy()[:, None], predict(rows, points)
        sd = gamma * np.polyval(assay[::-1], observed if sd_from == "observation" else predicted)
        total += logsumexp(norm.logpdf(observed, predicted, sd).sum(axis=0), b=points["prob"])
    return total
