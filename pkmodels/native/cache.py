"""The disk cache of compiled code."""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import platformdirs


@functools.cache
def cache_folder() -> Path:
    """NPSA_CACHE_DIR or the user's cache; where that cannot be written, a folder for this process alone."""
    folder = Path(os.environ.get("NPSA_CACHE_DIR") or platformdirs.user_cache_dir("npsa"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        folder = Path(tempfile.mkdtemp(prefix="npsa-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def cached_bytes(key: str, build: Callable[[], bytes]) -> bytes:
    """What `build` gives for `key`. A damaged entry fails its checksum and is built again."""
    path = cache_folder() / "kernels" / hashlib.sha256(key.encode()).hexdigest()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(key, stored[32:]):
            return stored[32:]
    content = build()
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(_checksum(key, content) + content)
        os.replace(file.name, path)
    return content


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
