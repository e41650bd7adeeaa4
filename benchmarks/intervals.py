"""How often the 95% intervals of `npsa tables` hold the truth, and how steady a dose is after troughs alone.

    python -m benchmarks.intervals coverage [STUDIES [KIND ...]]
    python -m benchmarks.intervals troughs [SEEDS]

The studies are simulated by closed forms that are written out here, and are fitted by the method smooth with no option.
"""

import math
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import print_table
from pkmodels.arrays import Floats

_ADDITIVE_SD = 0.1
_PROPORTIONAL_SD = 0.12
_ERROR = f"#Err\nG=2\n{_ADDITIVE_SD}, {_PROPORTIONAL_SD}, 0, 0\n"  # The true gamma is 1.
_COLUMNS = ["id", "time", "dose", "dur", "addl", "ii", "out", "x"]

SimulatedSubject = tuple[float, tuple[float | None, ...], Floats, Floats]
"""A subject's covariate, the dose, duration, ADDL and II of its row of doses, its times, and its true levels."""


@dataclass(frozen=True)
class StudyKind:
    """A design with its truth. `x` is the one covariate.

    `population` has each parameter's median and the SD of its logarithm, and `correlation` is that of the first two.
    `subject` simulates one that has the given parameters.
    """

    equations: str
    subjects: int
    population: dict[str, tuple[float, float]]
    correlation: float
    effects: dict[str, float]
    subject: Callable[[dict[str, float], np.random.Generator], SimulatedSubject]

    def simulate(self, seed: int, subjects: int | None = None) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        medians, sds = np.transpose(list(self.population.values()))
        correlations = np.eye(len(sds))
        correlations[0, 1] = correlations[1, 0] = self.correlation
        rows = []
        for number in range(subjects or self.subjects):
            values = medians * np.exp(sds * rng.multivariate_normal(np.zeros(len(sds)), correlations))
            parameters = dict(zip(self.population, values, strict=True)) | self.effects
            covariate, doses, times, levels = self.subject(parameters, rng)
            measured = rng.normal(levels, _ADDITIVE_SD + _PROPORTIONAL_SD * levels)
            rows.append((number, 0, *doses, None, covariate))
            for time, level in zip(times, measured, strict=True):
                rows.append((number, time, None, None, None, None, level, covariate))
        return pd.DataFrame(rows, columns=_COLUMNS)

    def fit(self, study: pd.DataFrame, **options: Any) -> npsa.Result:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.txt")
            path.write_text(self.equations + _ERROR)
            return npsa.fit(study, path, method="smooth", threads=1, **options)


def _oral_subject(p: dict[str, float], rng: np.random.Generator) -> SimulatedSubject:
    weight = round(70 * math.exp(0.25 * rng.normal()))
    times = np.array([0.5, 1, 2, 4, 6, 9, 12, 24])
    ke = p["cl"] * (weight / 70) ** p["power"] / p["v"]
    levels = 400 / p["v"] * p["ka"] / (p["ka"] - ke) * (np.exp(-ke * times) - np.exp(-p["ka"] * times))
    return weight, (400, 0, None, None), times, levels


def _after_infusions(rate_constant: float, times: Floats, starts: Floats, duration: float) -> Floats:
    """The amount that one exponential phase holds after infusions at a rate of 1."""
    since_start = (times[:, None] - starts).clip(0)
    since_end = (since_start - duration).clip(0)
    return (np.exp(-rate_constant * since_end) - np.exp(-rate_constant * since_start)).sum(axis=1) / rate_constant


def _monitored_subject(p: dict[str, float], rng: np.random.Generator, has_peak: bool | None = None) -> SimulatedSubject:
    renal_function = round(90 * math.exp(0.35 * rng.normal()))
    has_peak = rng.random() < 0.6 if has_peak is None else has_peak
    times = np.array([35.5, 38, 47.5] if has_peak else [35.5, 47.5])
    ke = p["cl"] * (renal_function / 90) ** p.get("power", 0) / p["v"]
    levels = 1000 * _after_infusions(ke, times, np.arange(0.0, 48, 12), duration=1) / p["v"]
    return renal_function, (1000, 1, 3, 12), times, levels


def _two_compartment_subject(p: dict[str, float], rng: np.random.Generator) -> SimulatedSubject:
    is_female = int(rng.random() < 0.5)
    times = np.array([0.6, 1.5, 4, 10, 24]) * np.exp(0.05 * rng.normal(size=5).clip(-2, 2))
    ke = p["cl"] * math.exp(p["female"] * is_female) / p["v"]
    outward = p["q"] / p["v"]
    inward = p["q"] / p["vp"]
    fast, slow = np.roots([1, -(ke + outward + inward), ke * inward])
    phases = [_after_infusions(rate, times, np.zeros(1), duration=0.5) for rate in (fast, slow)]
    amounts = ((fast - inward) * phases[0] + (inward - slow) * phases[1]) / (fast - slow)
    return is_female, (600, 0.5, None, None), times, 1200 * amounts / p["v"]


