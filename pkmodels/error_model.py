"""The description of a model's residual error: its assay polynomials, its gammas and lambdas, and its distribution."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from pkmodels.errors import InputError, listing
from pkmodels.subjects import Assay

SD_SOURCES = ("observation", "prediction")
DEGREES_OF_FREEDOM = range(2, 31)
"""Those that Student's t may have. They are whole, so that its distribution function has a closed form."""


def require_sd_source(source: str) -> None:
    if source not in SD_SOURCES:
        raise InputError(f"`sd_from` is '{source}', but must be 'observation' or 'prediction'.")


@dataclass(frozen=True)
class OutputAssay:
    """An output's assay polynomial, used for rows that have none, or for all if it `overrides`."""

    coefficients: Assay
    overrides: bool = False

    @classmethod
    def of(cls, numbers: Sequence[float]) -> "OutputAssay":
        if len(numbers) != 4 or not all(map(math.isfinite, numbers)):
            raise InputError(f"the assay polynomial is ({listing(numbers)}), but must be four numbers, C0 to C3.")
        c0, c1, c2, c3 = map(float, numbers)
        return cls((c0, c1, c2, c3))


@dataclass(frozen=True)
class ErrorScale:
    """SD = gamma * assay SD, or sqrt(assay SD^2 + lambda^2). Unless `fixed`, the value is only a start."""

    kind: Literal["gamma", "lambda"]
    value: float
    fixed: bool

    def __post_init__(self) -> None:
        if not 0 <= self.value < 1e100 or (self.value < 1e-100 and self.kind == "gamma"):
            needed = "above 0" if self.kind == "gamma" else "0 or more"
            raise InputError(f"{self.kind} is {self.value:g}, but must be {needed}, and below 1e100.")

    @classmethod
    def chosen(cls, gamma: float | None, lambda_: float | None, fixed: bool) -> "tuple[ErrorScale, ErrorScale | None]":
        """The scale that a caller's keywords ask for, and the lambda beside it if both are given.

        If neither is given, it is a gamma that starts at 1.
        """
        as_gamma = cls("gamma", 1.0 if gamma is None else float(gamma), fixed)
        if lambda_ is None:
            return as_gamma, None
        as_lambda = cls("lambda", float(lambda_), fixed)
        if gamma is None:
            return as_lambda, None
        return as_gamma, as_lambda


NO_ERROR_MODEL = (ErrorScale("gamma", 1.0, True), OutputAssay((0.0, 0.0, 0.0, 0.0), overrides=True))
"""The scale and the assay of an output that can be predicted but not fitted, such as an AUC."""


