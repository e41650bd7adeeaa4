"""Whether two checkouts give the same results, over a fixed list of command lines.

    python -m benchmarks.unchanged record CHECKOUT FOLDER [--only WORD ...] [--runs-from OTHER_FOLDER] [--timed]
    python -m benchmarks.unchanged compare BEFORE AFTER [--words]

A recording has a folder for each case, with the files that the command wrote, its two streams, its exit status and its
seconds. Numbers must be equal, but for rounding in their last digit.
The wording of messages may differ, and figures need only be there.
"""

import argparse
import contextlib
import csv
import difflib
import importlib
import importlib.util
import io
import json
import math
import multiprocessing
import os
import re
import runpy
import shutil
import sys
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

from benchmarks.unchanged_commands import CASES, write_inputs

_PACKAGES = ("npsa", "pkmodels", "io_pmetrics")
_COPY = "COPY:"
_STATUS = "status.json"
_MARK = "recording.txt"

_NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
_LEVEL = re.compile(r"^(STOP|Warning|Note|Error):", re.MULTILINE)
_MARKUP = re.compile(r"<(style|script|svg)\b.*?</\1>|<[^>]*>", re.DOTALL)
_ELAPSED = re.compile(r" *\d[\d.,]* (?:s|seconds?)\b")
_VERSION = re.compile(r"\b\d+\.\d+\.\d+\b")
# These keys and columns tell when and with what a result was made, and are no part of it. A checksum covers
# the wording of warnings, and all else that it covers is compared directly.
_IGNORED = {"seconds", "versions", "checksum", "fingerprint"}
# These files hold nothing but checksums of the others.
_LISTS_OF_CHECKSUMS = (".npsa-analysis.json", ".npsa-comparison.json")
# Two ways to write one formula can differ by this much. Such cells are counted apart from the equal ones.
_ROUNDING = 1e-14
# These hold sentences, whose wording is free.
_PROSE = {"warnings", "message", "note"}


def record(checkout: Path, folder: Path, only: list[str], runs_from: Path | None, timed: bool) -> None:
    """Run the chosen cases with the checkout's code, and keep all that they write in the folder."""
    chosen = [name for name in CASES if not only or name.startswith(tuple(only))]
    if not chosen:
        sys.exit(f"No case starts with {' or '.join(only)}.")
    if not (checkout / "npsa").is_dir():
        sys.exit(f"{checkout} is not a checkout of npsa.")
    _empty(folder)
    (folder / _MARK).write_text(f"{checkout}\n", encoding="utf-8")
    # Tables are laid out for the terminal's width, which must not differ between two recordings.
    os.environ["COLUMNS"] = "120"
    with contextlib.chdir(folder):
        if runs_from:
            shutil.copytree(runs_from / "inputs", "inputs")
        elif _in_new_process(_make_inputs, checkout) != 0:
            sys.exit("The input files could not be made.")
        for name in _with_sources(chosen):
            if runs_from and name not in chosen:
                # Without its status, a copy does not count as a case that was run.
                shutil.copytree(runs_from / name, name, ignore=shutil.ignore_patterns(_STATUS))
            else:
                _record_case(checkout, name, timed)


def _empty(folder: Path) -> None:
    """Make an empty folder. Only an earlier recording is deleted, so that a slip in the path loses nothing."""
    if (folder / _MARK).exists():
        shutil.rmtree(folder)
    if folder.exists() and any(folder.iterdir()):
        sys.exit(f"{folder} is not empty, and is not a recording.")
    folder.mkdir(parents=True, exist_ok=True)


def _with_sources(chosen: list[str]) -> list[str]:
    """The chosen cases and those whose output they read, in the order of the list."""
    needed = set(chosen)
    for name in reversed(CASES):
        if name in needed:
            needed |= {word.removeprefix(_COPY).split("/")[0] for word in CASES[name] if "/" in word}
    return [name for name in CASES if name in needed]


def _in_new_process(function: Callable[..., None], *arguments: object) -> int | None:
    process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
    process.start()
    process.join()
    return process.exitcode


