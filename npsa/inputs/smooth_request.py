"""What the user asks of a run's smooth population: its variation within subjects, and its residual error.

The model's file says what to begin with. The options `variation`, `visits` and `residual_error` each replace a part.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from io_pmetrics.models.blocks import Line
from io_pmetrics.models.within_block import read_variation, variation_statements
from pkmodels.errors import InputError, listing, shortened, suggestion
from pkmodels.messages import option_text
from pkmodels.model import Model
from pkmodels.variation import NO_VARIATION, Variation

SMOOTH_OPTIONS = ("variation", "visits", "residual_error")
ERROR_SHAPES = ("combined", "lognormal", "student", "blunders")
"""The residual errors that the user can name. Their sizes are estimated."""
LEAST_SUBJECTS = 10
"""With fewer, nothing is left to the data, and the model is taken as it is stated."""

_RESIDUAL_ERRORS = ("auto", "model", *ERROR_SHAPES)
_AT_RESETS = "resets"


@dataclass(frozen=True)
class SmoothRequest:
    """What a smooth population is to have, and what is left to the data.

    `residual_error` is "auto" if the data may choose it, "model" for the model's own as it was fitted, or else one of
    the `ERROR_SHAPES`.
    """

    variation: Variation
    residual_error: str = "auto"

    def with_options(self, options: Mapping[str, Any], model: Model) -> "SmoothRequest":
        """The request with those of the `SMOOTH_OPTIONS` that are given. It raises InputError if one is bad."""
        given = given_options(options)
        variation = self.variation
        if "variation" in given:
            variation = _stated_variation(given["variation"], model)
            if variation.visit_column is not None and "visits" in given:
                raise InputError("`variation` names the column of visits, and so does `visits`. Keep one.")
            if variation.visit_column is None:
                variation = replace(variation, visit_column=self.variation.visit_column)
        if "visits" in given:
            variation = _with_visits(variation, given["visits"])

        residual_error = given.get("residual_error", self.residual_error).lower()
        if residual_error not in _RESIDUAL_ERRORS:
            raise InputError(
                f"`residual_error` is '{shortened(residual_error)}', but must be one of {listing(_RESIDUAL_ERRORS)}."
                f"{suggestion(residual_error, _RESIDUAL_ERRORS)}"
            )
        return SmoothRequest(variation, residual_error)

    def for_study_of(self, subject_count: int) -> "SmoothRequest":
        """The request as it holds for a study of this size, and so for its folds. A small one chooses nothing."""
        if subject_count >= LEAST_SUBJECTS:
            return self
        residual_error = "model" if self.residual_error == "auto" else self.residual_error
        return SmoothRequest(replace(self.variation, left_to_choose=False), residual_error)

    def options_beside(self, model: Model) -> list[str]:
        """The options, as a message names them, that ask this of a model whose own file says something else."""
        options = []
        if self.variation != model.variation:
            options.append(option_text("variation", "; ".join(variation_statements(self.variation))))
        if self.residual_error != "auto":
            options.append(option_text("residual_error", self.residual_error))
        return options


AS_FITTED = SmoothRequest(NO_VARIATION, "model")
"""The model as the support points have it, which is all that a population.json of format 1 can hold."""


def given_options(options: Mapping[str, Any]) -> dict[str, str]:
    """Those of the `SMOOTH_OPTIONS` that are not None. It raises InputError if one is not some words."""
    given = {name: options[name] for name in SMOOTH_OPTIONS if options.get(name) is not None}
    for name, value in given.items():
        if not isinstance(value, str) or not value.strip(" \t\n,;"):
            raise InputError(f"`{name}` is {value!r}, but must be text that is not empty.")
    return {name: value.strip() for name, value in given.items()}


class _LineOfOption(Line):
    """A line of the option `variation`, which is in no file."""

    def locate(self, message: str) -> str:
        return f"`variation`: {message}"


def _stated_variation(text: str, model: Model) -> Variation:
    lines: list[Line] = [_LineOfOption("", number, line) for number, line in enumerate(text.splitlines(), start=1)]
    return read_variation(lines, model)


def _with_visits(variation: Variation, visits: str) -> Variation:
    if not (variation.terms or variation.left_to_choose):
        raise InputError("`visits` would do nothing, since the variation is 'none'. Give `variation='auto'` too.")
    if visits.lower() == _AT_RESETS:
        return replace(variation, visit_column=None)
    return replace(variation, visit_column=visits.lower())