@dataclass(frozen=True)
class ErrorModel:
    """The residual error: an assay polynomial for each output, and either a scale for each or one that all share.

    `sd_from` says which value the polynomial is of, and `states_sd_from` whether the model file said so itself.
    `families` names the distribution of each output's error, or one for all of them. By default it is normal.

    `lambdas` is empty, or has an entry for each scale: the lambda that stands beside that gamma, or None. With both,
    SD = sqrt((gamma * assay SD)^2 + lambda^2). The `degrees_of_freedom` are those of the family "student". A
    `blunder_share` of all measurements are blunders, which lie about their prediction with `blunder_sd` on a log scale.

    Log-normal error, Student's t and blunders always take the SD from the prediction, and `sd_from` is set to say so.
    Otherwise a level that is five times too high would have five times the SD, and so excuse itself.
    """

    scales: tuple[ErrorScale, ...]
    assays: tuple[OutputAssay, ...]
    sd_from: str = "observation"
    states_sd_from: bool = False
    families: tuple[str, ...] = ()
    lambdas: tuple[ErrorScale | None, ...] = ()
    degrees_of_freedom: int = 4
    blunder_share: float = 0.0
    blunder_sd: float = 1.2

    def __post_init__(self) -> None:
        require_sd_source(self.sd_from)
        self._check_lambdas()
        self._check_tails()
        if self.needs_sd_from_prediction:
            object.__setattr__(self, "sd_from", "prediction")

    def _check_lambdas(self) -> None:
        if not self.lambdas:
            return
        for scale, lambda_ in zip(self.scales, self.lambdas, strict=True):
            if lambda_ is not None and (scale.kind, lambda_.kind) != ("gamma", "lambda"):
                raise ValueError("each of the lambdas must be of that kind, and stand beside a gamma")

    def _check_tails(self) -> None:
        if self.degrees_of_freedom not in DEGREES_OF_FREEDOM:
            raise InputError(
                f"the degrees of freedom are {self.degrees_of_freedom:g}, but must be a whole number from "
                f"{DEGREES_OF_FREEDOM[0]} to {DEGREES_OF_FREEDOM[-1]}."
            )
        if not 0 <= self.blunder_share < 0.5:
            raise InputError(
                f"the share of blunders is {self.blunder_share:g}, but must be at least 0 and below 0.5. "
                "Write 3% as 0.03."
            )
        if not 0.1 <= self.blunder_sd <= 10:
            raise InputError(f"the SD of blunders is {self.blunder_sd:g}, but must be from 0.1 to 10, on a log scale.")

    @property
    def needs_sd_from_prediction(self) -> bool:
        return self.blunder_share > 0 or "lognormal" in self.families or "student" in self.families

    @classmethod
    def of(cls, each: Sequence[tuple[ErrorScale, OutputAssay]]) -> "ErrorModel":
        """From a scale and an assay for each output."""
        return cls(tuple(scale for scale, _ in each), tuple(assay for _, assay in each))

    @property
    def observed(self) -> list[tuple[ErrorScale, OutputAssay]]:
        """The scale and the assay of each output that has an error model."""
        return [pair for pair in zip(self.by_output, self.assays, strict=True) if pair != NO_ERROR_MODEL]

    def family_name(self, output: int) -> str:
        """The name of the distribution of an output's error."""
        if not self.families:
            return "normal"
        return self.families[output if len(self.families) > 1 else 0]

    def scale_number(self, output: int) -> int:
        return output if len(self.scales) > 1 else 0

    @property
    def by_output(self) -> list[ErrorScale]:
        return [self.scales[self.scale_number(output)] for output in range(len(self.assays))]

    def lambda_beside(self, output: int) -> ErrorScale | None:
        """The lambda that an output has beside its gamma, if it has both."""
        return self.lambdas[self.scale_number(output)] if self.lambdas else None

    def names_of(self, output: int) -> list[str]:
        """The name of an output's scale, and then that of any lambda beside it."""
        number = self.scale_number(output)
        names = [self._name(self.scales[number], number)]
        if lambda_ := self.lambda_beside(output):
            names.append(self._name(lambda_, number))
        return names

    def _name(self, scale: ErrorScale, number: int) -> str:
        return scale.kind if len(self.scales) == 1 else f"{scale.kind}_{number + 1}"

    @property
    def named_scales(self) -> dict[str, ErrorScale]:
        """The `scales` and then the `lambdas`, by name.

        That is "gamma" or "lambda", with the output's number if each output has its own.
        """
        numbered = [*enumerate(self.scales), *enumerate(self.lambdas)]
        return {self._name(scale, number): scale for number, scale in numbered if scale is not None}

    @property
    def scale_names(self) -> list[str]:
        return list(self.named_scales)

    @property
    def estimated(self) -> list[int]:
        """The places among the `named_scales` of those that are not fixed."""
        return [k for k, scale in enumerate(self.named_scales.values()) if not scale.fixed]

    @property
    def unknowns(self) -> dict[str, float]:
        """The value of each gamma or lambda that is estimated, by its name."""
        return {name: scale.value for name, scale in self.named_scales.items() if not scale.fixed}

    def with_unknowns(self, values: Mapping[str, float]) -> "ErrorModel":
        """The error model with these values for the gammas and lambdas that they name."""
        return self._with_each_scale(lambda name, scale: replace(scale, value=values.get(name, scale.value)))

    def with_scales(self, pairs: Sequence[tuple[ErrorScale, ErrorScale | None]]) -> "ErrorModel":
        """The error model with these scales, each of which is paired with the lambda beside it or with None."""
        scales = tuple(scale for scale, _ in pairs)
        lambdas = tuple(lambda_ for _, lambda_ in pairs)
        return replace(self, scales=scales, lambdas=lambdas if any(lambdas) else ())

    def with_scales_fixed(self) -> "ErrorModel":
        return self._with_each_scale(lambda _, scale: replace(scale, fixed=True))

    def _with_each_scale(self, change: Callable[[str, ErrorScale], ErrorScale]) -> "ErrorModel":
        """The error model with `change(name, scale)` in place of each gamma and lambda."""
        scales = [change(self._name(scale, number), scale) for number, scale in enumerate(self.scales)]
        lambdas = [scale and change(self._name(scale, number), scale) for number, scale in enumerate(self.lambdas)]
        return replace(self, scales=tuple(scales), lambdas=tuple(lambdas))
