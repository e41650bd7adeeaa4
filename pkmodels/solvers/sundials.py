"""Finds SUNDIALS' shared libraries: those that the scikit-sundae wheel carries, or else the system's."""

import ctypes
import ctypes.util
import functools
import importlib.util
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

_ADDRESS, _INT, _LONG, _REAL = ctypes.c_void_p, ctypes.c_int, ctypes.c_long, ctypes.c_double
_INDEX = ctypes.c_int64  # passed in a register, so it also serves a build with 32-bit indices

_Signatures = dict[str, tuple[Any, list[Any]]]  # name: (result, arguments)
_FUNCTIONS: _Signatures = {
    "SUNContext_Create": (_INT, [_ADDRESS, _ADDRESS]),
    "SUNContext_Free": (_INT, [_ADDRESS]),
    "N_VMake_Serial": (_ADDRESS, [_INDEX, _ADDRESS, _ADDRESS]),
    "N_VGetArrayPointer": (_ADDRESS, [_ADDRESS]),
    "N_VMaxNorm": (_REAL, [_ADDRESS]),
    "N_VDestroy": (None, [_ADDRESS]),
    "SUNDenseMatrix": (_ADDRESS, [_INDEX, _INDEX, _ADDRESS]),
    "SUNMatDestroy": (None, [_ADDRESS]),
    "SUNLinSol_Dense": (_ADDRESS, [_ADDRESS, _ADDRESS, _ADDRESS]),
    "SUNLinSolFree": (_INT, [_ADDRESS]),
    "CVodeCreate": (_ADDRESS, [_INT, _ADDRESS]),
    "CVodeInit": (_INT, [_ADDRESS, _ADDRESS, _REAL, _ADDRESS]),
    "CVodeSVtolerances": (_INT, [_ADDRESS, _REAL, _ADDRESS]),
    "CVodeSetLinearSolver": (_INT, [_ADDRESS, _ADDRESS, _ADDRESS]),
    "CVodeSetUserData": (_INT, [_ADDRESS, _ADDRESS]),
    "CVodeSetMaxNumSteps": (_INT, [_ADDRESS, _LONG]),
    "CVodeSetMaxErrTestFails": (_INT, [_ADDRESS, _INT]),
    "CVodeSetMaxHnilWarns": (_INT, [_ADDRESS, _INT]),
    "CVodeReInit": (_INT, [_ADDRESS, _REAL, _ADDRESS]),
    "CVodeSetStopTime": (_INT, [_ADDRESS, _REAL]),
    "CVode": (_INT, [_ADDRESS, _REAL, _ADDRESS, _ADDRESS, _INT]),
    "CVodeFree": (None, [_ADDRESS]),
}
# The major versions that can be used differ in how their messages are silenced.
_BY_VERSION: dict[int, _Signatures] = {
    6: {"CVodeSetErrFile": (_INT, [_ADDRESS, _ADDRESS])},
    7: {
        "SUNContext_ClearErrHandlers": (_INT, [_ADDRESS]),
        "SUNContext_GetLogger": (_INT, [_ADDRESS, _ADDRESS]),
        "SUNLogger_SetWarningFilename": (_INT, [_ADDRESS, ctypes.c_char_p]),
    },
}
_LIBRARIES = ("core", "generic", "nvecserial", "sunmatrixdense", "sunlinsoldense", "cvode")


@functools.cache
def load_sundials() -> SimpleNamespace | None:
    """The C functions by name, with their `major` version and words for their `version`; or None if none will serve."""
    return from_wheel() or from_system()


def from_wheel() -> SimpleNamespace | None:
    spec = importlib.util.find_spec("sksundae")
    if spec is None or spec.origin is None:
        return None
    package = Path(spec.origin).parent
    return _loaded(_among([*package.parent.glob("scikit_sundae.libs/*"), *package.glob(".dylibs/*")]), "")


def from_system() -> SimpleNamespace | None:
    """From this Python's own folders, where conda puts them; or else from where the system keeps libraries."""
    own = _among([*Path(sys.prefix).glob("lib/*sundials*"), *Path(sys.prefix).glob("Library/bin/*sundials*")])
    shared = (ctypes.util.find_library(f"sundials_{name}") for name in _LIBRARIES)
    # `find_library` misses what only LD_LIBRARY_PATH leads to, as on a cluster. CVODE's library brings the others.
    by_name = ([f"libsundials_cvode.so.{major}"] for major in _BY_VERSION)
    return next(
        filter(None, (_loaded(paths, ", the system's") for paths in (own, filter(None, shared), *by_name))), None
    )


def _among(files: list[Path]) -> list[str]:
    shared = [path for path in sorted(files) if path.suffix != ".a"]
    return [str(path) for name in _LIBRARIES for path in shared if re.match(rf"(lib)?sundials_{name}[-.]", path.name)]


def _loaded(paths: Iterable[str], origin: str) -> SimpleNamespace | None:
    try:
        libraries = [ctypes.CDLL(path) for path in paths]
    except OSError:
        return None
    names = ["SUNDIALSGetVersion", "MPI_Comm_dup", *_FUNCTIONS, *_BY_VERSION[6], *_BY_VERSION[7]]
    found = {name: getattr(library, name) for library in libraries for name in names if hasattr(library, name)}
    version = ctypes.create_string_buffer(64)
    if "SUNDIALSGetVersion" not in found or found["SUNDIALSGetVersion"](version, len(version)):
        return None
    major = int(version.value.partition(b".")[0])
    # A version 7 that was built for MPI wants that library's own null communicator, and ends the process without it.
    if major not in _BY_VERSION or (major == 7 and "MPI_Comm_dup" in found):
        return None
    for name, signature in (_FUNCTIONS | _BY_VERSION[major]).items():
        if name not in found:
            return None
        found[name].restype, found[name].argtypes = signature
    api = SimpleNamespace(**found, major=major, version=version.value.decode() + origin)
    return api if _has_double_precision(api) else None


def _has_double_precision(api: SimpleNamespace) -> bool:
    """SUNDIALS can be built for other floats, and no function of it says so."""
    context, values = ctypes.c_void_p(), (ctypes.c_double * 4)(0.1, -0.3)
    if api.SUNContext_Create(None, ctypes.byref(context)):
        return False
    vector = api.N_VMake_Serial(2, values, context)
    largest = api.N_VMaxNorm(vector)
    api.N_VDestroy(vector)
    api.SUNContext_Free(ctypes.byref(context))
    return largest == 0.3
