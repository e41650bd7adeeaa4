"""The work behind a comparison: checking that runs share their data, rescoring points, and cross-validating."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from threading import Event
from typing import Any

import pandas as pd

from npsa.engine.driver import Options, run
from npsa.engine.plans import Plan, make_problem, scoring_plan
from npsa.engine.progress import Progress
from npsa.engine.resampling import Refitter, with_refits
from npsa.engine.stopping import interruptible
from npsa.fitters.registry import REFITTERS
from npsa.inputs.points import point_columns
from npsa.inputs.sources import TableSource, table_content
from npsa.likelihood.ranks import world
from npsa.populations.run_origin import population_of
from npsa.results.run import Run
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Occasion


def cross_validated(
    runs: Mapping[str, Run],
    folds: int,
    population: str | None,
    seed: int,
    threads: int | None,
    progress: Progress,
    cancel: Event | None = None,
) -> dict[str, pd.Series]:
    """Each fit's held-out log-likelihoods, by subject. Given points were not fitted here, so they have none.

    Every rank calls this.
    """
    if not folds:
        return {}
    ranks = world()

    def scores() -> dict[str, pd.Series]:
        found = {}
        with interruptible(cancel):
            for name in (name for name, each in runs.items() if each.method in REFITTERS):
                progress.say(f"Cross-validating {name} ...")
                refitter = Refitter(population_of(runs[name]), threads, seed, progress, ranks)
                found[name] = refitter.cross_validation(folds, population != "support").set_index("id")["held_out"]
        return found

    return with_refits(ranks, threads, scores)


def distinct(names: list[str]) -> list[str]:
    """The names, with a number added to each that repeats an earlier one."""
    taken: list[str] = []
    for name in names:
        options = [name, *(f"{name}-{k}" for k in range(2, len(names) + 2))]
        taken.append(next(option for option in options if option not in taken))
    return taken


def require_same_data(named: Sequence[tuple[str, Run]]) -> None:
    by_input = not any("pmetrics" in result.settings for _, result in named)  # since 3.2 renumbers infusions
    (first, reference), *others = [(name, _doses_and_observations(result, by_input)) for name, result in named]
    for name, events in others:
        if events != reference:
            subject = next(id for id in (*reference, *events) if reference.get(id) != events.get(id))
            where = f" (first at subject {subject})" if subject else ""
            raise InputError(
                f"{first} and {name} were fitted to different data{where}, "
                "so their likelihoods cannot be ranked. Fit both to the same doses and observations."
            )


def _doses_and_observations(result: Run, by_input: bool) -> dict[str, Any]:
    """What must agree, however the file was written. Covariates and assays belong to the model."""
    if result.pred.empty:
        return {"": result._inputs["data.csv"].splitlines()}
    return {
        subject.id: [_events(each, by_input) for each in subject.occasions]
        for subject in population_of(result).data.subjects
    }


def _events(occasion: Occasion, by_input: bool) -> tuple[list[Any], list[Any]]:
    doses = [
        (
            d.time,
            d.input if by_input else 0,
            d.amount,
            d.duration,
            d.additional,
            d.steady_state,
            d.interval if d.steady_state or d.additional else 0,
        )
        for d in occasion.doses
        if d.amount
    ]
    samples = [(o.time, o.output, o.value, o.censoring) for o in occasion.observations if o.value is not None]
    return sorted(doses), sorted(samples)


def rescored(
    source: TableSource, runs: Sequence[Run], seed: int, threads: int | None, progress: Progress
) -> tuple[str, Run]:
    """A name for the points, and their score under the first of the runs that has their parameters."""
    columns, name = {*point_columns(source), "prob"}, table_content(source)[1]
    like = next((each for each in runs if set(each.theta) == columns and not each.pred.empty), None)
    if like is None:
        raise InputError(
            located("is not a run folder, nor points with the parameters of any of the runs' PK models.", name)
        )

    def prepare(count: int) -> Plan:
        fitted = population_of(like)
        problem = make_problem(fitted.data, fitted.model, fitted.origin.solver, None, count)
        if effects := ", ".join(f"{effect.name} = {effect.start:.5g}" for effect in fitted.model.fixed_effects):
            problem.notes.append(
                Note(f"The points were scored at the fixed effects of the run: {effects}.", Kind.POINTS)
            )
        return scoring_plan(problem, source)

    options = Options(out=None, seed=seed, threads=threads, write_report=None, force=False, progress=progress)
    return Path(name).name, run(prepare, options)
