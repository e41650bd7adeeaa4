"""The entry point `compare`: gathers runs, by fitting, loading or rescoring them."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from npsa.api import comparison
from npsa.api import fit as api
from npsa.api.comparison import Comparison
from npsa.api.methods import METHODS, Method, as_method
from npsa.api.result import Result, load
from npsa.engine.driver import Options, Plan, run
from npsa.engine.progress import Progress
from npsa.engine.resampling import Refitter
from npsa.engine.stopping import interruptible
from npsa.fitters.method import StopReason
from npsa.inputs.options import DEFAULT_SEED, require_count, thread_count
from npsa.inputs.sources import PathLike, TableSource, point_columns, table_content
from npsa.likelihood.ranks import world
from npsa.populations.fitted import Fitted
from npsa.results.saving import require_unlocked
from pkmodels.errors import InputError, located


def compare(
    *sources: Any,
    out: PathLike | None = None,
    methods: Sequence[str | Method] | None = None,
    points: Sequence[TableSource] = (),
    folds: int = 0,
    report: bool = True,
    force: bool = False,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """`compare(data, model)` fits with each method; `compare(run, run, ...)` takes Results or run folders.

    out: a folder for the table and figures; fits go into a folder of its own for each method.
    methods: names or method objects; by default all four.
    points: more distributions to show, such as Pmetrics' own theta.csv; such a file may also stand among the
        runs. Each is rescored under the first run's model that has its parameters, with its points and weights
        as given and an estimated gamma or lambda fitted to them.
    folds: also cross-validate each fit over this many folds of the subjects, the same for all.
    options: passed to `fit`, such as `seed`, `sd_from` or `max_time`.

    Raises InputError if the runs' data differ, since their likelihoods then cannot be ranked.
    """
    require_count("folds", folds, least=0)
    folder = None if out is None else Path(out)
    if folder is not None:
        world().lead(lambda: comparison.check_destination(folder, force or options.get("resume", False)))
        world().lead(lambda: require_unlocked([folder / comparison.TABLE]))
    tables = [source for source in sources if not _is_run(source)]
    extra = [points] if isinstance(points, str | os.PathLike | pd.DataFrame) else list(points)
    if len(tables) < len(sources):
        if methods is not None or options.keys() - {"seed", "threads"}:
            raise InputError(
                "methods and fitting options are for DATA and MODEL. Finished runs are compared as they are."
            )
        named = [_named_run(source) for source in sources if _is_run(source)]
        _require_same_data(named)
        extra = tables + extra
    elif len(sources) == 2:
        for each in extra:
            table_content(each)  # a missing file should not wait for the fits
        chosen = [as_method(method) for method in (METHODS if methods is None else methods)]
        named = _fits(sources, chosen, folder, {"report": report, "force": force, "progress": progress, **options})
    else:
        raise InputError("compare takes DATA and MODEL, or folders of finished runs.")
    shared = {"seed": options.get("seed", DEFAULT_SEED), "threads": options.get("threads"), "progress": progress}
    scoring = Options(out=None, report=False, force=False, **shared)
    named += [_rescored(source, [result for _, result in named], scoring) for source in extra]
    results = dict(zip(_distinct([name for name, _ in named]), (result for _, result in named), strict=True))
    compared = Comparison(results, world().lead(lambda: _cross_validated(results, folds, scoring)))
    if folder is not None:
        stopped = any(result.stop_reason == StopReason.INTERRUPTED for result in results.values())
        world().lead(lambda: compared.save(folder, force=True, report=report and not stopped))
    return compared


def _cross_validated(results: dict[str, Result], folds: int, options: Options) -> dict[str, float]:
    """Given points were not fitted here, so they have no such figure."""
    if not folds or any(result.stop_reason == StopReason.INTERRUPTED for result in results.values()):
        return {}
    with interruptible(), Progress(options.progress) as progress:
        refitters = {
            name: Refitter(Fitted(result), thread_count(options.threads), np.random.default_rng(options.seed), progress)
            for name, result in results.items()
            if result.method in METHODS
        }
        return {name: float(each.cross_validation(folds)["held_out"].sum()) for name, each in refitters.items()}


def _is_run(source: object) -> bool:
    return isinstance(source, Result) or (isinstance(source, str | os.PathLike) and os.path.isdir(source))


def _named_run(source: Result | PathLike) -> tuple[str, Result]:
    if isinstance(source, Result):
        return source.method, source
    return Path(source).resolve().name, world().lead(lambda: load(source))


def _distinct(names: list[str]) -> list[str]:
    """Number a name that repeats."""
    taken: list[str] = []
    for name in names:
        options = [name, *(f"{name}-{k}" for k in range(2, len(names) + 2))]
        taken.append(next(option for option in options if option not in taken))
    return taken


def _fits(
    sources: tuple[Any, ...], methods: list[Method], folder: Path | None, options: dict[str, Any]
) -> list[tuple[str, Result]]:
    if not methods:
        raise InputError("methods is empty. Name at least one.")
    named = []
    for name, method in zip(_distinct([method.name for method in methods]), methods, strict=True):
        named.append((name, api.fit(*sources, out=folder and folder / name, method=method, **options)))
        if named[-1][1].stop_reason == StopReason.INTERRUPTED:
            break
    return named


def _require_same_data(named: list[tuple[str, Result]]) -> None:
    (first, reference), *others = [(name, _doses_and_observations(result)) for name, result in named]
    for name, events in others:
        if events != reference:
            subject = next(id for id in (*reference, *events) if reference.get(id) != events.get(id))
            where = f" (first at subject {subject})" if subject else ""
            raise InputError(
                f"{first} and {name} were fitted to different data{where}, "
                "so their likelihoods cannot be ranked. Fit both to the same doses and observations."
            )


def _doses_and_observations(result: Result) -> dict[str, Any]:
    """What must agree, however the file was written. Covariates and assays belong to the model."""
    content = result._inputs["data.csv"]
    if result.pred.empty:
        return {"": content.splitlines()}
    return {
        subject.id: [
            (
                sorted(
                    (
                        d.time,
                        d.input,
                        d.amount,
                        d.duration,
                        d.additional,
                        d.steady_state,
                        d.interval * (d.steady_state or d.additional != 0),
                    )
                    for d in occasion.doses
                    if d.amount
                ),
                sorted((o.time, o.output, o.value, o.censoring) for o in occasion.observations if o.value is not None),
            )
            for occasion in subject.occasions
        ]
        for subject in Fitted(result).data.subjects
    }


def _rescored(source: TableSource, results: list[Result], options: Options) -> tuple[str, Result]:
    columns, name = {*point_columns(source), "prob"}, table_content(source)[1]
    like = next((result for result in results if set(result.theta) == columns and not result.pred.empty), None)
    if like is None:
        raise InputError(
            located("is not a run folder, nor points with the parameters of any of the runs' PK models.", name)
        )

    def prepare(threads: int) -> Plan:
        fitted = Fitted(like)
        problem = api.make_problem(fitted.data, fitted.model, fitted.solver, None, threads)
        if effects := ", ".join(f"{effect.name} = {effect.start:.5g}" for effect in fitted.model.fixed_effects):
            problem.notes.append(f"The points were scored at the fixed effects of the run: {effects}.")
        return api.scoring_plan(problem, source)

    return Path(name).name, run(prepare, options)
