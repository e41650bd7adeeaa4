"""The lines of #Err that Pmetrics does not have."""

from dataclasses import replace

import pytest

import npsa
from io_pmetrics.models.reader import parse_model
from io_pmetrics.models.writer import model_text
from pkmodels.error_model import ErrorScale

from helpers import ONE_COMPARTMENT, model

ASSAY = "0, 1, 0, 0"
TWO_OUTPUTS = f"{ONE_COMPARTMENT} / Y(2) = X(1)"


def error_of(lines, structure=ONE_COMPARTMENT):
    return model(f"{structure} / #Err / {lines}").error


@pytest.mark.parametrize(
    "line", ["G=0.1, L=0.5!", "G=0,1; L=0,5!", "G=0,1,L=0,5 !", "gamma = 0.1\tlambda = 5e-1!", "L=0.5! G=0.1"]
)
def test_a_gamma_and_a_lambda_share_a_line(line):
    error = error_of(f"{line} / {ASSAY}")
    assert error.named_scales == {"gamma": ErrorScale("gamma", 0.1, False), "lambda": ErrorScale("lambda", 0.5, True)}
    assert error.unknowns == {"gamma": 0.1}


def test_each_output_may_have_one_or_both():
    error = error_of(f"L=2 / {ASSAY} / G=0.1, L=0.5 / {ASSAY}", TWO_OUTPUTS)
    assert error.unknowns == {"lambda_1": 2, "gamma_2": 0.1, "lambda_2": 0.5}
    assert error.with_unknowns({"lambda_2": 3}).lambda_beside(1).value == 3
    assert error.lambda_beside(0) is None


@pytest.mark.parametrize(
    ("line", "share", "sd"),
    [
        ("BLUNDERS=0.03", 0.03, 1.2),
        ("blunders = 0,03", 0.03, 1.2),
        ("BLUNDERS=0.03,2", 0.03, 2),
        ("BLUNDERS=0,03; 0,8", 0.03, 0.8),
        ("BLUNDERS=0,03, 0,8", 0.03, 0.8),
    ],
)
def test_blunders_are_read_with_either_decimal_mark(line, share, sd):
    error = error_of(f"G=1 / {ASSAY} / {line}")
    assert (error.blunder_share, error.blunder_sd, error.sd_from) == (share, sd, "prediction")


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("G=1 / L=0.5", "on one line"),
        ("G=1, G=2", "one gamma and one lambda"),
        ("G=1 / DF=4", "FAMILY=student"),
        ("G=1 / FAMILY=student / DF=4,5", "whole number"),
        ("G=1 / FAMILY=student / DF=1", "from 2 to 30"),
        ("G=1 / BLUNDERS=3", "3% as 0.03"),
        ("G=1 / BLUNDERS=3%", "must have a share"),
        ("G=1 / BLUNDERS=0.03, 0", "SD of blunders"),
        ("G=1 / BLUNDERS=0.03 / BLUNDERS=0.03", "twice"),
        ("G=1 / SD_FROM=observation / FAMILY=lognormal", "only for normal error"),
    ],
)
def test_a_faulty_line_is_refused_at_its_row(lines, words):
    with pytest.raises(npsa.InputError, match=words) as raised:
        error_of(f"{lines} / {ASSAY}")
    assert raised.value.row >= 7


@pytest.mark.parametrize(
    "lines",
    [
        f"G=0.1, L=0.5! / {ASSAY} / {ASSAY} / FAMILY=student, DF=7 / BLUNDERS=0.02, 0.9",
        f"G=1! / {ASSAY} / G=0.1, L=0.5 / {ASSAY} / FAMILY=normal, lognormal",
    ],
)
def test_a_written_model_reads_back(lines):
    read = model(f"{TWO_OUTPUTS} / #Err / {lines}")
    assert parse_model(model_text(replace(read, text=None)).encode(), "again.txt").error == read.error


def test_python_states_what_a_file_does():
    builder = npsa.ModelBuilder()
    builder.output(
        builder.compartment("central") / builder.parameter("v", 1, 100),
        assay=(0, 1, 0, 0),
        gamma=0.1,
        lambda_=0.5,
        family="student",
    )
    built = builder.build(degrees_of_freedom=5, blunders=0.02)
    assert built.error == error_of(f"G=0.1, L=0.5 / {ASSAY} / FAMILY=student / DF=5 / BLUNDERS=0.02")

    ranges = {"ke": (0.01, 1), "v": (1, 100)}
    from_the_library = npsa.read_model("one_comp_iv", ranges=ranges, assay=(0, 1, 0, 0), gamma=0.1, lambda_=0.5)
    assert from_the_library.error == error_of(f"G=0.1, L=0.5 / {ASSAY}")
