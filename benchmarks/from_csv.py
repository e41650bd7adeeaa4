"""What `npsa structures` makes of real studies from their data alone, and how long it takes.

    python -m benchmarks.from_csv [STUDY ...]

It exits with status 1 if an outcome misses its mark.
"""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import npsa
from benchmarks.common import REFERENCE, command, print_table, require_reference, yardstick

STUDIES = ("rifapentine", "warfarin", "theophylline", "phenobarbital", "mavoglurant", "remifentanil")
_KNOWN_COVARIATES = {"phenobarbital": "wt", "remifentanil": "age"}
_PHENOBARBITAL_CLEARANCE = 0.0047  # NONMEM's, in L/h/kg. The samples are too sparse for NCA.
_MOST_CLEARANCE_ERROR = 0.3
_MOST_PEAK_RATIO = 2.0
_MOST_YARDSTICKS = 10_000
_MOST_MEGABYTES = 1000


def _searched(study: str, folder: str, *flags: str) -> tuple[float, float]:
    """Run the whole command on a study's first output, and give its seconds and megabytes."""
    return command("structures", str(REFERENCE / study / "data.csv"), "--outputs", "1", "--out", folder, *flags)


def _reference_clearance(study: str) -> float:
    """The typical subject's clearance, from something other than a fit of npsa's."""
    data = REFERENCE / study / "data.csv"
    if study == "phenobarbital":
        return _PHENOBARBITAL_CLEARANCE * pd.read_csv(data).groupby("ID")["WT"].first().median()
    return float(npsa.nca(npsa.read_data(data, outputs=[1])).tables["nca"]["cl"].median())


def outcomes(study: str, folder: Path) -> Iterator[tuple[str, str, bool]]:
    """Each outcome of a finished search with covariates: its name, what was measured, and whether that is good."""
    parameters = pd.read_csv(folder / "tables" / "parameters.csv").set_index("name")["median"]
    yield "Parameters", ", ".join(npsa.load(folder / "chosen").parameters.index), True

    clearance = parameters.get("cl", float("nan"))  # Saturable elimination has none.
    reference = _reference_clearance(study)
    is_near = abs(clearance / reference - 1) <= _MOST_CLEARANCE_ERROR
    yield "Clearance", f"{clearance:.3g}, against {reference:.3g}", is_near

    for name in ("chosen", "final"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They repeat the run's own.
            peak = npsa.exposure(folder / name)["peak"].max()
        highest = npsa.load(folder / name).pred["obs"].max()
        is_plausible = peak <= _MOST_PEAK_RATIO * highest
        yield f"Highest peak, {name}", f"{peak:.3g}, against a level of {highest:.3g}", is_plausible

    selected = pd.read_csv(folder / "covariates" / "covariates.csv").query("selected")
    relations = dict.fromkeys(f"{row.covariate} on {row.parameter}" for row in selected.itertuples())
    has_the_known = study not in _KNOWN_COVARIATES or _KNOWN_COVARIATES[study] in set(selected["covariate"])
    yield "Covariates", ", ".join(relations) or "none", has_the_known


def _rows(studies: list[str]) -> Iterator[tuple[str, str, str, bool]]:
    for study in studies:
        with tempfile.TemporaryDirectory() as folder:
            _searched(study, folder, "--find-covariates")
            for outcome in outcomes(study, Path(folder)):
                yield study, *outcome
    if "warfarin" in studies:  # The search above has filled the cache of compiled code.
        with tempfile.TemporaryDirectory() as folder:
            seconds, megabytes = _searched("warfarin", folder)
        yardsticks = seconds / yardstick()
        measured = f"{seconds:.0f} s, {yardsticks:,.0f} yardsticks, {megabytes:.0f} MB"
        yield "warfarin", "Structures alone", measured, yardsticks <= _MOST_YARDSTICKS and megabytes < _MOST_MEGABYTES


if __name__ == "__main__":
    require_reference()
    rows = list(_rows(sys.argv[1:] or list(STUDIES)))
    cells = ([*words, "yes" if is_good else "NO"] for *words, is_good in rows)
    print_table(["Study", "Outcome", "Measured", "Good"], cells)
    sys.exit(0 if all(is_good for *_, is_good in rows) else 1)
