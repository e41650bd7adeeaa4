"""The disk cache of compiled code."""

import contextlib
import functools
import hashlib
import io
import os
import secrets
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import platformdirs


@functools.cache
def cache_folder() -> Path:
    return Path(os.environ.get("NPSA_CACHE_DIR") or platformdirs.user_cache_dir("npsa"))


def cached_bytes(key: str, build: Callable[[], bytes]) -> bytes:
    """The bytes cached under `key`, which `build` makes if they are missing or fail their checksum.

    An entry is written atomically, so several processes may build at once. A folder that cannot be written is only
    read.
    """
    path = cache_folder() / "kernels" / hashlib.sha256(key.encode()).hexdigest()
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:32] == _checksum(key, stored[32:]):
            return stored[32:]
    content = build()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        # This avoids `tempfile`, which on Windows would retry for ever in a folder that cannot be written.
        aside = path.with_suffix(f".{secrets.token_hex(6)}")
        aside.write_bytes(_checksum(key, content) + content)
        os.replace(aside, path)
    return content


@contextlib.contextmanager
def cached_folder(key: str, fill: Callable[[str], None]) -> Iterator[str]:
    """A temporary folder with the files that `fill` writes for `key`."""

    def packed() -> bytes:
        fill(folder)
        with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
            for path in Path(folder).rglob("*"):
                archive.write(path, path.relative_to(folder))
        return content.getvalue()

    with tempfile.TemporaryDirectory(prefix="npsa-") as folder:
        zipfile.ZipFile(io.BytesIO(cached_bytes(key, packed))).extractall(folder)
        yield folder


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()
