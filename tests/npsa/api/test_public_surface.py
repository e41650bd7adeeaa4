"""What has been released stays, and all that is public is documented."""

import doctest
import inspect
import json
import re
import runpy
from pathlib import Path

import pandas as pd
import pytest
from matplotlib import pyplot

import npsa
from npsa.api.docstrings import documented_parameters, sections

import surface
from helpers import ROOT

RELEASES = {path.stem: json.loads(path.read_text()) for path in Path(__file__).with_name("releases").glob("*.json")}
# docs/upgrading.md gives the reason. The keyword still takes every value that it took.
CHANGED_DEFAULTS = {name: {"sampling keyword_only 'support'"} for name in ("simulate", "pta")}
CHANGED_DEFAULTS["compare"] = {"folds keyword_only 0"}
CHANGED_DEFAULTS["structures"] = {"folds keyword_only 5"}
CHANGED_DEFAULTS["dose"] = {"doses keyword_only 1"}
# These keywords have a new name, which has the default.
for name in ("simulate", "pta"):
    CHANGED_DEFAULTS[name].add("subjects keyword_only 1000")
CHANGED_DEFAULTS["dosing_table"] = {"subjects keyword_only 2000"}
for name in ("read_data", "import_run"):
    CHANGED_DEFAULTS[name] = {"covariates keyword_only 'interpolate'"}
every_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)


def in_order(old, new):
    return [each for each in new if each in old] == old


@every_release
def test_released_names_keep_their_keywords_and_defaults(released):
    today = surface.python_names()
    for name, parameters in released["python"].items():
        # What had to be given may gain a default, since every call that worked still does.
        as_required = {" ".join([*each.split()[:2], "required"]) for each in today[name]}
        assert set(parameters) <= set(today[name]) | as_required | CHANGED_DEFAULTS.get(name, set()), name
        positional = [each.split()[:2] for each in parameters if "positional" in each]
        assert [each.split()[:2] for each in today[name][: len(positional)]] == positional, name
        assert not [each for each in set(today[name]) - set(parameters) if each.endswith("required")], name


@every_release
def test_released_commands_keep_their_arguments_and_flags(released):
    today = surface.flags()
    for command, (arguments, *flags) in released["flags"].items():
        assert re.sub(r"[][.]", "", today[command][0]) == re.sub(r"[][.]", "", arguments)  # Typer's own marks vary
        assert set(flags) <= {*today[command], *(f"{each} required" for each in today[command])}, command
        assert not [each for each in set(today[command]) - set(flags) if each.endswith("required")], command


@every_release
def test_released_tables_keep_their_columns(released):
    today = surface.columns()
    for table, columns in released["columns"].items():
        assert (
            in_order(columns, today[table])
            if table in ("result.json", "population.json", "settings") or table.endswith("figures")
            else today[table][: len(columns)] == columns
        ), table


def public(name):
    """The function or class, and a class's own methods."""
    value = getattr(npsa, name)
    members = inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else []
    return [*([] if name in surface.GIVEN_BY_FUNCTIONS else [value]), *(each for key, each in members if key[0] != "_")]


@pytest.mark.parametrize("name", npsa.__all__)
def test_every_parameter_is_documented_with_its_default(name):
    for function in public(name):
        documented = {
            each.strip("*"): kind
            for names, (kind, _) in documented_parameters(function).items()
            for each in names.split(", ")
        }
        parameters = {key: each for key, each in inspect.signature(function).parameters.items() if key != "self"}
        assert (bool(function.__doc__), sorted(documented)) == (True, sorted(parameters))
        for key, parameter in parameters.items():
            if isinstance(parameter.default, bool | int | float | str):
                assert documented[key].endswith(f"default {parameter.default!r}".replace("'", '"'))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", npsa.__all__)
def test_every_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = sections(getattr(npsa, name))["Examples"]
    test = doctest.DocTestParser().get_doctest(example, {"npsa": npsa, "pd": pd}, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(test)
    pyplot.close("all")
    assert (failed, attempted > 0) == (0, True)


def test_the_reference_pages_are_those_that_the_code_gives():
    for path, text in runpy.run_path(str(ROOT / "tools/reference.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run `make reference`"
