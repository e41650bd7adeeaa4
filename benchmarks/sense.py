"""How often the check of sense, and the advice to widen a range, wrongly fault a fit of the true model.

python -m benchmarks.sense [STUDIES] [METHOD]

Each design is simulated so many times, with every subject inside the model's ranges. So each warning is a false alarm,
or shows a fit that has strayed far from the truth.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

import npsa
from benchmarks.studies import STUDIES, Generator, Study, log_normal, with_samples
from pkmodels.notes import Kind, kind_of

_ERROR = "#Err\nG=1\n0.02, 0.12, 0, 0\nSD_FROM=prediction\n"
_ORAL = "#Pri\nKa, 0.1, 8\nCL, 0.5, 40\nV, 10, 300\n#Sec\nKe = CL/V\n#Out\nY(1) = X(2)/V\n"
_LAGGED = _ORAL.replace("#Sec", "T0, 0, 4\n#Lag\nTLAG(1) = T0\n#Sec")
_BASELINE = _ORAL.replace("#Sec", "Base, 0.2, 10\n#Sec").replace("X(2)/V", "X(2)/V + Base")
_TWO_COMPARTMENTS = (
    "#Pri\nCL, 0.5, 40\nV1, 2, 100\nQ, 2, 100\nV2, 10, 300\n#Sec\nKe = CL/V1\nKcp = Q/V1\nKpc = Q/V2\n"
    "#Out\nY(1) = X(1)/V1\n"
)
_ORAL_POPULATION = {"ka": (1.2, 0.5), "cl": (8.0, 0.35), "v": (50.0, 0.3)}
_BOLUS_POPULATION = {"cl": (8.0, 0.35), "v1": (12.0, 0.35), "q": (20.0, 0.3), "v2": (50.0, 0.3)}
_RICH = [0.5, 1, 2, 3, 4, 6, 8, 12, 24]


def _study(
    text: str, population: dict[str, tuple[float, float]], subjects: int, design: Callable[[Generator], pd.DataFrame]
) -> Study:
    def draw(count: int, rng: Generator) -> pd.DataFrame:
        return log_normal(count, rng, **population)

    return replace(STUDIES["two groups"], text=text + _ERROR, population=draw, subjects=subjects, design=design)


def _sampled(*schedules: Sequence[float], **dose: float) -> Callable[[Generator], pd.DataFrame]:
    """A design that gives each subject one of the schedules, with every sample up to 5% early."""

    def design(rng: Generator) -> pd.DataFrame:
        times = np.array(schedules[rng.integers(len(schedules))])
        return with_samples(pd.DataFrame([{"time": 0, "dose": 400, **dose}]), times * rng.uniform(0.95, 1, len(times)))

    return design


DESIGNS = {
    "oral, rich": _study(_ORAL, _ORAL_POPULATION, 24, _sampled(_RICH)),
    "oral with a lag, half sampled late": _study(
        _LAGGED, _ORAL_POPULATION | {"t0": (0.6, 0.5)}, 30, _sampled(_RICH, [8, 12, 24])
    ),
    "oral with a baseline": _study(_BASELINE, _ORAL_POPULATION | {"base": (2.0, 0.3)}, 24, _sampled([0, *_RICH])),
    "oral, troughs at steady state": _study(_ORAL, _ORAL_POPULATION, 60, _sampled([12], [0, 12], addl=-1, ii=12)),
    "oral, four samples": replace(STUDIES["two groups"], subjects=60),
    "bolus, rich": _study(_TWO_COMPARTMENTS, _BOLUS_POPULATION, 24, _sampled(_RICH)),
    "bolus, first sampled at 2 h": _study(_TWO_COMPARTMENTS, _BOLUS_POPULATION, 40, _sampled([2, 6, 12], [4, 24])),
    "infusions, peaks and troughs": replace(STUDIES["log-normal, sparse"], subjects=60),
}


def main(studies: int, method: str) -> None:
    print(f"| Design | Of {studies} fits, implausible | For their | Told to widen a range |\n| --- | --- | --- | --- |")
    for name, study in DESIGNS.items():
        implausible = 0
        told_to_widen = 0
        reasons: Counter[str] = Counter()
        for seed in range(studies):
            data = study.data(np.random.default_rng(seed))
            warnings = npsa.fit(data, study.model, method=method, sd_from="prediction", threads=1).warnings
            of_sense = [each for each in warnings if kind_of(each) == Kind.IMPLAUSIBLE]
            implausible += bool(of_sense)
            reasons.update(each.split()[2].strip(",") for each in of_sense)
            told_to_widen += any(kind_of(each) == Kind.RANGE and "widen" in each.lower() for each in warnings)
        reason_text = ", ".join(f"{reason} {count}" for reason, count in reasons.items())
        print(f"| {name} | {implausible} | {reason_text} | {told_to_widen} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", type=int, nargs="?", default=10)
    parser.add_argument("method", nargs="?", default="hybrid")
    main(**vars(parser.parse_args()))
