"""The check of sense that closes every fit. npsa/populations/sense has all of it but the comparison with NCA."""

import numpy as np

from npsa.analyses.checks.sense_clearance import clearance_warnings
from npsa.populations.run_origin import population_of
from npsa.populations.sense.individuals import Individuals, central_point
from npsa.populations.sense.verdict import CURVE_CHECKS, implausibilities
from npsa.results.run import Run

ALL_CHECKS = (*CURVE_CHECKS, clearance_warnings)


def sense_warnings(run: Run) -> list[str]:
    """Warnings for peaks, half-lives, lags and clearances of a run's subjects that make no sense beside its data."""
    if run.pred.empty:  # A likelihood that is written in Python has no curves.
        return []
    return implausibilities(individuals_of(run), ALL_CHECKS)


def individuals_of(run: Run) -> Individuals:
    """The run's subjects, each at the central point of its posterior."""
    population = population_of(run)
    all_points = run.posterior[population.model.names].to_numpy(float)
    all_weights = run.posterior["prob"].to_numpy(float)
    rows_by_id = run.posterior.groupby("id", sort=False).indices
    points = []
    for subject in population.data.subjects:
        rows = rows_by_id[subject.id]
        points.append(central_point(all_points[rows], all_weights[rows]))
    time_unit = population.units.unit("time")
    return Individuals(population.data, population.model, population.origin.solver, np.array(points), time_unit)
