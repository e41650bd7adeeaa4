"""What variation within subjects and the choice of residual error gain on real studies, and what they cost.

    python -m benchmarks.within gains [SEEDS]
    python -m benchmarks.within before_dose
    python -m benchmarks.within costs

Each part sets the default smooth population against that of the model as it is fitted. It needs the reference problems.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import REFERENCE, files, print_table, require_reference
from benchmarks.reference_fits import WARFARIN
from benchmarks.wards import WARDS, fitted
from npsa.results.error_words import distribution_words
from npsa.results.smooth import kept_smooth

_AS_FITTED: dict[str, Any] = {"variation": "none", "residual_error": "model"}
_CHOSEN: dict[str, Any] = {"variation": "auto", "residual_error": "auto"}
_SD_FROM = {
    "quinidine": "prediction",
    "mavoglurant": "prediction",
    "remifentanil": "prediction",
    "phenobarbital": "observation",
    "theophylline": "observation",
    "rifapentine": "observation",
    "warfarin": "observation",
}
_MONITORING_STUDIES = ["quinidine", "phenobarbital"]
_TIMED_STUDIES = ["quinidine", "mavoglurant", "remifentanil"]
_TIMED_WARDS = ["steady", "both", "visits", "two-compartment-drift", "saturable-both"]
_FOLDS = 5


def _files(study: str) -> list[str]:
    if study == "warfarin":
        return [str(REFERENCE / study / "data.csv"), str(WARFARIN)]
    return files(study)


def _fit(study: str, data: pd.DataFrame | None = None, **options: Any) -> npsa.Result:
    data_file, model = _files(study)
    source = data_file if data is None else data
    return npsa.fit(source, model, sd_from=_SD_FROM[study], report=False, **options)


def _held_out(run: npsa.Result, seeds: int) -> list[float]:
    """The log-likelihood of the held-out subjects, for each seed that deals the folds."""
    tables = [npsa.compare(run, folds=_FOLDS, seed=seed).table for seed in range(1, seeds + 1)]
    return [float(table["cv_log_likelihood"].iloc[0]) for table in tables]


def gains(seeds: int = 1) -> None:
    def rows() -> Iterator[list[str]]:
        for study in _SD_FROM:
            run = _fit(study, **_AS_FITTED)
            before = _held_out(run, seeds)
            npsa.population(run, **_CHOSEN)
            record = kept_smooth(run)
            assert record is not None
            assert record.error is not None
            terms = [f"{row.parameter} {row.kind} {row.cv:.0%}" for row in record.variation.itertuples()]
            found = "; ".join([distribution_words(record.error), *terms])
            differences = np.subtract(_held_out(run, seeds), before)
            reported = f"{record.held_out_gain or 0:.0f}"
            yield [study, found, ", ".join(f"{difference:.1f}" for difference in differences), reported]

    print_table(["Study", "What the data choose", "Gain in cross-validation", "Gain that the report gives"], rows())


def _covered_before_dose(study: str, options: dict[str, Any]) -> float:
    """The share of levels inside their 90% intervals, each forecast by a population that has not seen its subject."""
    data = pd.read_csv(_files(study)[0], dtype=str)
    folds = pd.factorize(data["ID"])[0] % _FOLDS
    tables = []
    for fold in range(_FOLDS):
        run = _fit(study, data[folds != fold], **options)
        tables.append(npsa.forecast(run, data[folds == fold], given="before-dose").tables["forecast"])
    table = pd.concat(tables).dropna(subset="obs")
    return float(table["obs"].between(table["obs_p05"], table["obs_p95"]).mean())


def before_dose() -> None:
    def rows() -> Iterator[list[str]]:
        for study in _MONITORING_STUDIES:
            yield [study, *(f"{_covered_before_dose(study, options):.3f}" for options in (_AS_FITTED, _CHOSEN))]

    print_table(["Study", "Covered, as fitted", "Covered, by default"], rows())


def _seconds(run: npsa.Result, options: dict[str, Any]) -> float:
    began = time.perf_counter()
    npsa.population(run, **options)
    return time.perf_counter() - began


def costs() -> None:
    def rows() -> Iterator[list[str]]:
        for name in (*_TIMED_STUDIES, *_TIMED_WARDS):
            run = fitted(WARDS[name], np.random.default_rng(1)) if name in WARDS else _fit(name)
            # The two alternate, and the best of each counts, since the first may have to compile.
            pairs = [[_seconds(run, _AS_FITTED), _seconds(run, _CHOSEN)] for _ in range(2)]
            as_fitted, chosen = np.min(pairs, axis=0)
            yield [name, f"{as_fitted:.1f}", f"{chosen:.1f}", f"{chosen / as_fitted:.1f}"]

    print_table(["Study", "As fitted, s", "By default, s", "Ratio"], rows())


def main(arguments: list[str]) -> None:
    parts: dict[str, Any] = {part.__name__: part for part in (gains, before_dose, costs)}
    if not arguments or arguments[0] not in parts:
        sys.exit(__doc__)
    require_reference()
    parts[arguments[0]](*map(int, arguments[1:]))


if __name__ == "__main__":
    main(sys.argv[1:])