def _load(checkout: Path) -> None:
    """Import the checkout's packages in place of the installed ones."""
    if "npsa" not in sys.modules:
        sys.path.insert(0, str(checkout))
        # The folder `datasets` lies outside of `npsa`, so the search path alone would find the installed one.
        spec = importlib.util.spec_from_file_location("npsa.datasets", checkout / "datasets" / "__init__.py")
        if spec and spec.loader and (checkout / "datasets").is_dir():
            sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[spec.name])
    importlib.import_module("npsa")


def _check_origins(checkout: Path) -> None:
    """Refuse a mix of two checkouts, which would compare equal for the wrong reason."""
    for name, module in list(sys.modules.items()):
        if name.split(".")[0] in _PACKAGES and module.__file__ and not Path(module.__file__).is_relative_to(checkout):
            raise RuntimeError(f"{name} was imported from {module.__file__}, and not from {checkout}.")


def _make_inputs(checkout: Path) -> None:
    _load(checkout)
    write_inputs(Path("inputs"))
    sys.argv = ["simulate", "renal", "30", "inputs/tutorial"]
    runpy.run_module("npsa.datasets.simulate", run_name="__main__")
    _check_origins(checkout)


def _record_case(checkout: Path, name: str, timed: bool) -> None:
    Path(name).mkdir()
    words = list(_command_line(name))
    wall, cpu = time.perf_counter(), _cpu_seconds()
    status = _in_new_process(_run_and_exit, checkout, name, words) if timed else _run(checkout, name, words)
    wall, cpu = time.perf_counter() - wall, _cpu_seconds() - cpu
    outcome = {"command": words, "status": status, "wall": wall, "cpu": cpu, "timed": timed}
    Path(name, _STATUS).write_text(json.dumps(outcome), encoding="utf-8")
    print(f"{name:28} exit {status}  {wall:6.1f} s", flush=True)


def _cpu_seconds() -> float:
    times = os.times()
    return times.user + times.system + times.children_user + times.children_system


def _command_line(name: str) -> Iterator[str]:
    """The case's words with its placeholders filled in. The copies of runs are made on the way."""
    for word in CASES[name]:
        if word == "OUT":
            yield from ("--out", f"{name}/out")
        elif word.startswith(_COPY):
            run = Path(word.removeprefix(_COPY))
            copy = Path(name, run.parts[0])
            shutil.copytree(run, copy)
            yield copy.as_posix()
        else:
            yield word


def _run_and_exit(checkout: Path, name: str, words: list[str]) -> None:
    sys.exit(_run(checkout, name, words))


def _run(checkout: Path, name: str, words: list[str]) -> int:
    """Run one command in this process, and return its exit status."""
    _load(checkout)
    sys.argv = ["npsa", *words]
    status = 0
    with (
        open(f"{name}/stdout.txt", "w", encoding="utf-8") as stdout,
        open(f"{name}/stderr.txt", "w", encoding="utf-8") as stderr,
        contextlib.redirect_stdout(stdout),
        contextlib.redirect_stderr(stderr),
        # Python shows a warning only once, so each case must start with none remembered.
        warnings.catch_warnings(),
    ):
        try:
            importlib.import_module("npsa.cli").main()
        except SystemExit as leaving:
            status = int(leaving.code or 0)
        except Exception:
            traceback.print_exc()
            status = 1
    _check_origins(checkout)
    return status


