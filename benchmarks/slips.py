"""Whether a slip in the file or the flags can move the advice unnoticed, and how often clean input is warned of.

    python -m benchmarks.slips [PATIENTS] [SEED]

The drug is invented, and is dosed like vancomycin. Its population comes either from a fit to a simulated study, or from
a file that gives the true distribution and no ranges, which leaves the guards least to go on. Patients are dosed by a
crude rule, so their present doses are often far from the right ones.
"""

import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import npsa

MODEL = """#Pri
CL, 0.5, 20
V, 10, 200
#Cov
wt
crcl
#Sec
Vc = V*wt/70
Ke = CL*(crcl/100)**0.8/Vc
#Out
Y(1) = X(1)/Vc
#Err
G=1!
0.5, 0.12, 0, 0
"""
# The medians of CL and V, and their between-subject variability as coefficients of variation.
MEDIANS = np.array([4.5, 55.0])
CVS = np.array([0.3, 0.25])
# The hours that each infusion lasts.
DURATION = 1.5
# Each aim is spelt in separate keywords, so that a slip can change or forget one part of it.
AIMS: dict[str, dict[str, Any]] = {
    "window": {"measure": "auc24", "window": (400, 600), "intervals": [12, 24, 8], "sizes": range(250, 3001, 250)},
    "auc": {"measure": "auc24", "target": 500, "interval": 12, "same_dose": True},
    "trough": {"target": 14, "interval": 12},
    "peak": {"target": 32, "after": 2.5, "interval": 24},
    "horizon": {"target": 14, "interval": 12, "doses": 4},
}
# A slip has moved the advice if it changes a dose by this factor.
MOVED = 3.0


@dataclass(frozen=True)
class Request:
    """A patient's file, and the flags."""

    rows: pd.DataFrame
    flags: dict[str, Any]


@dataclass(frozen=True)
class Slip:
    """One mistake that a user might make.

    `make` gives a request with the mistake in it, or None if it has no place there. The mistake counts as noticed if
    a new warning matches the regular expression `cause`. Numbers in the warning are replaced by # before that.
    """

    name: str
    cause: str
    make: Callable[[Request, np.random.Generator], Request | None]


@dataclass
class Tally:
    """What came of advising some `patients`, first cleanly and then with some `slips`.

    `warned` and `stopped` have the first such message of each clean request that drew one. Of the slips, some were
    `refused` as bad input and some `moved` the advice. `unnoticed` describes each that moved it, and drew no warning
    that names its cause.
    """

    patients: int = 0
    warned: list[str] = field(default_factory=list)
    stopped: list[str] = field(default_factory=list)
    slips: int = 0
    refused: int = 0
    moved: int = 0
    unnoticed: list[str] = field(default_factory=list)


def simulated_patient(rng: np.random.Generator, name: str, rich: bool = False) -> pd.DataFrame:
    """A patient's file: three to eight infusions at roughly even times, and one to three levels, or five if `rich`."""
    wt = round(float(np.clip(rng.lognormal(np.log(76), 0.2), 42, 140)), 1)
    crcl = round(rng.uniform(30, 140))
    log_sds = np.sqrt(np.log1p(CVS**2))
    cl, v = MEDIANS * np.exp(log_sds * rng.standard_normal(2))
    volume = v * wt / 70
    ke = cl * (crcl / 100) ** 0.8 / volume

    amount = 250 * round(14 * wt / 250)
    interval = 12 if crcl >= 50 else 24
    count = int(rng.integers(3, 9))
    times = (interval * np.arange(count) + rng.uniform(0, 0.5, count)).round(2)
    times[0] = 0
    # These are the last trough and peak, the troughs before the last and the second dose, and the first peak.
    possible_samples = [times[-1] + interval - 1, times[-1] + 3, times[-1] - 0.6, times[1] - 0.6, 2.5]
    sample_count = len(possible_samples) if rich else rng.integers(1, 4)
    samples = np.unique(np.round(possible_samples[:sample_count], 2))

    rows = [{"time": time, "dose": amount, "dur": DURATION} for time in times]
    for sample in samples:
        since_the_end = sample - times[times < sample] - DURATION
        peak_of_one_dose = amount / DURATION / (ke * volume) * -np.expm1(-ke * DURATION)
        true_level = peak_of_one_dose * np.exp(-ke * since_the_end).sum()
        residual_error = (0.5 + 0.12 * true_level) * rng.standard_normal()
        rows.append({"time": sample, "out": round(max(true_level + residual_error, 0.1), 1)})
    table = pd.DataFrame(rows).sort_values("time", ignore_index=True).assign(wt=wt, crcl=crcl)
    table.insert(0, "id", name)
    return table.astype({"dose": float, "crcl": float})