_OUTPUT = "#Out\nY(1) = X(1)/V\n"
KINDS = {
    "rich-oral": StudyKind(
        equations="#Pri\nCL, 0.5, 30\nV, 8, 200\nKa, 0.3, 8\nPower, 0.5\n#Cov\nx\n#Sec\nKe = CL*(x/70)**Power/V\n"
        "#Out\nY(1) = X(2)/V\n",
        subjects=24,
        population={"cl": (3.0, 0.3), "v": (35.0, 0.2), "ka": (1.3, 0.45)},
        correlation=0.0,
        effects={"power": 0.75},
        subject=_oral_subject,
    ),
    "monitoring": StudyKind(
        equations=f"#Pri\nCL, 0.5, 20\nV, 10, 200\nPower, 0.5\n#Cov\nx\n#Sec\nKe = CL*(x/90)**Power/V\n{_OUTPUT}",
        subjects=80,
        population={"cl": (4.0, 0.3), "v": (50.0, 0.25)},
        correlation=0.3,
        effects={"power": 0.8},
        subject=_monitored_subject,
    ),
    "two-compartments": StudyKind(
        equations="#Pri\nCL, 1, 40\nV, 4, 100\nVP, 8, 250\nQ, 5\nFemale, 0.1\n#Cov\nx\n"
        f"#Sec\nKe = CL*EXP(Female*x)/V\nKcp = Q/V\nKpc = Q/VP\n{_OUTPUT}",
        subjects=50,
        population={"cl": (5.0, 0.35), "v": (18.0, 0.25), "vp": (40.0, 0.3)},
        correlation=0.5,
        effects={"q": 8.0, "female": -0.25},
        subject=_two_compartment_subject,
    ),
}
TROUGHS = StudyKind(
    equations=f"#Pri\nCL, 0.5, 20\nV, 10, 200\n#Sec\nKe = CL/V\n{_OUTPUT}",
    subjects=80,
    population={"cl": (4.0, 0.3), "v": (35.0, 0.25)},
    correlation=0.0,
    effects={},
    subject=lambda parameters, rng: _monitored_subject(parameters, rng, has_peak=False),
)
KINDS["troughs"] = TROUGHS


def intervals_that_hold(kind: StudyKind, run: npsa.Result) -> dict[tuple[str, str], bool]:
    """Whether each interval holds its truth, by the sort of estimate and its name."""
    table = npsa.tables(run, threads=1).table.set_index("name")

    def holds(name: str, truth: float, prefix: str = "") -> bool:
        return bool(table.loc[name, f"{prefix}low"] <= truth <= table.loc[name, f"{prefix}high"])

    held = {}
    for name, (median, log_sd) in kind.population.items():
        held["typical value", name] = holds(name, median)
        held["variability", name] = holds(name, math.sqrt(math.expm1(log_sd**2)), prefix="cv_")
    for name, truth in kind.effects.items():
        held["fixed effect", name] = holds(name, truth)
    first, second = list(kind.population)[:2]
    first_sd, second_sd = (kind.population[name][1] for name in (first, second))
    covariance = math.expm1(kind.correlation * first_sd * second_sd)
    correlation = covariance / math.sqrt(math.expm1(first_sd**2) * math.expm1(second_sd**2))
    held["variability", "correlation"] = holds(f"correlation of {first} and {second}", correlation)
    # Where the data chose another residual error, its gamma mostly misses, and that counts.
    held["residual error", "gamma"] = holds("gamma", 1.0)
    return held


def coverage(studies: int, names: list[str]) -> None:
    for name in names or KINDS:
        kind = KINDS[name]
        held = pd.DataFrame([intervals_that_hold(kind, kind.fit(kind.simulate(seed))) for seed in range(studies)])
        rows = [[name, sort, estimate, f"{share:.0%}"] for (sort, estimate), share in held.mean().sort_index().items()]
        print_table(["Study", "Estimate", "Of", f"Held in {studies} studies"], rows)


def auc_after_troughs(study: pd.DataFrame, seed: int) -> Floats:
    """The 5th, 50th and 95th percentile of the AUC over a day of a new patient who has one ordinary trough."""
    run = TROUGHS.fit(study, seed=seed)
    patient = pd.DataFrame([("p", 0, 1000, 1, 3, 12, None, 90), ("p", 47.5, *[None] * 4, 10.0, 90)], columns=_COLUMNS)
    advice = npsa.dose(run, patient, targets=["trough = 10"], start=48, interval=12, duration=1, threads=1)
    posterior = advice.tables["posterior"]
    return np.quantile(2000 / posterior["cl"], [0.05, 0.5, 0.95], weights=posterior["prob"], method="inverted_cdf")


def troughs(seeds: int) -> None:
    rows = []
    for study_seed in range(3):
        study = TROUGHS.simulate(study_seed)
        low, median, high = np.transpose([auc_after_troughs(study, seed) for seed in range(seeds)])
        rows.append(
            [str(study_seed), f"{median.min():.0f} to {median.max():.0f}", f"{low.mean():.0f} to {high.mean():.0f}"]
        )
    print_table(["Study", f"Median AUC over {seeds} seeds", "Its mean 90% interval"], rows)


if __name__ == "__main__":
    job, *arguments = sys.argv[1:]
    if job == "coverage":
        coverage(int(arguments[0]) if arguments else 100, arguments[1:])
    else:
        troughs(int(arguments[0]) if arguments else 5)
