"""The public surface as plain data. Run this file to print that of a new release, for tests/npsa/api/releases/."""

import dataclasses
import inspect
import json
import re
import tempfile
import warnings
from pathlib import Path

import pandas as pd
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

    def help_of(*command):
        return CliRunner().invoke(application(), [*command, "--help"], terminal_width=1000).output

    found = {}
    for command in re.findall(r"(?m)^  ([a-z]+)  ", help_of().partition("Commands:")[2]):
        text = help_of(command)
        options = re.findall(r"(?m)^  (--[a-z0-9-]+)( \S)?(.*(?:\n   +.*)*)", text)
        found[command] = [
            re.sub(r"[{}]", "", text.splitlines()[0].partition("[OPTIONS]")[2]).strip(),
            *(
                f"{flag}{' VALUE' if value else ''}{' required' if '[required]' in rest else ''}"
                for flag, value, rest in options
            ),
        ]
    return found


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
        for name, analysis in analyses.items():
            tables |= {name: analysis.tables, f"{name} figures": analysis.figures}
            tables |= {f"{name}: {key}": table for key, table in analysis.tables.items()}
        tables["figures"] = run.figures
    return {name: list(table) for name, table in tables.items()}


if __name__ == "__main__":
    print(json.dumps({"python": python_names(), "flags": flags(), "columns": columns()}, indent=1))
