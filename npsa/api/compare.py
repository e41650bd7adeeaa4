"""The function `compare`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from npsa.api.methods import METHODS, Method, as_method
from npsa.inputs.options import DEFAULT_SEED, require_count
from pkmodels.errors import InputError

if TYPE_CHECKING:
    from npsa.api.comparison import Comparison
    from npsa.api.result import Result
    from npsa.inputs.sources import PathLike, TableSource

import os

from npsa.api.fit import fit
from npsa.api.load import load

_FOLDS = 5


def compare(
    *sources: Any,
    out: PathLike | None = None,
    methods: Sequence[str | Method] | None = None,
    points: Sequence[TableSource] = (),
    folds: int | None = None,
    population: str = "smooth",
    report: bool = True,
    force: bool = False,
    progress: bool = False,
    **options: Any,
) -> Comparison:
    """Fit with several methods, or take finished runs, and set them side by side.

    Parameters
    ----------
    *sources : data and a model; or Results and run folders
        The data and the model to fit, or finished runs. A folder of Pmetrics, or a points file, may stand among them.
    out : path, optional
        The folder for the table and the figures, and for each method's run.
    methods : list of names or method objects, optional
        The methods to fit with; by default all four.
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
    progress : bool, default False
        Show the progress on standard error.
    **options : keywords
        Those of `fit`, such as `seed`, `sd_from` or `max_time`.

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
    from npsa.analyses.choice import require_population
    from npsa.analyses.comparing import distinct, require_same_data, rescored
    from npsa.api.comparison import check_folder
    from npsa.api.result import Result
    from npsa.inputs.sources import table_content, table_list
    from npsa.likelihood.ranks import world

    require_count("folds", folds or 0, least=0)
    require_population(population)
    folder, extra = None if out is None else Path(out), table_list(points)
    if folder is not None:
        world().lead(lambda: check_folder(folder, force or options.get("resume", False), before_work=True))
    tables = [source for source in sources if not _is_run(source)]
    if len(tables) < len(sources):
        if methods is not None or options.keys() - {"seed", "threads"}:
            raise InputError(
                "methods and fitting options are for DATA and MODEL. Finished runs are compared as they are."
            )
        named = _named_runs([source for source in sources if _is_run(source)], options | {"progress": progress})
        require_same_data(named)
        extra = tables + extra
    elif len(sources) == 2:
        for each in extra:
            table_content(each)  # A missing file should not wait for the fits.
        chosen = [as_method(method) for method in (METHODS if methods is None else methods)]
        named = _fits(sources, chosen, folder, {"report": report, "force": force, "progress": progress, **options})
    else:
        raise InputError("compare takes DATA and MODEL, or folders of finished runs.")
    seed, threads = options.get("seed", DEFAULT_SEED), options.get("threads")
    for source in extra:
        name, run = rescored(source, [result for _, result in named], seed, threads, progress)
        named.append((name, Result._of(run)))
    results = dict(zip(distinct([name for name, _ in named]), (result for _, result in named), strict=True))
    return compare_results(results, folds, population, seed, threads, progress, folder, report)


def compare_results(
    results: dict[str, Result],
    folds: int | None,
    population: str,
    seed: int,
    threads: int | None,
    progress: bool,
    folder: Path | None,
    report: bool,
) -> Comparison:
    from npsa.analyses.comparing import cross_validated
    from npsa.analyses.differences import model_features
    from npsa.api.comparison import Comparison
    from npsa.likelihood.ranks import world

    stopped, features = any(each.stop_reason == "interrupted" for each in results.values()), model_features(results)
    if folds is None:
        subjects = min(each.pred["id"].nunique() for each in results.values())
        folds = min(_FOLDS, subjects) if features and subjects > 1 else 0
    scores = cross_validated(results, 0 if stopped else folds, population, seed, threads, progress)
    compared = Comparison(results, scores, population, features)
    if folder is not None:
        world().lead(lambda: compared.save(folder, force=True, report=report and not stopped))
    return compared


def _is_run(source: object) -> bool:
    from npsa.api.result import Result

    return isinstance(source, Result) or (isinstance(source, str | os.PathLike) and os.path.isdir(source))


def _named_runs(sources: list[Result | PathLike], options: dict[str, Any]) -> list[tuple[str, Result]]:
    """A run of Pmetrics that has no model takes that of the first of our own with its parameters."""
    from io_pmetrics.runs.finished import ModelNeeded
    from io_pmetrics.runs.reader import run_folder
    from npsa.api.import_run import import_run
    from npsa.populations.fitted import Fitted

    theirs = {
        place: folder
        for place, source in enumerate(sources)
        if isinstance(source, str | os.PathLike) and (folder := run_folder(Path(source)))
    }
    named = {place: _named_run(source) for place, source in enumerate(sources) if place not in theirs}
    own = [run for _, run in named.values() if not run.pred.empty]
    for place, folder in theirs.items():
        try:
            imported = import_run(folder, **options)
        except ModelNeeded as needed:
            like = next((run for run in own if set(run.theta) == {*needed.parameters, "prob"}), None)
            if like is None:
                raise InputError(f"{needed} That is an option of `npsa import`, whose run can be compared.") from None
            imported = import_run(folder, model=Fitted(like).model, **options)
        named[place] = f"pmetrics-{folder.resolve().name}", imported
    return [named[place] for place in sorted(named)]


def _named_run(source: Result | PathLike) -> tuple[str, Result]:
    from npsa.likelihood.ranks import world

    if isinstance(source, str | os.PathLike):
        return Path(source).resolve().name, world().lead(lambda: load(source))
    return source.method, source


def _fits(
    sources: tuple[Any, ...], methods: list[Method], folder: Path | None, options: dict[str, Any]
) -> list[tuple[str, Result]]:
    from npsa.analyses.comparing import distinct

    if not methods:
        raise InputError("methods is empty. Name at least one.")
    named = []
    for name, method in zip(distinct([method.name for method in methods]), methods, strict=True):
        named.append((name, fit(*sources, out=folder and folder / name, method=method, **options)))
        if named[-1][1].stop_reason == "interrupted":
            break
    return named
