"""Predictions for every observation row at given points."""

from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from npsa.likelihood.accuracy import Accuracy
from npsa.likelihood.base import Likelihood
from npsa.likelihood.team import Team
from pkmodels.arrays import Floats
from pkmodels.errors import InputError, listing, located
from pkmodels.model import Model
from pkmodels.notes import Kind, Note
from pkmodels.solvers.solver import Solver
from pkmodels.solvers.state import FAILURES, NO_STEADY_STATE, SOLVED
from pkmodels.subjects import Data

_AT_ONCE = 1 << 22  # predictions


def observation_rows(data: Data) -> pd.DataFrame:
    """A row per observation in file order, with `outeq` and `block` counted from 1."""
    words = {0: "none", 1: "bloq", -1: "aloq"}
    rows = [
        (subject.id, sample.time, sample.output + 1, block, sample.value, words[sample.censoring])
        for subject in data.subjects
        for block, occasion in enumerate(subject.occasions, start=1)
        for sample in occasion.observations
    ]
    return pd.DataFrame(rows, columns=["id", "time", "outeq", "block", "obs", "cens"]).astype({"obs": float})


def with_fixed_effects(model: Model, points: Floats) -> Floats:
    """The points as a solver takes them."""
    return Likelihood.rows(points, np.array([effect.start for effect in model.fixed_effects]))


def subject_predictions(solver: Solver, subject: int, points: Floats, strict: bool = True) -> Floats:
    """A row per point. A point at which the doses reach no steady state has a row of NaN, for the caller to report.

    If `strict`, any other failed solve is an error: it says nothing of the drug, so leaving it out would add bias.
    """
    system = solver.system
    parts = []
    distinct, places = np.unique(points, axis=0, return_inverse=True)
    for first in range(0, len(distinct), size := _AT_ONCE // solver.width + 1):
        own = distinct[first : first + size]
        predictions, outcomes = solver.solve(np.full(len(own), subject), own)
        if strict and len(failed := np.flatnonzero((outcomes != SOLVED) & (outcomes != NO_STEADY_STATE))):
            point = ", ".join(
                f"{name} = {value:.4g}" for name, value in zip(system.model.names, own[failed[0]], strict=False)
            )
            problem = f"at {point}, {FAILURES[outcomes[failed[0]]]}. Check the doses and covariates against the model."
            raise InputError(located(problem, system.data.source, subject=system.data.subjects[subject].id))
        parts.append(predictions[:, : system.samples[subject]])
    return np.vstack(parts)[places.ravel()]


def for_each_subject(solvers: Sequence[Solver], points: Floats, take: Callable[[int, Floats], None]) -> list[str]:
    """Call `take(subject, predictions)` with a row for each point and a column for each of the subject's samples.

    A failed solve's predictions are NaN, and the warnings returned say where and why.
    """
    system = solvers[0].system
    subjects = system.data.subjects
    failed: list[Counter[int]] = [Counter() for _ in subjects]

    def work(solver: Solver, part: slice) -> None:
        for subject in range(part.start, part.stop):
            predictions, outcomes = solver.solve(np.full(len(points), subject), points)
            take(subject, predictions[:, : system.samples[subject]])
            failed[subject].update(outcomes[outcomes != SOLVED].tolist())

    Team(solvers).map(work, len(subjects), cost=len(points))
    return [
        Note(
            f"At {sum(failed[k][outcome] for k in who)} subject-point pair(s) {cause} "
            f"(subject {listing(subjects[k].id for k in who)}). Predictions that need them are left empty.",
            Kind.NO_STEADY_STATE if outcome == NO_STEADY_STATE else Kind.SOLVER,
        )
        for outcome, cause in FAILURES.items()
        if (who := [k for k in range(len(subjects)) if failed[k][outcome]])
    ]


def point_predictions(accuracy: Accuracy, points: Floats, threads: int) -> tuple[pd.DataFrame, list[str]]:
    """A row for each observation row and point, with fixed effects as written; and warnings."""
    rows = with_fixed_effects(accuracy.system.model, points)
    found = dict[int, Floats]()
    warnings = for_each_subject([accuracy.for_prediction() for _ in range(threads)], rows, found.__setitem__)
    values = np.hstack([found[subject] for subject in sorted(found)]).T
    samples = observation_rows(accuracy.system.data)[["id", "block", "time", "outeq"]]
    table = samples.loc[samples.index.repeat(len(points))].reset_index(drop=True)
    return table.assign(point=np.tile(np.arange(len(points)), len(samples)), pred=values.ravel()), warnings
