"""The block #Within, which states variation within a subject."""

from dataclasses import replace

import pytest
from scipy.stats import lognorm

import npsa
from io_pmetrics.models.editing import statements_with, with_lines, words_of
from io_pmetrics.models.reader import parse_model
from io_pmetrics.models.writer import model_text
from pkmodels.variation import LEFT_TO_THE_DATA, NO_VARIATION, Term, Variation

from helpers import ERR, model

CLEARANCE = f"#Pri / CL, 0.1, 50 / V, 2, 200 / shift, -1, 1 / #Sec / Ke = CL/V / #Out / Y(1) = X(1)/V + shift / {ERR}"
FIRST_LINE = 13


def with_block(lines, structure=CLEARANCE):
    return model(f"{structure} / #Within / {lines}")


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("C nothing", LEFT_TO_THE_DATA),
        ("auto", LEFT_TO_THE_DATA),
        ("None", NO_VARIATION),
        ("visits OCC", Variation((), "occ", left_to_choose=True)),
        ("CL drift", Variation((Term("cl", "drift"),))),
        ("cl, DRIFT, memory, 48 ! two days", Variation((Term("cl", "drift", memory=48),))),
        ("F visits; V visits / auto", Variation((Term("bioavailability", "visits"), Term("v", "visits")), None, True)),
        ("CL visits / CL drift / visits Day", Variation((Term("cl", "visits"), Term("cl", "drift")), "day")),
    ],
)
def test_statements_are_read_and_written_back(lines, expected):
    read = with_block(lines)
    assert read.variation == expected
    assert parse_model(model_text(replace(read, text=None)).encode(), "again.txt").variation == expected


def test_a_size_is_the_cv_of_a_log_normal_multiplier():
    read = with_block("CL drift 62.5 % memory 144")
    [term] = read.variation.terms
    multiplier = lognorm(term.sd)
    assert multiplier.std() / multiplier.mean() == pytest.approx(0.625)
    assert model_text(replace(read, text=None)).endswith("#Within\ncl drift 62.5% memory 144\n")


def test_a_parameter_called_f_or_c_is_itself():
    structure = "#Pri / Ke, 0.01, 1 / F, 0, 1 / C, 1, 9 / #F / FA(1) = F / #Out / Y(1) = X(1)/C / " + ERR
    read = with_block("F visits / c drift", structure)
    assert read.variation.quantities == ("f", "c")
    assert parse_model(model_text(replace(read, text=None)).encode(), "again.txt").variation == read.variation
    assert "is a comment" in with_block("C drift 30%", structure).notes[0]


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("CL drift 30", "could be a percentage"),
        ("CL drift 0.3", "could be a percentage"),
        ("CL drift 0.3%", "from 1% to 200%"),
        ("CL drift 3000%", "from 1% to 200%"),
        ("CL drift 12,5%", "comma within a number"),
        ("CL drift nan%", "is not a CV"),
        ("CL drift 30% 144", "'144' after its CV"),
        ("CL drift memory 6 days", "the data's unit of time"),
        ("CL drift memory 0", "a time above 0"),
        ("CL visits 30% memory 144", "only drift has"),
        ("V visits 10%", "given twice"),
        ("Ke drift", "'ke' cannot vary"),
        ("shift drift", "'shift' cannot vary"),
        ("CL dirft", "Did you mean 'drift'"),
        ("visits 25%", "should be like"),
        ("visits A; visits B", "a second column"),
        ("none", "must stand alone"),
    ],
)
def test_a_bad_line_is_refused_with_its_place(line, problem):
    with pytest.raises(npsa.InputError, match=problem) as caught:
        with_block(f"V visits / {line}")
    assert (caught.value.file, caught.value.row) == ("model.txt", FIRST_LINE + 1)
    assert str(caught.value).count("model.txt") == 1


def test_the_block_survives_editing_and_holds_no_names_of_the_formulae():
    read = with_block("CL drift / visits OCC")
    edited = with_lines(read.text, last={"cov": ["occ"]}, first={"sec": ["V = V*occ"]})
    assert parse_model(edited.encode(), "edited.txt").variation == read.variation
    assert not {"occ", "drift"} & words_of(read.text)
    assert statements_with(edited, ["occ"]) == ["V = V*occ"]
