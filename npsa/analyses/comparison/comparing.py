"""The work behind a comparison of runs: checking that they share their data, scoring points, and cross-validating.

A run of a likelihood that was a Python function has no PK model, and shows that by an empty table `pred`.

A run is a finished fit, whose table `theta` has its support points: a column for each parameter, and their weights
`prob`. `population_of` gives its model and data. The smooth population is a continuous distribution, a mixture of
normals, that is estimated from the run's subjects.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple

import pandas as pd

from npsa.engine.driver import Options
from npsa.engine.driver import run as run_plan
from npsa.engine.plans import Plan, make_problem, scoring_plan
from npsa.engine.progress import Progress
from npsa.engine.resampling import Refitter, with_refits
from npsa.engine.stopping import interruptible
from npsa.fitters.registry import REFITTERS
from npsa.inputs.points import point_columns
from npsa.inputs.sources import TableSource, table_content
from npsa.likelihood.ranks import world
from npsa.populations.run_origin import population_of
from npsa.results.run import SMOOTH_METHODS, Run, has_support_points
from pkmodels.errors import InputError, located
from pkmodels.notes import Kind, Note
from pkmodels.subjects import Dose, Occasion


def cross_validated(
    runs: Mapping[str, Run],
    folds: int,
    population: str | None,
    seed: int,
    threads: int | None,
    progress: Progress,
    cancel: Event | None = None,
    max_time: float | None = None,
) -> dict[str, pd.Series]:
    """Cross-validate each run. It gives, by the run's name, each subject's log-likelihood when left out of the fit.

    A run that only scored given points has no fit to repeat, and is left out. With 0 `folds`, all are. Subjects are
    scored under support points if `population` is "support" and the run has any, and otherwise under the smooth
    population.

    Setting `cancel`, or passing `max_time` seconds, stops it with an exception. Under MPI, every rank must call this.
    """
    if not folds:
        return {}
    ranks = world()
    is_smooth = population != "support"

    def cross_validate_each() -> dict[str, pd.Series]:
        held_out = {}
        with interruptible(cancel, max_time):
            for name, run in runs.items():
                if run.method not in (*REFITTERS, *SMOOTH_METHODS):
                    continue
                progress.say(f"Cross-validating {name} ...")
                refitter = Refitter(population_of(run), threads, seed, progress, ranks)
                table = refitter.cross_validation(folds, smooth=is_smooth or not has_support_points(run))
                held_out[name] = table.set_index("id")["held_out"]
        return held_out

    # Only rank 0 runs the function. The others make their share of its fits, and all get its result.
    return with_refits(ranks, threads, cross_validate_each, cancel, max_time)


def distinct_names(names: list[str]) -> list[str]:
    """The names, with a number added to each that repeats an earlier one, as in "run", "run-2" and "run-3"."""
    taken: list[str] = []
    for name in names:
        candidate = name
        number = 1
        while candidate in taken:
            number += 1
            candidate = f"{name}-{number}"
        taken.append(candidate)
    return taken


def require_same_data(named: Sequence[tuple[str, Run]]) -> None:
    """Raise InputError unless all these runs, each given with its name, have the same doses and observations."""
    # Pmetrics 3.2 renumbers infusions, so the inputs' numbers cannot be compared if a run was imported from Pmetrics.
    compare_inputs = not any("pmetrics" in run.settings for _, run in named)
    names = [name for name, _ in named]
    events_by_run = [_events_by_subject(run, compare_inputs) for _, run in named]

    reference = events_by_run[0]
    for name, events in zip(names[1:], events_by_run[1:], strict=True):
        if events == reference:
            continue
        subject_ids = [*reference, *events]
        first_unlike = next(each for each in subject_ids if reference.get(each) != events.get(each))
        where = f" (first at subject {first_unlike})" if first_unlike else ""
        raise InputError(
            f"{names[0]} and {name} were fitted to different data{where}, "
            "so their likelihoods cannot be ranked. Fit both to the same doses and observations."
        )


class _ComparableDose(NamedTuple):
    """What must agree between two doses. A field that does not count is 0.

    `additional` is the number of repeats, ADDL, and `interval` the time between them, II.
    """

    time: float
    input: int
    amount: float
    duration: float
    additional: int
    steady_state: bool
    interval: float


class _ComparableOccasion(NamedTuple):
    """What must agree between two occasions: their doses, and each sample's time, output, value and censoring."""

    doses: list[_ComparableDose]
    samples: list[tuple[Any, ...]]


