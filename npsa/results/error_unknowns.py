"""Between the residual error's unknowns by name, and the lists `gamma` and `lambda_` in which a run records them.

Those lists have an entry for each output, which is None where the output has no scale of that kind.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pkmodels.error_model import ErrorModel


class ScalesByOutput(NamedTuple):
    gamma: list[float | None]
    lambda_: list[float | None]


def scales_by_output(error: ErrorModel, unknowns: Mapping[str, float]) -> ScalesByOutput:
    """The lists to record, for an error model whose estimated unknowns have these values."""
    recorded = ScalesByOutput([], [])
    scales = error.with_unknowns(unknowns).named_scales
    for output in range(len(error.assays)):
        by_kind = {scales[name].kind: scales[name].value for name in error.names_of(output)}
        recorded.gamma.append(by_kind.get("gamma"))
        recorded.lambda_.append(by_kind.get("lambda"))
    return recorded


def unknowns_by_name(
    error: ErrorModel, gamma: Sequence[float | None], lambda_: Sequence[float | None]
) -> dict[str, float]:
    """The recorded value of each of the error model's scales, by its name."""
    scales = error.named_scales
    values: dict[str, float] = {}
    for output, (own_gamma, own_lambda) in enumerate(zip(gamma, lambda_, strict=True)):
        for name in error.names_of(output):
            value = own_gamma if scales[name].kind == "gamma" else own_lambda
            values.setdefault(name, value or 0.0)
    return values
