"""The public surface as plain data. Run this file to print that of a new release, for tests/npsa/api/releases/."""

import dataclasses
import functools
import inspect
import json
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from typer.main import get_command
from typer.testing import CliRunner

import npsa
from npsa.cli import application

GIVEN_BY_FUNCTIONS = ("Result", "Analysis", "Check", "Comparison", "InputError")


def parameters(function):
    """Each one's name, how it may be passed, and its default."""
    found = inspect.signature(function).parameters.values()
    return [f"{p.name} {p.kind.name.lower()} {'required' if p.default is p.empty else repr(p.default)}" for p in found]


def python_names():
    found = {}
    for name in npsa.__all__:
        value = getattr(npsa, name)
        found[name] = [] if name in GIVEN_BY_FUNCTIONS else parameters(value)
        if inspect.isclass(value) and name != "InputError":
            fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
            for member in sorted(each for each in {*dir(value), *fields} if not each.startswith("_")):
                method = getattr(value, member, None)
                found[f"{name}.{member}"] = parameters(method) if inspect.isfunction(method) else []
    return found


def flags():
    """By command: its arguments, and then its flags, each with whether it takes a value and must be given."""

    found = {}
    for name, command in get_command(application()).commands.items():
        usage = CliRunner().invoke(application([name]), [name, "--help"], terminal_width=1000).output.splitlines()[0]
        found[name] = [re.sub(r"[{}]", "", usage.partition("[OPTIONS]")[2]).strip()]
        for option in command.params:  # These include the released spellings that the help does not list.
            if option.param_type_name == "option":
                value = "" if option.is_flag else " VALUE"
                found[name].append(f"{option.opts[0]}{value}{' required' if option.required else ''}")
        found[name].append("--help")
    return found


@functools.cache
def columns():
    """Of every table that a function gives or a command writes, and the keys of result.json."""
    levels = [None, 4.1, 2.2, None, 5.3, 1.4, None, 3.6, 2.4]
    rows = pd.DataFrame({"id": sorted("abc" * 3), "time": [0, 1, 4] * 3, "dose": [100, None, None] * 3, "out": levels})
    rows, patient = rows.assign(wt=70), rows[:3]
    model = npsa.read_model(
        "one_comp_iv", ranges={"ke": (0.01, 1), "v": (1, 100)}, assay=(0.1, 0.1, 0, 0), fix_error=True
    )
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        run = npsa.fit(rows, model, out=folder, report=False, threads=1)
        npsa.convert(rows, Path(folder, "converted.csv"))
        tables = {path.name: pd.read_csv(path) for path in sorted(Path(folder).glob("*.csv"))}
        tables["result.json"] = json.loads(Path(folder, "result.json").read_text())
        tables |= {"settings": run.settings, "parameters": run.parameters, "agreement": run.agreement}
        tables["predict"], tables["exposure"] = npsa.predict(rows, model, run.theta), npsa.exposure(run)
        tables["compare"] = npsa.compare(run, folds=2, threads=1).table
        analyses = {
            "validate": npsa.validate(run, simulations=50, folds=2, bootstrap=2, threads=1),
            "simulate": npsa.simulate(run, patient, subjects=2),
            "pta": npsa.pta(run, patient, measure="auc", mics=[1], success=1),
            "dose": npsa.dose(run, patient, target=2, start=8, interval=8),
        }
        analyses |= analyses_since_0_2(run, rows, patient, model)
        tables["population.json"] = json.loads(Path(folder, "population.json").read_text())
        tables["checks.json"] = json.loads(Path(folder, "checks.json").read_text())
        by_clearance = npsa.read_model(
            "one_comp_iv_cl", ranges={"cl": (0.1, 20), "v": (1, 100)}, assay=(0.1, 0.1, 0, 0)
        )
        other = npsa.fit(rows, by_clearance, threads=1)
        tables["compare models"] = npsa.compare(run, other, folds=2, population="support", threads=1).table
        for name, analysis in analyses.items():
            tables |= {name: analysis.tables, f"{name} figures": analysis.figures}
            tables[f"{name} files"] = analysis.files
            tables |= {f"{name}: {key}": table for key, table in analysis.tables.items()}
        tables["figures"] = run.figures
    return {name: list(table) for name, table in tables.items()}


def analyses_since_0_2(run, rows, patient, model):
    """The commands that 0.1 lacked, and the options that give the others further tables or columns."""
    weighed = study_with_weights()
    with_weights = npsa.fit(weighed, model, threads=1)
    regimens = ["100 q8h", "200 q8h"]
    mics = pd.DataFrame({"mic": [0.5, 1, 2], "count": [20, 50, 30]})
    pairs = pd.DataFrame({"concentration": [0, 5, 10, 20], "sd": [0.1, 0.35, 0.6, 1.1]})
    small = {"subjects": 50, "threads": 1}
    return {
        "assay": npsa.assay(pairs),
        "nca": npsa.nca(weighed, bolus="iv"),
        "explore": npsa.explore(weighed, model, bolus="iv"),
        "population": npsa.population(run, draws=5, threads=1),
        "covariates": npsa.covariates(with_weights, threads=1),
        "tables": npsa.tables(run, threads=1),
        "forecast": npsa.forecast(run, rows, threads=1),
        "validate strata": npsa.validate(with_weights, simulations=50, folds=0, stratify="wt", threads=1),
        "simulate regimens": npsa.simulate(run, regimens=regimens, **small),
        "pta targets": npsa.pta(run, regimens=regimens, targets=["auc/mic >= 20"], mic_distribution=mics, **small),
        "dosing_table": npsa.dosing_table(run, targets=["auc >= 20"], toxic=["trough > 3"], regimens=regimens, **small),
        "sampling_times": npsa.sampling_times(run, "100 q8h", samples=1, step=4, threads=1),
        "dose window": npsa.dose(
            run, patient, window=(1, 3), start=8, intervals=[8, 12], sizes=[100, 200], doses=3, max_peak=20
        ),
    }


def study_with_weights():
    """Twelve subjects with four levels each, whose volume follows their weight."""
    rng = np.random.default_rng(0)
    rows = []
    for subject in range(12):
        weight = 45 + 5 * subject
        volume = 0.3 * weight * rng.lognormal(0, 0.05)
        ke = rng.lognormal(np.log(0.2), 0.2)
        rows.append((subject, 0, 100, None, weight))
        for time in (1, 2, 4, 8):
            level = 100 / volume * np.exp(-ke * time) * rng.lognormal(0, 0.05)
            rows.append((subject, time, None, level, weight))
    return pd.DataFrame(rows, columns=["id", "time", "dose", "out", "wt"])


if __name__ == "__main__":
    print(json.dumps({"python": python_names(), "flags": flags(), "columns": columns()}, indent=1))