def _events_by_subject(run: Run, compare_inputs: bool) -> dict[str, list[Any]]:
    """Each subject's doses and observations, by ID, in a form that does not depend on how the file was written.

    Covariates and assay coefficients are left out, since they belong to the model. A run with no PK model gives the
    lines of its data file, under an empty ID.
    """
    if run.pred.empty:
        return {"": run._inputs["data.csv"].splitlines()}
    events = {}
    for subject in population_of(run).data.subjects:
        events[subject.id] = [_comparable_occasion(occasion, compare_inputs) for occasion in subject.occasions]
    return events


def _comparable_occasion(occasion: Occasion, compare_inputs: bool) -> _ComparableOccasion:
    """An occasion's doses and samples, sorted, without doses of 0 and samples that were not measured."""
    doses = [_comparable_dose(dose, compare_inputs) for dose in occasion.doses if dose.amount]
    measured = [sample for sample in occasion.observations if sample.value is not None]
    samples = [(sample.time, sample.output, sample.value, sample.censoring) for sample in measured]
    return _ComparableOccasion(sorted(doses), sorted(samples))


def _comparable_dose(dose: Dose, compare_inputs: bool) -> _ComparableDose:
    """The dose as it is compared. Its interval counts only if it is repeated, and its input only on request."""
    is_repeated = dose.steady_state or dose.additional
    return _ComparableDose(
        time=dose.time,
        input=dose.input if compare_inputs else 0,
        amount=dose.amount,
        duration=dose.duration,
        additional=dose.additional,
        steady_state=dose.steady_state,
        interval=dose.interval if is_repeated else 0,
    )


def score_points(
    source: TableSource, runs: Sequence[Run], seed: int, threads: int | None, progress: Progress, cancel: Event | None
) -> tuple[str, Run]:
    """Score a table of support points, so that it can be compared with the runs. It gives a name, and the new run.

    The points take the data and the model of the first of the runs that has just their parameters, with that
    run's fixed effects. They are not moved, but an estimated gamma or lambda of the residual error is fitted to them.
    The new run is not saved.
    """
    columns = {*point_columns(source), "prob"}
    _content, source_name = table_content(source)
    matching_runs = [run for run in runs if set(run.theta) == columns and not run.pred.empty]
    if not matching_runs:
        text = "is not a run folder, nor points with the parameters of any of the runs' PK models."
        raise InputError(located(text, source_name))

    def plan_the_scoring(thread_count: int) -> Plan:
        """The work for `run_plan` to do: to find the likelihood of the data under the points, with no search."""
        population = population_of(matching_runs[0])
        # The model already takes its SD from where the run did.
        problem = make_problem(
            population.data, population.model, population.origin.solver, sd_from=None, threads=thread_count
        )
        # In a run's model, a fixed effect's `start` is its estimate.
        fixed_effects = [f"{effect.name} = {effect.start:.5g}" for effect in population.model.fixed_effects]
        if fixed_effects:
            text = f"The points were scored at the fixed effects of the run: {', '.join(fixed_effects)}."
            problem.notes.append(Note(text, Kind.POINTS))
        return scoring_plan(problem, source)

    options = Options(
        out=None, seed=seed, threads=threads, write_report=None, force=False, progress=progress, cancel=cancel
    )
    return Path(source_name).name, run_plan(plan_the_scoring, options)
