"""Predictions at given points, with no likelihood."""

import pandas as pd

from npsa.inputs.models import as_structure, effects_as_written
from npsa.inputs.points import read_points
from npsa.inputs.sources import PathLike, TableSource, as_data
from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.predictions import point_predictions
from npsa.populations.run_origin import population_of_points, values_used_notes
from pkmodels.matching import unused_parameters
from pkmodels.model import Model
from pkmodels.subjects import Data


def predictions_at(
    data: TableSource | Data, model: PathLike | Model, points: TableSource, threads: int, solver: str
) -> tuple[pd.DataFrame, list[str]]:
    """A row for each observation row and point, and the warnings."""
    structure = as_structure(model, points)
    if fitted := population_of_points(points, structure):
        accuracy = Accuracy(
            as_data(fitted.read(data)), fitted.model, fitted.origin.solver if solver == "auto" else solver
        )
        notes = fitted.warnings([*accuracy.notes, *values_used_notes(points, fitted.model)])
    else:
        accuracy = Accuracy(as_data(data), structure, solver)
        notes = [*accuracy.notes, *effects_as_written(structure.fixed_effects), *unused_parameters(structure)]
    table, failures = point_predictions(accuracy, read_points(points, structure.parameters)[0], threads)
    return table, [*notes, *failures]
