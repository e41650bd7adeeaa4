"""Between the residual error's unknowns by name, and the lists `gamma` and `lambda_` in which a run records them.

Those lists have an entry for each output, which is None where the output has the other kind of scale.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pkmodels.model import ErrorModel


class ScalesByOutput(NamedTuple):
    gamma: list[float | None]
    lambda_: list[float | None]


def scales_by_output(error: ErrorModel, unknowns: Mapping[str, float]) -> ScalesByOutput:
    """The lists to record, for an error model whose estimated unknowns have these values."""
    recorded = ScalesByOutput([], [])
    for scale in error.with_unknowns(unknowns).by_output:
        recorded.gamma.append(scale.value if scale.kind == "gamma" else None)
        recorded.lambda_.append(scale.value if scale.kind == "lambda" else None)
    return recorded


def unknowns_by_name(
    error: ErrorModel, gamma: Sequence[float | None], lambda_: Sequence[float | None]
) -> dict[str, float]:
    """The recorded value of each of the error model's scales, by its name."""
    values = [own_gamma or own_lambda or 0.0 for own_gamma, own_lambda in zip(gamma, lambda_, strict=True)]
    return dict(zip(error.scale_names, values, strict=False))
