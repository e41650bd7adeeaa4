"""The folder of a comparison: its table, and the runs that were fitted for it, each in a folder of its own."""

import contextlib
import csv
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

from npsa.results.analysis_folder import files_of_analysis
from npsa.results.contents import is_as_written, list_of, read_list
from npsa.results.destination import (
    CHECKPOINT,
    PAGE,
    RECORD,
    RUN_FILES,
    check_destination,
    holds_run,
    is_input,
    is_same,
    require_no_input,
)
from npsa.results.folder import check_run_folder, files_of_run
from npsa.results.run import Run
from npsa.results.saving import remove, remove_empty_folders, replace_files, write_file

TABLE = "comparison.csv"
CHOSEN = "chosen"
# A search for a structure that goes on through the covariates adds a run and two analyses.
FINAL = "final"
COVARIATES = "covariates"
TABLES = "tables"
_EXTRAS = (PAGE, "likelihood_vs_time.png", "support_points.png", "obs_vs_pred.png", "held_out.png")
_LIST = ".npsa-comparison.json"
_UNFINISHED = "unfinished-comparison"
_NAME_OF_METHOD = re.compile(r"(hybrid|osat|npsa|npag)(-\d+)?")
_NAME_OF_STRUCTURE = re.compile(r"(one|two|three)_comp_(iv|oral)(-lag)?-(gamma|lambda)")


def check_comparison_folder(folder: Path, force: bool, before_work: bool = False) -> None:
    check_destination(folder, [TABLE, *_EXTRAS], force, before_work=before_work)


@dataclass(frozen=True)
class ComparisonFolder:
    """The place of a comparison that is being made. Whoever writes through it must have claimed `folder`.

    Its fits are saved under `workplace`. That is the folder itself, unless an earlier comparison is there, which must
    stay whole until the new one is.
    """

    folder: Path
    workplace: Path
    force: bool
    resume: bool

    @classmethod
    def of(cls, folder: Path, force: bool, resume: bool = False) -> "ComparisonFolder":
        check_comparison_folder(folder, force or resume, before_work=True)
        goes_on = resume and (folder / _UNFINISHED).exists()
        replaces = force and ((folder / TABLE).exists() or bool(_subfolders_with_runs(folder)))
        workplace = folder / _UNFINISHED if goes_on or replaces else folder
        return cls(folder, workplace, force, resume)

    @property
    def keeps_earlier(self) -> bool:
        return self.workplace != self.folder

    def prepare(self, names: Collection[str]) -> None:
        """Make ready for the fits of these names."""
        if not self.keeps_earlier:
            return
        for name in names:
            earlier = self.folder / name
            require_no_input(earlier / file for file in RUN_FILES)
            if self.resume and self.force and not (self.workplace / name).exists():
                for file in reversed(files_of_run(earlier)):
                    write_file(self.workplace / name / file, (earlier / file).read_bytes())

    def write(self, table: bytes, fitted: Mapping[str, Run], compared: Collection[Run]) -> None:
        """Put the table and the `fitted` runs, which are saved under `workplace`, in the place of the earlier ones."""
        check_comparison_folder(self.folder, force=True)
        outdated, set_aside = self._earlier_files(fitted, compared)
        files = {}
        if self.keeps_earlier:
            for name, run in fitted.items():
                check_run_folder(self.folder / name, run._inputs, force=True)
                outdated += self._files_in(name)
                for file in reversed(files_of_run(self.workplace / name)):
                    files[f"{name}/{file}"] = (self.workplace / name / file).read_bytes()
        records = {f"{name}/{RECORD}": (self.workplace / name / RECORD).read_bytes() for name in fitted}
        # An earlier run that stays is still the folder's own, so the next new fits must take its place too.
        for name in self._listed_runs() or ():
            record = f"{name}/{RECORD}"
            if record not in (*records, *outdated, *set_aside):
                records[record] = (self.folder / record).read_bytes()
        if f"{FINAL}/{RECORD}" in (*outdated, *set_aside):  # Its analyses would pass for those of the new verdict.
            for name in (COVARIATES, TABLES):
                of_analysis = [f"{name}/{file}" for file in files_of_analysis(self.folder / name)]
                if f"{FINAL}/{RECORD}" in outdated:
                    outdated += of_analysis
                else:
                    set_aside += of_analysis
        files = {_LIST: list_of(records), **files, TABLE: table}
        replace_files(self.folder, files, [*outdated, *_EXTRAS], set_aside)
        for name, run in fitted.items():
            run._kept.folder = (self.folder / name).absolute()
        if self.keeps_earlier and fitted:
            self._clear_workplace()

    def _earlier_files(self, fitted: Collection[str], compared: Collection[Run]) -> tuple[list[str], list[str]]:
        """Of the earlier comparison's runs that this one lacks: the files to delete, and those to move aside."""
        listed = self._listed_runs()
        earlier = listed or []
        if listed is None and (fitted or (self.folder / TABLE).exists()):
            earlier = self._runs_up_to_0_2()
        earlier = [name for name in earlier if name not in fitted]
        in_use = [name for name in earlier if self._is_in_use(name, compared)]
        if in_use and not fitted:
            # Some of the folder's own runs are compared again, so the others still belong here. The verdict does not.
            earlier = [name for name in earlier if name in (CHOSEN, FINAL)]
        files = []
        for name in earlier:
            if name not in in_use:
                files += self._files_in(name)
        # A fit may have taken hours, so it is deleted only if it is surely ours, and new fits were to replace it.
        if listed is not None and fitted and self.force:
            return files, []
        return [], files

    def _listed_runs(self) -> list[str] | None:
        """The runs that were fitted for the earlier comparison, and not replaced since; or None if it left no list."""
        listed = read_list(self.folder / _LIST)
        if listed is None:
            return None
        return [Path(name).parent.name for name in listed if is_as_written(self.folder / name, listed[name])]

    def _runs_up_to_0_2(self) -> list[str]:
        """The runs that, to judge by their names alone, were fitted for a comparison that left no list."""
        in_table = []
        with contextlib.suppress(OSError, ValueError, csv.Error):
            rows = csv.DictReader((self.folder / TABLE).read_text(encoding="utf-8").splitlines())
            in_table = [row.get("run") for row in rows]
        present = _subfolders_with_runs(self.folder)
        methods = [name for name in present if _NAME_OF_METHOD.fullmatch(name) and name in in_table]
        structures = [name for name in present if _NAME_OF_STRUCTURE.fullmatch(name)]
        if structures and CHOSEN in present:
            structures.append(CHOSEN)
        return methods + structures

    def _is_in_use(self, name: str, compared: Collection[Run]) -> bool:
        if any(run._kept.folder and is_same(run._kept.folder, self.folder / name) for run in compared):
            return True
        return any(is_input(self.folder / file) for file in self._files_in(name))

    def _files_in(self, name: str) -> list[str]:
        return [f"{name}/{file}" for file in files_of_run(self.folder / name)]

    def _clear_workplace(self) -> None:
        for name in _subfolders_with_runs(self.workplace):
            files = [f"{_UNFINISHED}/{name}/{file}" for file in files_of_run(self.workplace / name)]
            if not any(is_input(self.folder / file) for file in files):
                for file in files:
                    remove(self.folder / file)
                remove_empty_folders(self.folder, files)


def _subfolders_with_runs(folder: Path) -> list[str]:
    names = []
    for path in sorted(folder.glob("*")):
        with contextlib.suppress(OSError):  # A folder that may not be read is none of ours.
            if path.is_dir() and (holds_run(path) or (path / CHECKPOINT).exists()):
                names.append(path.name)
    return names
