"""A fixed effect's own range in a model file."""

import pytest

from npsa import InputError
from pkmodels.model import FixedEffect

from helpers import model


def with_effect(line):
    return model(f"#Pri / Ke, 0.01, 1 / {line} / #Out / Y(1) = X(1)*EXP(B)")


@pytest.mark.parametrize("line", ["B, 0.75 (-1.5 to 2e+1)", "B; 0,75 ( -1,5 TO 20 )", "B 0.75(-1.5 to 20)"])
def test_the_range_in_brackets_replaces_the_usual_one(line):
    assert with_effect(line).fixed_effects == (FixedEffect("b", -1.5, 20, 0.75),)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("B, 3 (0 to 2)", "outside its range"),
        ("B, 1 (2 to 0)", "lower bound below"),
        ("B, 0, 1 (0 to 2)", "only a fixed effect"),
        ("B, 1 (0 to many)", "many"),
        ("B, 0, 0,5", "should be 'name, low, high'"),
    ],
)
def test_a_faulty_range_is_refused_with_its_line(line, words):
    with pytest.raises(InputError, match=words) as caught:
        with_effect(line)
    assert caught.value.row == 3