def populations(folder: Path, seed: int) -> dict[str, dict[str, Any]]:
    """For each kind of population, the arguments of `npsa.dose` that give it."""
    model = folder / "model.txt"
    model.write_text(MODEL)
    rng = np.random.default_rng([seed, 0])
    study = pd.concat([simulated_patient(rng, f"s{number}", rich=True) for number in range(80)])
    published = pd.DataFrame({"parameter": ["cl", "v"], "median": MEDIANS, "cv": CVS})
    # Each serves thousands of requests, so it is read only once.
    fitted = npsa.read_population(npsa.fit(study, model, threads=1))
    return {"run": {"run": fitted}, "literature": {"run": npsa.read_population(published, model)}}


def clean_request(rng: np.random.Generator, aim: str) -> Request:
    """A new patient with one of the AIMS, whose future doses begin soon after the last row."""
    rows = simulated_patient(rng, "p")
    start = float(np.ceil(rows["time"].max() + 0.5))
    return Request(rows, {**AIMS[aim], "start": start, "duration": DURATION})


def _cells(column: str, factor: float, which: str) -> Slip:
    """The slip that multiplies cells of a column by the factor: "all" of them, the "last", or "any" one."""

    def make(request: Request, rng: np.random.Generator) -> Request:
        rows = request.rows.copy()
        filled = rows.index[rows[column].notna()]
        cells = {"all": filled, "last": filled[-1:], "any": [rng.choice(filled)]}
        rows.loc[cells[which], column] *= factor
        return replace(request, rows=rows)

    cause = column.upper() if column in ("out", "dose", "dur", "time") else f"{column.upper()}|covariate"
    return Slip(f"{which} {column} x {factor:g}", rf"\b({cause})\b", make)


def _doubled(column: str) -> Slip:
    """The slip that pastes a row twice, which is one of those with a value in this column."""

    def make(request: Request, rng: np.random.Generator) -> Request:
        rows = request.rows
        again = rng.choice(rows.index[rows[column].notna()])
        return replace(request, rows=rows.loc[sorted([*rows.index, again])])

    return Slip(f"{column} row twice", "twice|same as", make)


def _flag(name: str, factor: float | None, cause: str) -> Slip:
    """The slip that multiplies a flag's value by the factor, or with None forgets the flag."""

    def make(request: Request, _: np.random.Generator) -> Request | None:
        if name not in request.flags:
            return None
        flags = dict(request.flags)
        value = flags.pop(name)
        if factor is not None:
            flags[name] = np.multiply(value, factor).tolist()
        return replace(request, flags=flags)

    return Slip(f"no {name}" if factor is None else f"{name} x {factor:g}", cause, make)


_NAMES_THE_AIM = r"\btarget\b|window|aim"
SLIPS = [
    *(_cells(column, factor, which) for column in ("out", "dose") for factor in (10, 0.1) for which in ("any", "all")),
    *(_cells(column, factor, which) for column in ("wt", "crcl") for factor in (10, 0.1) for which in ("last", "all")),
    _cells("out", 1000, "all"),
    _cells("dose", 0.001, "all"),
    _cells("wt", 2.2046, "all"),
    _cells("wt", 1000, "all"),
    _cells("crcl", 1 / 60, "all"),
    _cells("dur", 60, "all"),
    _cells("time", 1 / 24, "all"),
    _doubled("out"),
    _doubled("dose"),
    *(_flag(name, factor, _NAMES_THE_AIM) for name in ("target", "window") for factor in (10, 0.1, 1000)),
    *(_flag("interval", factor, "interval") for factor in (10, 0.1)),
    _flag("sizes", 0.001, "sizes"),
    _flag("start", 10, "`start`"),
    _flag("after", 10, "level at"),
    _flag("after", None, "level at"),
    _flag("measure", None, "auc#|which measure"),
    _flag("duration", None, "`duration`"),
    _flag("same_dose", None, "`same_dose"),
]


