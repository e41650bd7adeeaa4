"""Writes files so that a failure leaves what was there whole."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from pkmodels.errors import InputError, located


def require_writable(folder: Path) -> None:
    try:
        tempfile.TemporaryFile(dir=next(p for p in (folder, *folder.absolute().parents) if p.exists())).close()
    except OSError as error:
        message = f"cannot be written as a folder ({error.strerror}). Choose another."
        raise InputError(located(message, str(folder))) from None


def require_free(path: Path, force: bool) -> None:
    require_writable(path.parent)
    if path.is_dir():
        raise InputError(located("is a folder. Give the name of a file.", str(path)))
    if path.exists() and not force:
        raise InputError(located("exists already. Choose another name, or replace it with --force.", str(path)))


def write_file(path: Path, content: bytes, force: bool) -> None:
    require_free(path, force)
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_files(path.parent, {path.name: content})


def replace_files(folder: Path, files: Mapping[str, bytes], outdated: tuple[str, ...] = ()) -> None:
    """Write everything aside first, so that a full disk leaves the old files whole."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as aside:
        for number, content in enumerate(files.values()):
            with Path(aside, str(number)).open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for name in outdated:
            (folder / name).unlink(missing_ok=True)
        for number, name in enumerate(files):
            Path(aside, str(number)).replace(folder / name)
