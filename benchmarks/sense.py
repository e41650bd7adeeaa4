"""How often the check of sense, and the advice to widen a range, fault the true model of a simulated study.

python -m benchmarks.sense [STUDIES] [METHOD]

The method `truth` fits nothing. It checks each subject's true parameters, so each warning is a false alarm. A warning
about a fit may be right, since a fit can stray from the truth where there are no samples. Each study is also fitted
with the range of CL cut at the population's median, which ought to draw the advice to widen it.
"""

import argparse
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import print_table
from benchmarks.studies import STUDIES, Generator, Study, log_normal, with_samples
from npsa.analyses.checks.sense import ALL_CHECKS
from npsa.populations.sense.individuals import Individuals
from npsa.populations.sense.verdict import implausibilities
from pkmodels.model import Model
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


def _false_alarms(study: Study, seed: int) -> list[str]:
    rng = np.random.default_rng(seed)
    truth = study.draw(study.subjects, rng)
    data = npsa.read_data(study.data(rng, truth))
    return implausibilities(Individuals(data, study.model, "auto", truth[study.model.names].to_numpy()), ALL_CHECKS)


def _fit_warnings(study: Study, model: Model, seed: int, method: str) -> list[str]:
    data = study.data(np.random.default_rng(seed))
    return npsa.fit(data, model, method=method, sd_from="prediction", threads=1).warnings


def _with_clearance_cut(study: Study) -> Model:
    median = study.draw(1000, np.random.default_rng(0))["cl"].median()
    text = re.sub(r"(?m)^(CL, [\d.]+), .*$", rf"\1, {median:.2g}", study.text)
    return replace(study, text=text).model


def _implausible(warnings_by_study: list[list[str]]) -> str:
    """How many studies fail the check of sense, and for what."""
    failures = [[each for each in own if kind_of(each) == Kind.IMPLAUSIBLE] for own in warnings_by_study]
    reasons = sorted({warning.split()[2].strip(",") for own in failures for warning in own})
    count = str(sum(map(bool, failures)))
    return f"{count} ({', '.join(reasons)})" if reasons else count


def _told(words: str, warnings_by_study: list[list[str]]) -> str:
    """How many studies have a warning with these words."""
    return str(sum(any(words in warning for warning in own) for own in warnings_by_study))


def _rows(studies: int, method: str) -> Iterator[list[str]]:
    for name, study in DESIGNS.items():
        if method == "truth":
            yield [name, _implausible([_false_alarms(study, seed) for seed in range(studies)]), "", ""]
            continue
        right = [_fit_warnings(study, study.model, seed, method) for seed in range(studies)]
        cut = [_fit_warnings(study, _with_clearance_cut(study), seed, method) for seed in range(studies)]
        yield [name, _implausible(right), _told("widen it", right), _told("upper end of the range of cl", cut)]


def main(studies: int, method: str) -> None:
    header = ["Design", f"Of {studies}, implausible", "Told to widen a right range", "Told to widen one that is cut"]
    print_table(header, _rows(studies, method))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", type=int, nargs="?", default=10)
    parser.add_argument("method", nargs="?", default="hybrid")
    main(**vars(parser.parse_args()))
