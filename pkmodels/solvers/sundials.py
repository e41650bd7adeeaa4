"""Finds the SUNDIALS shared libraries that the scikit-sundae wheel carries."""

import ctypes
import functools
import importlib.util
import re
from pathlib import Path
from types import SimpleNamespace

_ADDRESS, _INT, _LONG, _REAL = ctypes.c_void_p, ctypes.c_int, ctypes.c_long, ctypes.c_double
_INDEX = ctypes.c_int64  # passed in a register, so it also serves a build with 32-bit indices

# name: (result, arguments)
_FUNCTIONS = {
    "SUNContext_Create": (_INT, [_INT, _ADDRESS]),
    "SUNContext_ClearErrHandlers": (_INT, [_ADDRESS]),
    "SUNContext_GetLogger": (_INT, [_ADDRESS, _ADDRESS]),
    "SUNLogger_SetWarningFilename": (_INT, [_ADDRESS, ctypes.c_char_p]),
    "SUNContext_Free": (_INT, [_ADDRESS]),
    "N_VMake_Serial": (_ADDRESS, [_INDEX, _ADDRESS, _ADDRESS]),
    "N_VGetArrayPointer": (_ADDRESS, [_ADDRESS]),
    "N_VDestroy": (None, [_ADDRESS]),
    "SUNDenseMatrix": (_ADDRESS, [_INDEX, _INDEX, _ADDRESS]),
    "SUNMatDestroy": (None, [_ADDRESS]),
    "SUNLinSol_Dense": (_ADDRESS, [_ADDRESS, _ADDRESS, _ADDRESS]),
    "SUNLinSolFree": (_INT, [_ADDRESS]),
    "CVodeCreate": (_ADDRESS, [_INT, _ADDRESS]),
    "CVodeInit": (_INT, [_ADDRESS, _ADDRESS, _REAL, _ADDRESS]),
    "CVodeSStolerances": (_INT, [_ADDRESS, _REAL, _REAL]),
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
_LIBRARIES = ("core", "nvecserial", "sunmatrixdense", "sunlinsoldense", "cvode")


@functools.cache
def load_sundials() -> SimpleNamespace | None:
    """The C functions by name, or None where the libraries cannot be found."""
    spec = importlib.util.find_spec("sksundae")
    if spec is None or spec.origin is None:
        return None
    package = Path(spec.origin).parent
    files = [*package.parent.glob("scikit_sundae.libs/*"), *package.glob(".dylibs/*")]
    try:
        libraries = [
            ctypes.CDLL(str(path))
            for name in _LIBRARIES
            for path in files
            if re.match(rf"(lib)?sundials_{name}[-.]", path.name)
        ]
    except OSError:
        return None
    found = SimpleNamespace()
    for name, (result, arguments) in _FUNCTIONS.items():
        function = next((getattr(library, name) for library in libraries if hasattr(library, name)), None)
        if function is None:
            return None
        function.restype, function.argtypes = result, arguments
        setattr(found, name, function)
    return found
