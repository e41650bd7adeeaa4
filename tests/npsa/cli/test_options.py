"""The commands as a newcomer meets them, and messages in the command line's own spelling."""

import inspect
import pickle
import re
from typing import get_args

import pandas as pd
import pytest
from typer.main import get_command
from typer.testing import CliRunner

import npsa
from npsa.cli import application
from npsa.cli.options_in_messages import as_flag
from npsa.display.wording import options_spelled_by, worded

from helpers import ONE_COMPARTMENT, bolus_study, data, model

COMMANDS = get_command(application()).commands
NOT_COMPUTING = {"models", "convert", "check"}
QUICK = {"nca", "assay", "predict"}
RELEASED_SPELLINGS = {
    "simulate": {"--subjects", "--sampling"},
    "pta": {"--subjects", "--sampling", "--measure", "--success", "--below"},
    "dosing-table": {"--subjects"},
    "sampling-times": {"--windows"},
    "dose": {"--window", "--measure", "--max-trough", "--max-peak"},
    "fit": {"--covariates"},
    "import": {"--covariates"},
}


def listed_options(name):
    return {
        each.opts[0]: each for each in COMMANDS[name].params if each.param_type_name == "option" and not each.hidden
    }


def test_the_help_lists_every_command_under_its_task_with_a_whole_summary_on_one_line():
    text = CliRunner().invoke(application([]), ["--help"], terminal_width=100).output
    summaries = dict(re.findall(r"(?m)^  ([a-z][a-z-]*)  +(.*)$", text))
    assert summaries == {name: command.help for name, command in COMMANDS.items()}
    assert all(summary.endswith(".") for summary in summaries.values())
    order = list(summaries)
    assert sorted(["check", "fit", "validate", "pta", "dose"], key=order.index) == [
        "check",
        "fit",
        "validate",
        "pta",
        "dose",
    ]
    assert "Dose a patient:\n  forecast" in text


@pytest.mark.parametrize("name", sorted(COMMANDS.keys() - NOT_COMPUTING))
def test_every_command_that_computes_has_the_common_options(name):
    expected = {"--out", "--seed", "--threads"}
    if name not in QUICK:
        expected.add("--max-time")
    assert expected <= listed_options(name).keys()


def test_a_listed_flag_takes_one_kind_of_value_in_every_command():
    kinds = {}
    for command in application().registered_commands:
        annotations = command.callback.__annotations__
        for flag, option in listed_options(command.name).items():
            kind = str(get_args(annotations[option.name])[0]).removesuffix(" | None")
            kinds.setdefault(flag, set()).add(kind.removeprefix("<class '").removesuffix("'>"))
    # A dose's start may be a date, and a comparison may have several points files.
    assert {flag for flag, own in kinds.items() if len(own) > 1} == {"--start", "--points"}
    assert not {"--covariates", "--window", "--windows", "--sampling"} & kinds.keys()


@pytest.mark.parametrize("name", RELEASED_SPELLINGS)
def test_released_spellings_are_taken_but_not_listed(name):
    taken = {each.opts[0] for each in COMMANDS[name].params}
    assert RELEASED_SPELLINGS[name] <= taken - listed_options(name).keys()


@pytest.mark.parametrize(
    ("in_python", "typed"),
    [
        ("Set `max_dose`.", "Set --max-dose."),
        ("Give `force=True` or `folds=0`.", "Give --force or --folds 0."),
        ("`solver='cvode'`", "--solver cvode"),
        ('`start="2026-03-05 08:00"`', '--start "2026-03-05 08:00"'),
        ("`ranges={'ke': (LOW, HIGH)}`", "--range ke=LOW:HIGH"),
        ("`assay=[C0, C1, C2, C3]`", "--assay C0,C1,C2,C3"),
        ("`targets=['trough > 5', 'peak < 40']`", '--target "trough > 5" --target "peak < 40"'),
        ("`labels={1: 'Drug (mg/L)', 'time': 'h'}`", '--label "1=Drug (mg/L)" --label time=h'),
        ("`max_cycles` and `lambda_`", "--max-cycles and --lambda"),
        ("the file b`out`.csv, or `out`.csv", "the file b`out`.csv, or `out`.csv"),
        ("`npsa check` and the subject `abc`", "`npsa check` and the subject `abc`"),
    ],
)
def test_an_option_is_spelled_as_it_is_typed(in_python, typed):
    assert worded(in_python) == in_python
    with options_spelled_by(as_flag):
        assert worded(in_python) == typed


def test_an_error_has_its_file_row_and_subject_as_data_and_keeps_them_between_processes():
    with pytest.raises(npsa.InputError) as raised:
        data("id,time,dose,out / b,0,100,. / b,1,.,4 / b,2,.,high / c,0,-5,.")
    for error in (raised.value, pickle.loads(pickle.dumps(raised.value))):
        assert (error.file, error.row, error.subject, error.options) == ("data.csv", 4, "b", ())


def test_the_errors_of_a_check_and_the_warnings_of_an_analysis_have_their_facts():
    [error] = npsa.check(pd.DataFrame({"id": 1, "time": [2, 1], "dose": [100, None], "out": [None, 4]})).errors
    assert (error.file, error.row, error.subject) == ("DataFrame", 3, "1")

    run = npsa.fit(bolus_study(10), model(ONE_COMPARTMENT))
    patient = data("id,time,dose,out / P,0,100,. / P,1,.,4 / P,2,.,35")
    advice = npsa.dose(run, patient, targets=["trough = 2"], start=8, interval=8)
    assert ("data.csv", 4, "P") in [(stop.file, stop.row, stop.subject) for stop in advice.stops]


def test_the_reading_of_covariates_has_one_meaning_under_both_names():
    study = bolus_study(2)
    for keyword in ("interpolation", "covariates"):
        assert npsa.read_data(study, **{keyword: "step-at-doses"}).conventions.staircase
    with pytest.raises(npsa.InputError, match="`interpolation` is given twice"):
        npsa.read_data(study, interpolation="step-at-doses", covariates="interpolate")
    assert "interpolation" in inspect.signature(npsa.import_run).parameters