def _advise(population: dict[str, Any], request: Request) -> npsa.Analysis:
    return npsa.dose(patient=request.rows, threads=1, **population, **request.flags)


def _daily_dose(advice: npsa.Analysis) -> float:
    """The daily dose that the patient ends up on: that of the maintenance regimen, or else of the chosen option."""
    chosen_option = advice.tables["options"].query("chosen")
    chosen = advice.tables.get("maintenance", chosen_option).iloc[0]
    return float(chosen["dose"] * 24 / chosen["interval"])


def _has_moved(clean: npsa.Analysis, slipped: npsa.Analysis, interval_slipped: bool) -> bool:
    """Whether the daily dose has moved, or the first dose has grown by as much. With another interval, or shrunk."""
    daily_dose = _daily_dose(clean)
    has_daily_dose_moved = not daily_dose / MOVED <= _daily_dose(slipped) <= daily_dose * MOVED

    first_dose = clean.table["dose"][0]
    new_first_dose = slipped.table["dose"][0]
    # A top-up of next to nothing is easily tripled, so the first dose is set against half a day's at least.
    has_grown = new_first_dose > MOVED * max(first_dose, daily_dose / 2)
    has_shrunk = interval_slipped and first_dose > MOVED * new_first_dose
    return bool(has_daily_dose_moved or has_grown or has_shrunk)


def _without_numbers(messages: list[str]) -> list[str]:
    """The messages with # for each number, so that those of one kind are equal."""
    return [re.sub(r"[0-9][0-9.,e+-]*", "#", message) for message in messages]


def _is_noticed(slip: Slip, clean: npsa.Analysis, slipped: npsa.Analysis) -> bool:
    """Whether a warning that the clean request did not draw names the slip's cause."""
    usual = set(_without_numbers(clean.warnings))
    new_warnings = [message for message in _without_numbers(slipped.warnings) if message not in usual]
    return any(re.search(slip.cause, message) for message in new_warnings)


def tally(population: dict[str, Any], patients: int, slips_each: int, seed: int) -> Tally:
    """Advise each patient once cleanly, and once with each of `slips_each` slips. The slips take turns."""
    counts = Tally(patients)
    rng = np.random.default_rng([seed, 1])
    turn = 0
    for number in range(patients):
        aim = list(AIMS)[number % len(AIMS)]
        request = clean_request(rng, aim)
        clean = _advise(population, request)
        if clean.warnings:
            counts.warned.append(clean.warnings[0])
        if clean.stops:
            counts.stopped.append(clean.stops[0])

        last_slip = counts.slips + slips_each
        while counts.slips < last_slip:
            slip = SLIPS[turn % len(SLIPS)]
            turn += 1
            slipped_request = slip.make(request, np.random.default_rng([seed, 2, turn]))
            if slipped_request is None:
                continue
            counts.slips += 1
            try:
                slipped = _advise(population, slipped_request)
            except npsa.InputError:
                counts.refused += 1
                continue
            if not _has_moved(clean, slipped, interval_slipped=slip.name.startswith("interval")):
                continue
            counts.moved += 1
            if not _is_noticed(slip, clean, slipped):
                doses = f"{_daily_dose(clean):.0f} to {_daily_dose(slipped):.0f} a day"
                counts.unnoticed.append(f"patient {number} ({aim}), {slip.name}: {doses}; said {slipped.warnings}")
    return counts


def main(patients: int = 200, seed: int = 1) -> None:
    """Print the tally for each kind of population."""
    with tempfile.TemporaryDirectory() as folder:
        for name, population in populations(Path(folder), seed).items():
            counts = tally(population, patients, slips_each=4, seed=seed)
            print(f"{name}: of {counts.patients} clean patients, {len(counts.warned)} drew a warning,", end=" ")
            print(f"and {len(counts.stopped)} a stop.")
            for message, count in Counter(_without_numbers(counts.warned)).most_common():
                print(f"  {count}: {message[:150]}")
            print(f"Of {counts.slips} slips, {counts.refused} were refused", end=" ")
            print(f"and {counts.moved} moved the advice.", end=" ")
            print(f"{len(counts.unnoticed)} of those went unnoticed.", *counts.unnoticed, sep="\n  ", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
