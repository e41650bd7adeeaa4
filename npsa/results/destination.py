"""The one check of a place that a run, a comparison, an analysis or a file is to be written to."""

from collections.abc import Sequence
from pathlib import Path

from npsa.results.saving import interrupted_save, require_unlocked, require_writable
from pkmodels.errors import InputError, located

RECORD = "result.json"
"""The file that marks a folder as a finished run."""


def holds_run(folder: Path) -> bool:
    return (folder / RECORD).exists() or interrupted_save(folder, RECORD) is not None


def check_destination(
    folder: Path, names: Sequence[str], force: bool, *, may_hold_run: bool = False, before_work: bool = False
) -> None:
    """Raise InputError unless these files can be written in the folder, and would replace nothing without `force`.

    Only a run may go into a run's folder, unless that is allowed by `may_hold_run`. `before_work` also looks for files
    that another program holds. Once the work is done it is better to try, since the new files are then kept.
    """
    paths = [folder / name for name in names]
    for parent in dict.fromkeys(path.parent for path in paths):
        require_writable(parent)
    if holds_run(folder) and not may_hold_run:
        if RECORD not in names:
            problem = "is a run's own folder. Give this another, such as a folder inside it."
            raise InputError(located(problem, str(folder)))
        if not force:
            problem = "holds a finished run. Choose another folder, or replace it with --force."
            raise InputError(located(problem, str(folder)))
    for name, path in zip(names, paths, strict=True):
        if path.is_dir():
            raise InputError(
                located("is a folder, where a file is to be written. Move it, or write elsewhere.", str(path))
            )
        if path.exists() and not force:
            if len(names) == 1:
                raise InputError(located("exists already. Write elsewhere, or replace it with --force.", str(path)))
            raise InputError(located(f"already holds {name}. Choose another folder, or use --force.", str(folder)))
    if before_work:
        require_unlocked(paths)
