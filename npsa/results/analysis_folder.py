"""Writes the folder of an analysis, in the place of all that an earlier one left there and of nothing else."""

import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path

from npsa.results.contents import is_as_written, list_of, read_list
from npsa.results.destination import check_destination, is_input, refuse_users_file, require_no_input
from npsa.results.digests import digest
from npsa.results.locks import claimed
from npsa.results.saving import replace_files
from pkmodels.errors import listing
from pkmodels.notes import Kind, Note

SUMMARY = "summary.txt"
_LIST = ".npsa-analysis.json"
_NAMES_THAT_USERS_GIVE = ("data.csv", "model.txt")
# Up to 0.2 no list was written. A command's folder is known by its main table, with the columns that this began with.
# After those come the names, less their endings, that the command's other files could have.
_UP_TO_0_2 = (
    ("assay", "degree,c0", ""),
    ("covariates", "parameter,covariate,form", "effects|spread|steps|forest|model"),
    ("exposure", "id,regimen,block", "data|parameters|profiles"),
    ("doses", "time,dose,duration,until", "posterior|options|course|patient"),
    ("dosing_table", "stratum,regimen", "options|heat_map"),
    ("forecast", "id,block,time,outeq", "forecasts|subjects|performance"),
    ("nca_summary", "outeq,route,state", "nca"),
    ("npde_tests", "outeq,n,mean", "npde|vpc|vpc_log|vpc_censored|censored|cross_validation|bootstrap"),
    ("parameters", "parameter,mean,sd,cv", "draws|estimates|groups|correlations|candidates|subjects|marginals"),
    ("parameters", "name,kind,unit", "profiles|methods|tables"),
    ("pta", "regimen,start,end", "cfr|subjects|heat_map"),
    ("samples", "id,time,outeq,block", r"covariates|nca|correlations|explore|(profiles|by_dose|ranges)_\d+"),
    ("sampling_times", "design,times", ""),
)
# These names were only ever given to figures or pages, whereas a user may well have a table such as patient.csv.
_NEVER_TABLES = ("patient", "course", "forecasts", "explore", "tables", "methods", "model")


def check_analysis_folder(folder: Path, names: Sequence[str], force: bool, before_work: bool = False) -> None:
    """Raise InputError unless an analysis with these files can be written here."""
    require_no_input(folder / name for name in names)
    for name in names:
        if name in _NAMES_THAT_USERS_GIVE and (folder / name).is_file() and not _was_written_here(folder, name):
            refuse_users_file(folder / name)
    check_destination(folder, names, force, before_work=before_work)


def write_analysis(folder: Path, files: Mapping[str, bytes], force: bool) -> None:
    """The last of the `files` must be the summary. An earlier file that was edited since, or is an input, stays."""
    with claimed(folder):
        check_analysis_folder(folder, list(files), force)  # Another command may have come first.
        listed = read_list(folder / _LIST)
        earlier = _files_up_to_0_2(folder) if listed is None else list(listed)
        left_over = [name for name in earlier if name not in files and (folder / name).is_file()]
        left_over = [name for name in left_over if not is_input(folder / name)]
        # A table of the user's, such as covariates.csv, may happen to have the name of one of ours.
        in_the_way = [name for name in files if name.endswith(".csv") and name not in earlier]
        if listed is None and "model.txt" in files:  # Nothing tells the one that 0.2 wrote from the user's.
            in_the_way.append("model.txt")
        in_the_way = [name for name in in_the_way if _would_be_lost(folder / name, files[name])]
        # The list is the first file to arrive and the last to leave, so that even a kill leaves no file unlisted.
        with_list = {_LIST: list_of(files), **files}
        if listed is None:
            replace_files(folder, with_list, set_aside=[*left_over, *in_the_way])
            return
        outdated = [name for name in left_over if is_as_written(folder / name, listed[name])]
        replace_files(folder, with_list, outdated, set_aside=in_the_way)
    edited = [name for name in left_over if name not in outdated]
    if edited:
        text = f"{folder} still holds {listing(edited)}, edited since an earlier analysis and no part of this one."
        warnings.warn(Note(text, Kind.SAVING), stacklevel=2)


def files_of_analysis(folder: Path) -> list[str]:
    """The names of the files that an analysis wrote here, but for any that was edited since or is an input."""
    listed = read_list(folder / _LIST)
    if listed is None:
        return []
    unchanged = [name for name in listed if is_as_written(folder / name, listed[name])]
    return [*(name for name in unchanged if not is_input(folder / name)), _LIST]


def _would_be_lost(path: Path, new_content: bytes) -> bool:
    return path.is_file() and not is_as_written(path, digest(new_content))


def _was_written_here(folder: Path, name: str) -> bool:
    listed = read_list(folder / _LIST)
    if listed is None:
        return name in _files_up_to_0_2(folder)
    return name in listed and is_as_written(folder / name, listed[name])


def _files_up_to_0_2(folder: Path) -> list[str]:
    """The files that, to judge by their names and by the main table, are those of an analysis that left no list."""
    if not (folder / SUMMARY).is_file():
        return []
    patterns = []
    for table, columns, other_names in _UP_TO_0_2:
        if _line(folder / f"{table}.csv", 0).startswith(columns):
            patterns.append(f"{table}|{other_names}")
    found = []
    for path in sorted(folder.iterdir()):
        if any(re.fullmatch(pattern, path.stem) for pattern in patterns) and _has_our_ending(path):
            found.append(path.name)
    if "data.csv" in found and not _has_simulated_subjects(folder):
        found.remove("data.csv")
    return found


def _has_simulated_subjects(folder: Path) -> bool:
    """Whether data.csv begins with the subject that exposure.csv does. A study's own may have been put back there."""
    in_data = _line(folder / "data.csv", 1).partition(",")[0]
    in_exposure = _line(folder / "exposure.csv", 1).partition(",")[0]
    return in_data == in_exposure


def _line(path: Path, number: int) -> str:
    """A line of a file, counted from 0. It is empty if there is none."""
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            return next(islice(file, number, None), "")
    except OSError:
        return ""


def _has_our_ending(path: Path) -> bool:
    if path.suffix == ".csv":
        return path.stem not in _NEVER_TABLES
    if path.suffix == ".txt":
        return path.stem in ("model", "methods")
    return path.suffix in (".html", ".png", ".pdf", ".svg")
