"""How npsa serves patients who change, and levels that are wrong, on simulated wards.

    python -m benchmarks.wards forecasts [SEEDS] [PATIENTS] [WARD ...]
    python -m benchmarks.wards findings [STUDIES] [WARD ...]
    python -m benchmarks.wards halving [PATIENTS] [WARD ...]
    python -m benchmarks.wards stops [PATIENTS] [WARD ...]
    python -m benchmarks.wards truth [PATIENTS] [WARD ...]

It needs no reference problem. benchmarks/ward_patients.py simulates the wards, and benchmarks/README.md explains the
tables.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

import npsa
from benchmarks.common import print_table
from benchmarks.ward_drugs import ORAL, SATURABLE, TWO_COMPARTMENTS
from benchmarks.ward_patients import Ward, WardPatients
from io_pmetrics.models.reader import parse_model
from npsa.results.smooth import Smooth, kept_smooth
from pkmodels.arrays import Floats
from pkmodels.variation import BIOAVAILABILITY, cv_of

_DRIFT = Ward(drift_sd=0.3)
_BOTH = Ward(drift_sd=0.25, blunder_share=0.04)

WARDS = {
    "steady": Ward(),
    "drift": _DRIFT,
    "blunders": Ward(blunder_share=0.06),
    "both": _BOTH,
    "visits": Ward(ORAL, has_visits=True, visit_clearance_sd=0.2, visit_bioavailability_sd=0.3),
    "two-groups": Ward(slow_share=0.35),
    "drift-troughs": replace(_DRIFT, trough_share=1),
    "two-compartment-steady": Ward(TWO_COMPARTMENTS),
    "two-compartment-drift": replace(_DRIFT, drug=TWO_COMPARTMENTS),
    "two-compartment-both": replace(_BOTH, drug=TWO_COMPARTMENTS),
    # An infusion is given whole, so only clearance varies between these visits.
    "two-compartment-visits": Ward(TWO_COMPARTMENTS, has_visits=True, visit_clearance_sd=0.2),
    "saturable-steady": Ward(SATURABLE),
    "saturable-drift": replace(_DRIFT, drug=SATURABLE),
    "saturable-both": replace(_BOTH, drug=SATURABLE),
}

_FINDINGS_WARDS = ["steady", "two-groups", "drift", "visits", "two-compartment-visits"]
_HALVING_WARDS = ["steady", "drift", "blunders", "both"]
_HALVING_TARGETS = ["trough = 15", "auc24 = 500"]


def fitted(ward: Ward, rng: np.random.Generator) -> npsa.Result:
    """The default fit of a new study of the ward."""
    return npsa.fit(ward.data(rng), parse_model(ward.text.encode(), "model.txt"), report=False)


def _coverage(low: Floats, high: Floats, true: Floats) -> float:
    return float(np.mean((low <= true) & (true <= high)))


def _log_error(forecasts: Floats, true: Floats) -> float:
    return float(np.sqrt(np.mean(np.log(forecasts / true) ** 2)))


def scores(run: npsa.Result, patients: WardPatients) -> dict[str, float]:
    """How often the 90% interval holds the true level, and the error over that of Bayes' rule under the truth."""
    table = npsa.forecast(run, patients.data, given="all", population="smooth").tables["forecast"]
    later = table[table["obs"].isna()]
    return {
        "covers": _coverage(later["p05"].to_numpy(), later["p95"].to_numpy(), patients.true),
        "error": _log_error(later["median"].to_numpy(), patients.true) / _log_error(patients.best, patients.true),
        "truth_covers": _coverage(patients.low, patients.high, patients.true),
    }


def forecasts(names: list[str], seeds: int = 3, patients: int = 500) -> None:
    forms = {"covers": ".2f", "error": ".3f", "truth_covers": ".2f"}

    def rows() -> Iterator[list[str]]:
        for name in names or WARDS:
            trials = []
            for seed in range(1, seeds + 1):
                rng = np.random.default_rng(seed)
                run = fitted(WARDS[name], rng)
                trials.append(scores(run, WARDS[name].new_patients(patients, rng)))
            yield [name, *(", ".join(f"{trial[key]:{form}}" for trial in trials) for key, form in forms.items())]

    print_table(["Ward", "90% interval covers", "Error", "The truth's interval covers"], rows())


def true_terms(ward: Ward) -> dict[tuple[str, str], float]:
    """The SD of each of the ward's terms of variation, by its parameter and its kind."""
    sds = {
        (ward.drug.elimination, "drift"): ward.drift_sd,
        (ward.drug.elimination, "visits"): ward.visit_clearance_sd,
        (BIOAVAILABILITY, "visits"): ward.visit_bioavailability_sd,
    }
    return {term: sd for term, sd in sds.items() if sd}


def _smooth_record(ward: Ward, seed: int) -> Smooth:
    run = fitted(ward, np.random.default_rng(seed))
    npsa.population(run)
    record = kept_smooth(run)
    assert record is not None
    return record


