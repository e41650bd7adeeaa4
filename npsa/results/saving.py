"""Writes files so that no failure loses both what was there and what was to replace it.

Python's `tempfile` is avoided: on Windows it tries for ever in a folder that it may not write to, and what it makes
can be read by its owner alone.
"""

import contextlib
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path

from pkmodels.errors import InputError, SaveError, located

_WORK = ".saving-"
_RETRIES, _PAUSE = 4, 0.05  # on Windows, a virus scanner or a reader may hold a file for a moment


def require_writable(folder: Path) -> None:
    try:
        probe = next(p for p in (folder, *folder.absolute().parents) if p.exists()) / _unique(".writing-")
        probe.touch(exist_ok=False)
    except OSError as error:
        message = f"cannot be written as a folder ({_cause(error)}). Choose another."
        raise InputError(located(message, str(folder))) from None
    remove(probe)


def require_unlocked(paths: Iterable[Path]) -> None:
    """Raise InputError if one of these files could not be replaced now. It is for use before long work."""
    for path in paths:
        try:
            if path.is_file():
                _move(path, path)  # Windows refuses even this while a spreadsheet has the file open
        except OSError as error:
            message = f"cannot be replaced ({_cause(error)}). Close the program that has it open, or write elsewhere."
            raise InputError(located(message, str(path))) from None


def remove(path: Path) -> None:
    """Delete a file whose staying behind would do no harm."""
    with contextlib.suppress(OSError):
        path.unlink()


def write_file(path: Path, content: bytes) -> None:
    """As `write_atomically`, with an error that can be shown to the user."""
    try:
        write_atomically(path, content)
    except OSError as error:
        raise SaveError(f"{path} could not be written ({_cause(error)}). Is it open in another program?") from error


def write_atomically(path: Path, content: bytes) -> None:
    aside = path.with_name(_unique(".writing-"))
    try:
        _write(aside, content)
        _move(aside, path)
    except BaseException:
        remove(aside)
        raise


def replace_files(folder: Path, files: Mapping[str, bytes], outdated: Iterable[str] = ()) -> None:
    """Put all of `files` in the folder and delete the `outdated`; or else change nothing there, and raise SaveError.

    The last of the files marks the set as whole, so it is the first to leave and the last to arrive. While it is away,
    a whole new set waits where `interrupted_save` finds it. If the old files cannot be replaced, that set is kept.
    """
    work = folder / _unique(_WORK)
    *others, marker = files
    try:
        for name in others:
            _write(work / "new" / name, files[name])
        write_atomically(work / "new" / marker, files[marker])
    except OSError as error:
        shutil.rmtree(work, ignore_errors=True)
        raise SaveError(f"{folder} could not be written ({_cause(error)}). What it held is unchanged.") from error
    done: list[tuple[Path, Path]] = []
    try:
        old = [name for name in dict.fromkeys([marker, *others, *outdated]) if (folder / name).is_file()]
        moves = [(folder / name, work / f"old-{k}") for k, name in enumerate(old)]
        for k, (name, content) in enumerate(files.items()):
            _write(work / f"copy-{k}", content)
            (folder / name).parent.mkdir(exist_ok=True)
            moves.append((work / f"copy-{k}", folder / name))
        for source, target in moves:
            _move(source, target)
            done.append((source, target))
    except OSError as error:
        restored = _undone(done)
        kept = _moved_beside(work, folder) if restored else work / "new"
        raise SaveError(
            f"{folder} could not be written ({_cause(error)}). Is one of its files open in another program? "
            f"{'What it held is unchanged, and the' if restored else 'The'} new files are whole in {kept}.",
            kept,
        ) from error
    with contextlib.suppress(OSError):
        for leftover in list(folder.glob(f"{_WORK}*")):
            shutil.rmtree(leftover, ignore_errors=True)


def interrupted_save(folder: Path, marker: str) -> Path | None:
    """Where the new files are whole, if `replace_files` was cut off while the folder had neither set."""
    if (folder / marker).exists():
        return None
    found = max(folder.glob(f"{_WORK}*/new/{marker}"), key=os.path.getmtime, default=None)
    return found.parent if found else None


def _undone(moves: list[tuple[Path, Path]]) -> bool:
    try:
        for source, target in reversed(moves):
            _move(target, source)
    except OSError:
        return False
    return True


def _moved_beside(work: Path, folder: Path) -> Path:
    """Give the new files a folder that a person would find, if that can be done."""
    try:
        names = (Path(f"{folder.resolve()}-new{k if k > 1 else ''}") for k in count(1))
        _move(work / "new", beside := next(path for path in names if not path.exists()))
    except OSError:
        return work / "new"
    shutil.rmtree(work, ignore_errors=True)
    return beside


def _unique(prefix: str) -> str:
    return prefix + secrets.token_hex(6)


def _cause(error: OSError) -> str:
    return error.strerror or str(error)


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _move(source: Path, target: Path) -> None:
    for _ in range(_RETRIES):
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(_PAUSE)
    return os.replace(source, target)