@dataclass
class Differences:
    """The differences that have been found so far, and how much has been compared."""

    differences: list[str] = field(default_factory=list)
    wording: list[str] = field(default_factory=list)
    tables: int = 0
    cells: int = 0
    rounded: int = 0

    def folders(self, before: Path, after: Path) -> None:
        old, new = _files(before), _files(after)
        self.differences += [f"{after.name}/{name}: no longer written" for name in sorted(old - new)]
        self.differences += [f"{after.name}/{name}: newly written" for name in sorted(new - old)]
        for name in sorted(old & new):
            if name.suffix in (".csv", ".json", ".txt", ".html") and name.name not in _LISTS_OF_CHECKSUMS:
                self._file(f"{after.name}/{name}", _read(before, name), _read(after, name))

    def _file(self, place: str, old: str, new: str) -> None:
        if place.endswith(".json"):
            self._table(place, dict(_leaves(json.loads(old))), dict(_leaves(json.loads(new))))
        elif place.endswith(".csv") or _is_csv(old):
            self._table(place, _cells(old), _cells(new))
        elif place.endswith(".html"):
            self._words(place, _page_text(old), _page_text(new))
        else:
            self._text(place, _without_times(old), _without_times(new))

    def _table(self, place: str, old: dict[tuple[str, ...], str], new: dict[tuple[str, ...], str]) -> None:
        self.tables += 1
        self.cells += len(old)
        unmatched = sorted(old.keys() ^ new.keys())
        if unmatched:
            self.differences.append(f"{place}: {len(unmatched)} cells on one side only, as {'/'.join(unmatched[0])}")
        changed = []
        for key in old:
            if key not in new or old[key] == new[key]:
                continue
            if _PROSE.intersection(key):
                self._words(f"{place} {'/'.join(key)}", old[key], new[key])
            elif _relative_difference(old[key], new[key]) <= _ROUNDING:
                self.rounded += 1
            else:
                changed.append(key)
        if changed:
            worst = max(changed, key=lambda key: _relative_difference(old[key], new[key]))
            self.differences.append(
                f"{place}: {len(changed)} cells differ, most at {'/'.join(worst)}: {old[worst]} -> {new[worst]} "
                f"(relative {_relative_difference(old[worst], new[worst]):.2g})"
            )

    def _text(self, place: str, old: str, new: str) -> None:
        self._words(place, old, new)
        if _levels(old) != _levels(new):
            self.differences.append(f"{place}: messages {_levels(old)} -> {_levels(new)}")
        # Standard error has only progress and messages, of which just the count must stay.
        if place.endswith("stderr.txt"):
            return
        was, now = _NUMBER.findall(old), _NUMBER.findall(new)
        if was != now:
            first = next(k for k, pair in enumerate(zip_longest(was, now)) if pair[0] != pair[1])
            shown = slice(first, first + 5)
            self.differences.append(f"{place}: from number {first + 1} on, {was[shown]} -> {now[shown]}")

    def _words(self, place: str, old: str, new: str) -> None:
        self.wording += difflib.unified_diff(old.splitlines(), new.splitlines(), place, place, n=0, lineterm="")


def _files(folder: Path) -> set[Path]:
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and path.name != _STATUS}


def _read(case: Path, name: Path) -> str:
    """A file's text without the checkout's path, which shows wherever a bundled example is named."""
    checkout = (case.parent / _MARK).read_text(encoding="utf-8").strip()
    return (case / name).read_text(encoding="utf-8").replace(checkout + os.sep, "CHECKOUT/")


def _is_csv(text: str) -> bool:
    """Whether a stream is a table, which shows in a header of bare names."""
    return re.match(r"\w+(,\w+)+\n", text) is not None


def _cells(text: str) -> dict[tuple[str, ...], str]:
    """Each cell by its row and its column's name. The header is a row too, so the order of the columns counts."""
    rows = list(csv.reader(io.StringIO(text)))
    cells: dict[tuple[str, ...], str] = {}
    for line, row in enumerate(rows, start=1):
        for column, cell in enumerate(row):
            name = rows[0][column] if column < len(rows[0]) else ""
            if name not in _IGNORED:
                cells[f"line {line}", f"column {column + 1}", name] = cell
    return cells


def _leaves(value: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], str]]:
    """Each value of a JSON document, by the keys that lead to it."""
    if isinstance(value, dict) and value:
        for key, each in value.items():
            if key not in _IGNORED:
                yield from _leaves(each, (*path, key))
    elif isinstance(value, list) and value:
        for index, each in enumerate(value):
            yield from _leaves(each, (*path, str(index)))
    else:
        yield path, json.dumps(value)


def _relative_difference(old: str, new: str) -> float:
    """It is infinite unless both cells are finite numbers."""
    try:
        was, now = float(old), float(new)
    except ValueError:
        return math.inf
    if not math.isfinite(was - now):
        return math.inf
    if was == now:
        return 0.0
    return abs(was - now) / max(abs(was), abs(now))


