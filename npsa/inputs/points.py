"""Support points from a file or a DataFrame."""

from collections.abc import Sequence
from typing import Protocol

from io_pmetrics.runs.points import parse_points
from io_pmetrics.table_reader import read_table
from npsa.inputs.sources import TableSource, table_content
from pkmodels.arrays import Floats
from pkmodels.errors import located
from pkmodels.notes import Kind, noted


class Bounded(Protocol):
    """A parameter with its range."""

    @property
    def name(self) -> str: ...
    @property
    def lower(self) -> float: ...
    @property
    def upper(self) -> float: ...


def point_columns(source: TableSource) -> list[str]:
    return read_table(*table_content(source, headers=[["prob"]]), ["prob"]).columns


def read_points(
    source: TableSource, parameters: Sequence[Bounded], weighted: bool = True
) -> tuple[Floats, Floats, list[str]]:
    """The points, weights that sum to 1, and warnings. There are warnings about the weights only if `weighted`."""
    names = [item.name for item in parameters]
    content, name = table_content(source, headers=[names])
    points, weights = parse_points(content, name, names)
    warnings = [*read_table(content, name, names).notes, *outside_ranges(points, parameters, name)]
    if weighted and abs(weights.sum() - 1) > 1e-4:
        warnings.append(located(f"the weights sum to {weights.sum():g}, and were scaled to sum to 1.", name))
    return points, weights / weights.sum(), noted(Kind.POINTS, warnings)


def outside_ranges(points: Floats, parameters: Sequence[Bounded], source: str) -> list[str]:
    warnings = (
        located(
            f"{item.name} lies outside the model's range, {item.lower:g} to {item.upper:g}, at some points.", source
        )
        for item, values in zip(parameters, points.T, strict=True)
        if values.min() < item.lower or values.max() > item.upper
    )
    return noted(Kind.POINTS, warnings)
