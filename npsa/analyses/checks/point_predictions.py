"""The work behind `npsa.predict`: a model's predictions at given parameter values, with no fit and no likelihood.

A point is one value for each of the model's random parameters.
"""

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
    """Predict each observation row of the data at each point. It gives a table with a row for each pair, and warnings.

    Fixed effects have the values that the model file gives. But if the points are the theta.csv of a run of this very
    model, they have that run's estimates, the data are read as that run's were, and "auto" means that run's solver.
    """
    # The structure is the model as read, which needs no ranges and no error model. A model of the library gets a lag or
    # a bioavailability if the points have a column for it.
    structure = as_structure(model, points)
    # This is None unless the points are the theta.csv, the support points, of a run of this model.
    population = population_of_points(points, structure)
    # An `Accuracy` is a model joined to data, from which solvers are made.
    if population is None:
        accuracy = Accuracy(as_data(data), structure, solver)
        warnings = [*accuracy.notes, *effects_as_written(structure.fixed_effects), *unused_parameters(structure)]
    else:
        if solver == "auto":
            solver = population.origin.solver
        accuracy = Accuracy(as_data(population.read(data)), population.model, solver)
        warnings = population.warnings([*accuracy.notes, *values_used_notes(points, population.model)])

    parameter_values, _weights, _warnings = read_points(points, structure.parameters)
    table, solver_warnings = point_predictions(accuracy, parameter_values, threads)
    return table, [*warnings, *solver_warnings]
