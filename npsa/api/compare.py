"""The function `compare`."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from io_pmetrics.files_read import files_read
from npsa.api.fit import fit
from npsa.api.guard import guards_inputs
from npsa.api.long_work import reporting
from npsa.api.methods import NONPARAMETRIC_METHODS, Method, as_method
from npsa.inputs.options import DEFAULT_SEED, require_count
from pkmodels.errors import InputError, with_more_text

if TYPE_CHECKING:
    from threading import Event

    from npsa.api.comparison import Comparison
    from npsa.api.result import Result
    from npsa.engine.progress import ProgressCallback
    from npsa.inputs.sources import PathLike, TableSource
    from npsa.results.comparison_folder import ComparisonFolder

_FOLDS = 5


@guards_inputs
def compare(
    *sources: Any,
    out: PathLike | None = None,
    methods: Sequence[str | Method] | None = None,
    points: Sequence[TableSource] = (),
    folds: int | None = None,
    population: str = "smooth",
    report: bool = True,
    force: bool = False,
    progress: bool | ProgressCallback = False,
    **options: Any,
) -> Comparison:
    """Set fitting methods, or finished runs, side by side.

    Parameters
    ----------
    *sources : data and a model; or Results and run folders
        The data and the model to fit, or finished runs. A folder of Pmetrics, or a points file, may stand among them.
    out : path, optional
        The folder for the table and the figures, and for each method's run.
    methods : list of names or method objects, optional
        The methods to fit with; by default the four nonparametric ones.
    points : list of paths or DataFrames, optional
        More points to score and show, such as Pmetrics' own theta.csv. Each is scored under the first run's model
        that has its parameters. Its points and weights stay as they are, and an estimated gamma or lambda is fitted
        to them.
    folds : int, optional
        The folds in which to cross-validate each fit; by default 5 if the models differ, and otherwise 0 for none.
        The folds are the same for all.
    population : {"smooth", "support"}, default "smooth"
        The population that is cross-validated. The smooth one compares models, and is much the same for every method.
    report : bool, default True
        Whether to write report.html and the figures beside the numbers.
    force : bool, default False
        Replace what was written there before.
    progress : bool or callable, default False
        Show the progress on standard error, or call this function with each line of it.
    **options : keywords
        Those of `fit`, such as `seed`, `sd_from` or `cancel`. `max_time` holds for each fit, or where finished runs
        are compared, for their cross-validation.

    Returns
    -------
    Comparison
        The runs, with their table and figures.

    Raises
    ------
    InputError
        If the runs' doses or observations differ, since their likelihoods then cannot be ranked.

    Examples
    --------
    >>> from npsa.datasets import infusion
    >>> data, model = infusion()
    >>> compared = npsa.compare(data, model, methods=["hybrid", npsa.NPAG(max_cycles=5)])
    >>> compared.table.run.tolist()
    ['hybrid', 'npag']
    """
    from npsa.analyses.comparison.comparing import distinct_names, require_same_data, score_points
    from npsa.api.comparison import comparison_folder, save_comparison, was_interrupted
    from npsa.api.result import Result
    from npsa.api.support_points import needs_support_points, nonparametric_fit
    from npsa.engine.stopping import raise_if_cancelled
    from npsa.inputs.sources import table_content, table_list
    from npsa.populations.choice import require_population

    require_count("folds", folds or 0, least=0)
    require_population(population)
    extra = table_list(points)
    tables = [source for source in sources if not _is_run(source)]
    seed = options.get("seed", DEFAULT_SEED)
    threads = options.get("threads")
    cancel = options.get("cancel")
    time_to_validate = None
    with comparison_folder(out, force, options.get("resume", False)) as place:
        fitted = {}
        if len(tables) < len(sources):
            time_to_validate = options.pop("max_time", None)
            if methods is not None or options.keys() - {"seed", "threads", "cancel"}:
                raise InputError(
                    "methods and fitting options are for DATA and MODEL. Finished runs are compared as they are."
                )
            named = _named_runs([source for source in sources if _is_run(source)], options | {"progress": progress})
            require_same_data(named)
            for number, (name, given) in enumerate(named):
                if needs_support_points(given, population):
                    named[number] = name, nonparametric_fit(given, progress, cancel, time_to_validate)
            raise_if_cancelled(cancel)
            extra = tables + extra
        elif len(sources) == 2:
            for each in extra:
                table_content(each)  # A missing file should not wait for the fits.
            chosen = [as_method(method) for method in (NONPARAMETRIC_METHODS if methods is None else methods)]
            fitted = _fits(sources, chosen, place, {"report": report, "force": force, "progress": progress, **options})
            named = list(fitted.items())
        else:
            raise InputError("compare takes DATA and MODEL, or folders of finished runs.")
        if was_interrupted(fitted) and cancel is not None:  # The fits so far are kept, and nothing more is begun.
            extra = []
        for source in extra:
            with reporting(progress) as reporter:
                name, run = score_points(source, [result for _, result in named], seed, threads, reporter, cancel)
            named.append((name, Result._of(run)))
        results = dict(zip(distinct_names([name for name, _ in named]), (result for _, result in named), strict=True))
        compared = compare_results(results, folds, population, seed, threads, progress, cancel, time_to_validate)
        if place is not None:
            save_comparison(compared, place, fitted, report, cancel)
    return compared


def compare_results(
    results: dict[str, Result],
    folds: int | None,
    population: str,
    seed: int,
    threads: int | None,
    progress: bool | ProgressCallback,
    cancel: Event | None = None,
    max_time: float | None = None,
) -> Comparison:
    from npsa.analyses.comparison.comparing import cross_validated
    from npsa.analyses.comparison.differences import model_features
    from npsa.api.comparison import Comparison, was_interrupted

    features = model_features(results)
    if folds is None:
        subjects = min(each.pred["id"].nunique() for each in results.values())
        folds = min(_FOLDS, subjects) if features and subjects > 1 else 0
    if was_interrupted(results):
        folds = 0
    with reporting(progress) as reporter:
        scores = cross_validated(results, folds, population, seed, threads, reporter, cancel, max_time)
    return Comparison(results, scores, population, features, files_read())


def _is_run(source: object) -> bool:
    from npsa.api.result import Result

    return isinstance(source, Result) or (isinstance(source, str | os.PathLike) and os.path.isdir(source))


def _named_runs(sources: list[Result | PathLike], options: dict[str, Any]) -> list[tuple[str, Result]]:
    """A run of Pmetrics that has no model takes that of the first of our own with its parameters."""
    from io_pmetrics.runs.finished import ModelNeeded
    from npsa.api.import_run import import_run
    from npsa.populations.run_origin import population_of
    from npsa.results.destination import pmetrics_run

    theirs = {
        place: folder
        for place, source in enumerate(sources)
        if isinstance(source, str | os.PathLike) and (folder := pmetrics_run(Path(source)))
    }
    named = {place: _named_run(source) for place, source in enumerate(sources) if place not in theirs}
    own = [run for _, run in named.values() if not run.pred.empty]
    for place, folder in theirs.items():
        try:
            imported = import_run(folder, **options)
        except ModelNeeded as needed:
            like = next((run for run in own if set(run.theta) == {*needed.parameters, "prob"}), None)
            if like is None:
                raise with_more_text(
                    needed, " That is an option of `npsa import`, whose run can be compared."
                ) from None
            imported = import_run(folder, model=population_of(like).model, **options)
        named[place] = f"pmetrics-{folder.resolve().name}", imported
    return [named[place] for place in sorted(named)]


def _named_run(source: Result | PathLike) -> tuple[str, Result]:
    from npsa.api.result import Result
    from npsa.likelihood.ranks import world
    from npsa.populations.as_fitted import as_fitted

    if isinstance(source, str | os.PathLike):
        return Path(source).resolve().name, Result._of(world().lead(lambda: as_fitted(source)))
    checked = as_fitted(source)
    return source.method, source if checked is source else Result._of(checked)


def _fits(
    sources: tuple[Any, ...], methods: list[Method], place: ComparisonFolder | None, options: dict[str, Any]
) -> dict[str, Result]:
    from npsa.analyses.comparison.comparing import distinct_names
    from npsa.likelihood.ranks import world

    if not methods:
        raise InputError("methods is empty. Name at least one.")
    names = distinct_names([method.name for method in methods])
    if place is not None:
        world().lead(lambda: place.prepare(names))
    fitted = {}
    for name, method in zip(names, methods, strict=True):
        out = None if place is None else place.workplace / name
        fitted[name] = fit(*sources, out=out, method=method, **options)
        if fitted[name].stop_reason == "interrupted":
            break
    return fitted