def findings(names: list[str], studies: int = 20) -> None:
    """Count the studies in which the smooth population reports what is true of the ward, and nothing else."""

    def rows() -> Iterator[list[str]]:
        for name in names or _FINDINGS_WARDS:
            ward = WARDS[name]
            truths = true_terms(ward)
            records = [_smooth_record(ward, seed) for seed in range(1, studies + 1)]
            tables = [record.variation.set_index(["parameter", "kind"]) for record in records]
            group_count = 2 if ward.slow_share else 1
            counts = {
                "No term is reported that is not there": sum(set(table.index) <= set(truths) for table in tables),
                f"{group_count} group(s) are listed": sum(len(record.groups) == group_count for record in records),
            }
            for term, sd in truths.items():
                found = [table.loc[term] for table in tables if term in table.index]
                label = f"{' '.join(term)}, SD {sd:g}"
                counts[f"{label}: within a quarter of it"] = sum(abs(row["sd"] / sd - 1) <= 0.25 for row in found)
                counts[f"{label}: its interval holds it"] = sum(row["low"] <= cv_of(sd) <= row["high"] for row in found)
            for outcome, count in counts.items():
                yield [name, outcome, f"{count} of {studies}"]

    print_table(["Ward", "Outcome", "Studies"], rows())


def _advised_amounts(advice: npsa.Analysis) -> Floats:
    """The next dose, and that of the maintenance regimen which follows it."""
    next_dose = advice.tables["doses"]["dose"].iloc[0]
    maintenance = advice.tables.get("maintenance", advice.tables["doses"])["dose"].iloc[-1]
    return np.array([next_dose, maintenance])


def next_dose_request(patient: pd.DataFrame, target: str) -> dict[str, Any]:
    """The options of `dose` for going on at the patient's own interval, from when the next dose is due."""
    doses = patient[patient["dose"].notna()]
    interval = doses["time"].iloc[-1] - doses["time"].iloc[-2]
    return {
        "targets": [target],
        "start": doses["time"].iloc[-1] + interval,
        "interval": interval,
        "duration": doses["dur"].iloc[-1],
    }


def response_to_halving(run: npsa.Result, patient: pd.DataFrame, target: str) -> str:
    """What the latest level does to the advice: it "stops", or it is "less", or the change is "missed".

    The advice is less if the next dose or the maintenance dose falls, and neither rises.
    """
    request = next_dose_request(patient, target)
    informed = npsa.dose(run, patient, **request)
    if informed.stops:
        return "stops"
    uninformed = npsa.dose(run, patient.iloc[:-1], **request)
    change = _advised_amounts(informed) - _advised_amounts(uninformed)
    if change.max() <= 0 and change.min() < 0:
        return "less"
    return "missed"


def halving(names: list[str], patients: int = 100) -> None:
    def rows() -> Iterator[list[str]]:
        for name in names or _HALVING_WARDS:
            rng = np.random.default_rng(1)
            run = fitted(WARDS[name], rng)
            halved = WARDS[name].halved_patients(patients, rng)
            for target in _HALVING_TARGETS:
                responses = np.array([response_to_halving(run, patient, target) for patient in halved])
                shares = [np.mean(responses == "stops"), np.mean(responses == "less"), np.mean(responses != "missed")]
                yield [name, target, *(f"{share:.2f}" for share in shares)]

    print_table(["Ward", "Target", "Stops", "Advises less", "Either"], rows())


def stops(names: list[str], patients: int = 200) -> None:
    """How often `dose` stops for a patient who has neither a blunder nor a sudden change."""

    def rows() -> Iterator[list[str]]:
        for name in names or _HALVING_WARDS:
            rng = np.random.default_rng(1)
            run = fitted(WARDS[name], rng)
            clean = replace(WARDS[name], blunder_share=0).data(rng, patients)
            are_stopped = [
                bool(npsa.dose(run, patient, **next_dose_request(patient, _HALVING_TARGETS[0])).stops)
                for _, patient in clean.groupby("id")
            ]
            yield [name, f"{np.mean(are_stopped):.3f}"]

    print_table(["Ward", "Stops"], rows())


def truth(names: list[str], patients: int = 500) -> None:
    """Check Bayes' rule itself. Its Monte Carlo noise adds to its error, and so flatters npsa."""

    def rows() -> Iterator[list[str]]:
        for name in names or WARDS:
            new = WARDS[name].new_patients(patients, np.random.default_rng(1))
            # The median of n normal draws has pi / 2n of their variance, and a small excess is halved by the root.
            # That overstates the noise at a new visit, whose own variation is drawn many times over.
            noise = np.mean(np.pi / (4 * new.effective_draws))
            yield [
                name,
                f"{_coverage(new.low, new.high, new.true):.3f}",
                f"{_log_error(new.best, new.true):.3f}",
                ", ".join(f"{size:.0f}" for size in np.percentile(new.effective_draws, [50, 5, 0])),
                f"{noise:.2%}",
            ]

    header = ["Ward", "90% interval covers", "RMS log error", "Effective draws: median, 5%, least", "Error from noise"]
    print_table(header, rows())


def main(arguments: list[str]) -> None:
    parts = {part.__name__: part for part in (forecasts, findings, halving, stops, truth)}
    numbers = [int(word) for word in arguments[1:] if word.isdigit()]
    names = [word for word in arguments[1:] if not word.isdigit()]
    if not arguments or arguments[0] not in parts or not set(names) <= set(WARDS):
        sys.exit(f"{__doc__}\nThe wards are {', '.join(WARDS)}.")
    parts[arguments[0]](names, *numbers)


if __name__ == "__main__":
    main(sys.argv[1:])