def _levels(text: str) -> dict[str, int]:
    return dict(Counter(level.lower() for level in _LEVEL.findall(text)))


def _without_times(text: str) -> str:
    """The text without versions, elapsed times and any table's column of seconds."""
    lines = []
    column_end = 0
    for line in text.splitlines():
        if " Seconds" in line:
            column_end = line.index(" Seconds") + len(" Seconds")
        elif not line:
            column_end = 0
        elif column_end:
            # The column is aligned on its right edge.
            line = line[:column_end].rstrip("0123456789.,").rstrip() + line[column_end:]
        lines.append(_VERSION.sub("VERSION", _ELAPSED.sub(" SECONDS", line)))
    return "\n".join(lines)


def _page_text(page: str) -> str:
    lines = (" ".join(line.split()) for line in _MARKUP.sub(" ", page).splitlines())
    return _without_times("\n".join(line for line in lines if line))


def compare(before: Path, after: Path, words: bool) -> bool:
    """Print how the cases in `after` differ from those in `before`, and return whether their results are the same."""
    names = sorted(path.parent.name for path in after.glob(f"*/{_STATUS}"))
    if not names:
        sys.exit(f"{after} has no recorded case.")
    found = Differences()
    found.folders(before / "inputs", after / "inputs")
    for name in names:
        if not (before / name / _STATUS).exists():
            found.differences.append(f"{name}: not recorded in {before}")
            continue
        old, new = (json.loads((folder / name / _STATUS).read_text(encoding="utf-8")) for folder in (before, after))
        if old["status"] != new["status"]:
            found.differences.append(f"{name}: exit status {old['status']} -> {new['status']}")
        found.folders(before / name, after / name)
        print(_times(name, old, new))
    if words:
        print(*found.wording, sep="\n")
    elif found.wording:
        print("Some words differ, which --words shows.")
    for difference in found.differences:
        print(f"DIFFERENT {difference}")
    print(f"{len(names)} cases, {found.tables} tables, {found.cells} cells: {len(found.differences)} differences.")
    print(f"{found.rounded} cells differ only by rounding.")
    return not found.differences


def _times(name: str, old: dict[str, Any], new: dict[str, Any]) -> str:
    line = f"{name:28} {old['wall']:6.1f} s -> {new['wall']:6.1f} s   wall x{new['wall'] / old['wall']:.2f}"
    if old["cpu"]:
        line += f"   CPU x{new['cpu'] / old['cpu']:.2f}"
    if old["timed"] != new["timed"]:
        line += "   (only one includes the start of a process)"
    return line


def main() -> None:
    parser = argparse.ArgumentParser(description="Show that two checkouts give the same results.")
    actions = parser.add_subparsers(dest="action", required=True)
    recording = actions.add_parser("record", help="run the commands, and keep what they write")
    recording.add_argument("checkout", type=_absolute)
    recording.add_argument("folder", type=_absolute, help="an earlier recording there is replaced")
    recording.add_argument("--only", nargs="+", default=[], metavar="WORD", help="the cases that start with these")
    recording.add_argument("--runs-from", type=_absolute, metavar="FOLDER", help="take its inputs and fitted runs")
    recording.add_argument("--timed", action="store_true", help="start a process for each command, as a user does")
    comparing = actions.add_parser("compare", help="compare the cases that the second recording has")
    comparing.add_argument("before", type=_absolute)
    comparing.add_argument("after", type=_absolute)
    comparing.add_argument("--words", action="store_true", help="also show how the wording differs")
    given = parser.parse_args()
    if given.action == "record":
        if given.runs_from == given.folder:
            parser.error("the runs must come from another folder than the one that is written")
        record(given.checkout, given.folder, given.only, given.runs_from, given.timed)
    elif not compare(given.before, given.after, given.words):
        sys.exit(1)


def _absolute(path: str) -> Path:
    return Path(path).resolve()


if __name__ == "__main__":
    main()
