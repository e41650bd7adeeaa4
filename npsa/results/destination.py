"""The one check of a place that a run, a comparison, an analysis or a file is to be written to."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from io_pmetrics.files_read import files_read
from io_pmetrics.runs.reader import run_folder
from npsa.results.saving import interrupted_save, require_unlocked, require_writable
from pkmodels.errors import InputError, located

RECORD = "result.json"
"""The file that marks a folder as a finished run."""
TABLES = ("theta", "posterior", "pred", "cycles", "covs")
POPULATION = "population.json"
CHECKS = "checks.json"
LABELS = "labels.json"
CHECKPOINT = "checkpoint.json"
FIGURE = "obs_vs_pred.png"
PAGE = "report.html"
RUN_FILES = (RECORD, *(f"{name}.csv" for name in TABLES), FIGURE, PAGE, POPULATION, CHECKS, LABELS)
"""The files at the top of a run's folder."""


def holds_run(folder: Path) -> bool:
    return (folder / RECORD).exists() or interrupted_save(folder, RECORD) is not None


def pmetrics_run(folder: Path) -> Path | None:
    """The run of Pmetrics that this folder is, or whose `outputs` it is. A run of ours may be named outputs too."""
    top = run_folder(folder) if folder.exists() else None
    if top is None or (top / "outputs" / "inputs" / "data.csv").exists():
        return None
    return top


def check_destination(
    folder: Path, names: Sequence[str], force: bool, *, may_hold_run: bool = False, before_work: bool = False
) -> None:
    """Raise InputError unless these files can be written in the folder, and would replace nothing without `force`.

    Not even `force` replaces an input of the command that is running, or writes among the inputs of a run.
    Only a run may go into a run's folder, unless that is allowed by `may_hold_run`. `before_work` also looks for files
    that another program holds. Once the work is done it is better to try, since the new files are then kept.
    """
    paths = [folder / name for name in names]
    _require_outside_runs(folder, is_run=RECORD in names)
    require_no_input(paths)
    for parent in dict.fromkeys(path.parent for path in paths):
        require_writable(parent)
    if holds_run(folder):
        _require_room_beside_run(folder, names, force, may_hold_run)
    for name, path in zip(names, paths, strict=True):
        if path.is_dir():
            raise InputError(
                located("is a folder, where a file is to be written. Move it, or write elsewhere.", str(path))
            )
        if path.exists() and not force:
            if len(names) == 1:
                raise InputError(
                    located("exists already. Write elsewhere, or replace it with `force=True`.", str(path))
                )
            raise InputError(located(f"already holds {name}. Choose another folder, or use `force=True`.", str(folder)))
    if before_work:
        require_unlocked(paths)


def is_input(path: Path) -> bool:
    """Whether the command that is running has read this file, under this name or any other."""
    return any(is_same(path, source) for source in files_read())


def require_no_input(paths: Iterable[Path]) -> None:
    for path in paths:
        if is_input(path):
            problem = "is an input of this command, which not even `force=True` writes over. Choose another `out`."
            raise InputError(located(problem, str(path)))


def refuse_users_file(path: Path) -> None:
    """Raise InputError for data or a model that npsa did not write, and that it is about to replace."""
    problem = (
        "is not as npsa wrote it, and may be a study's own, so not even `force=True` writes over it. "
        "Choose another `out`, or move the file."
    )
    raise InputError(located(problem, str(path)))


def is_same(first: Path, second: Path) -> bool:
    """The file system is asked, since names cannot tell links, or whether upper and lower case differ."""
    try:
        return first.samefile(second)
    except (OSError, ValueError):
        return False


def _require_outside_runs(folder: Path, is_run: bool) -> None:
    real = Path(os.path.realpath(folder))
    as_typed = Path(os.path.abspath(folder))  # A run's inputs/ may itself be a link to somewhere else.
    for place in (real, *real.parents, as_typed, *as_typed.parents):
        run = place.parent
        if is_same(place, run / "inputs") and (holds_run(run) or pmetrics_run(run)):
            problem = f"is among the inputs of the run in {run}, which must stay as they are. Choose another `out`."
            raise InputError(located(problem, str(folder)))
    theirs = pmetrics_run(real)
    if theirs is not None and (is_run or theirs != real):
        raise InputError(
            located("is a run of Pmetrics, whose files must stay. Give `out` another folder.", str(folder))
        )


def _require_room_beside_run(folder: Path, names: Sequence[str], force: bool, may_hold_run: bool) -> None:
    if may_hold_run:
        for name in names:
            if name.lower() in (*RUN_FILES, CHECKPOINT):
                raise InputError(located("is one of a run's own files. Choose another name.", str(folder / name)))
    elif RECORD not in names:
        raise InputError(located("is a run's own folder. Give this another, such as a folder inside it.", str(folder)))
    elif not force:
        problem = "holds a finished run. Choose another folder, or replace it with `force=True`."
        raise InputError(located(problem, str(folder)))
