"""Replaces a run's smooth population, together with all that rests on it."""

import re
from pathlib import Path

from npsa.likelihood.ranks import is_root
from npsa.results.destination import CHECKS, PAGE, POPULATION
from npsa.results.folder import FIGURES, SMOOTH_PREFIX, files_of_run
from npsa.results.kept import is_saved_in, kept_content
from npsa.results.run import Run
from npsa.results.saving import replace_files, require_unlocked, require_writable
from npsa.results.smooth import SMOOTH_FORMAT, Smooth, smooth_record

_OUTDATED_FIGURE = re.compile(rf"{FIGURES}/(marginals|npde|vpc\w*|{SMOOTH_PREFIX}\w+)\.\w+")


def require_replaceable(run: Run) -> None:
    """Raise InputError if the run's folder could not take a new smooth population. It is for use before long work."""
    folder = _folder_of(run)
    if folder is not None:
        require_writable(folder)
        require_unlocked(folder / name for name in (POPULATION, *_outdated_files(folder)))


def replace_smooth(run: Run, smooth: Smooth) -> list[str]:
    """Keep this smooth population in place of the run's own. It gives the names of the files that were removed.

    A failure raises SaveError and changes nothing, since later doses would otherwise come from the old one unnoticed.
    """
    fingerprint, content = kept_content(run, smooth_record(smooth), SMOOTH_FORMAT)
    folder = _folder_of(run)
    removed = []
    if folder is not None:
        removed = _outdated_files(folder)
        replace_files(folder, {POPULATION: content}, removed)
    run._kept.files.pop((CHECKS, fingerprint), None)
    run._kept.files[POPULATION, fingerprint] = content
    return removed


def _folder_of(run: Run) -> Path | None:
    """The folder that holds the run, if there is one and this process is the one to write in it."""
    folder = run._kept.folder
    if folder is not None and is_root() and is_saved_in(run, folder):
        return folder
    return None


def _outdated_files(folder: Path) -> list[str]:
    return [name for name in files_of_run(folder) if name in (CHECKS, PAGE) or _OUTDATED_FIGURE.fullmatch(name)]
