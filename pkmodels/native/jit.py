"""Helpers for compiled code, which Numba builds from functions that take only numbers and raw addresses.

Such code has no Python objects and no reference counts. Its parts call each other by address, so each is compiled once
for all models, and a solver or a likelihood can be exchanged without compiling its caller again.
"""

import ctypes
import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

from pkmodels.native.cache import cached_folder
from pkmodels.native.machine_code import processor

Function = TypeVar("Function", bound=Callable[..., Any])
_EIGHT_BYTES = frozenset({np.dtype(np.float64), np.dtype(np.int64)})
Record = Any
"""A row of a structured array, whose fields compiled code reads and writes in place."""
Pointer = Any
"""What `floats` and `integers` give: index it as a one-dimensional array, with no bounds check."""


def compiled(function: Function) -> Function:
    """Mark a function as callable from compiled code, which inlines it. From Python it runs as it is written."""
    return cast(Function, register_jitable(error_model="numpy", forceinline=True)(function))


def inner(function: Function) -> Function:
    """Like `compiled`, for a function that is too large, or called from too many places, to be inlined."""
    return cast(Function, register_jitable(error_model="numpy")(function))


class Entry:
    """A compiled function with an address, compiled at its first use. Calling it releases the GIL.

    Arguments are annotated `int` or `float`, and the result is an `int`. Pass an array for its address.
    """

    def __init__(self, function: Callable[..., int]) -> None:
        self._function = function

    @functools.cached_property
    def _native(self) -> Any:
        parameters = inspect.signature(self._function).parameters.values()
        signature = types.int64(*(types.float64 if p.annotation is float else types.int64 for p in parameters))
        path = Path(inspect.getfile(self._function))
        built = []
        # Numba's cache notices changes only in a function's own file, and does not notice damage. So Numba gets a
        # temporary folder, which our own cache stores under a key that covers all the source files.
        stamp = (str(path), path.stat().st_mtime, self._function.__name__, sys.version, numba.__version__)
        key = repr((stamp, _sources(path.parent), processor(), numba.config.CPU_NAME, numba.config.CPU_FEATURES))

        def native(folder: str) -> Any:
            users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
            try:
                return numba.cfunc(signature, cache=True, error_model="numpy")(self._function)
            finally:
                numba.config.CACHE_DIR = users_choice

        with global_compiler_lock, cached_folder(key, lambda folder: built.append(native(folder))) as folder:
            return built[0] if built else native(folder)

    @property
    def address(self) -> int:
        return self._native.address

    def compile(self) -> Self:
        """Compile now, so that compiling is not counted in the time of the first call."""
        _ = self._native
        return self

    def __call__(self, *args: int | float | NDArray[Any]) -> int:
        return self._native.ctypes(*(address_of(a) if isinstance(a, np.ndarray) else a for a in args))


@functools.cache
def _sources(package: Path) -> str:
    paths = sorted({*package.rglob("*.py"), *Path(__file__).parents[1].rglob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


class Struct:
    """The layout of a record for compiled code: fields that hold integers or addresses, and then the `floats`.

    Each argument is a string of field names with spaces between them.
    """

    def __init__(self, *integers: str, floats: str = "") -> None:
        whole = [(name, "i8") for names in integers for name in names.split()]
        self.dtype = np.dtype([*whole, *((name, "f8") for name in floats.split())])

    def new(self, **fields: Any) -> "Instance":
        """Make a record. An array is stored as its address, and fields that are not given are 0."""
        return Instance(self.dtype, fields)


class Instance:
    """One record, which keeps the arrays that it points to alive."""

    def __init__(self, dtype: np.dtype[np.void], fields: dict[str, Any]) -> None:
        self._array = np.zeros(1, dtype)
        self._held: dict[str, Any] = {}
        self._record = self._array[0]
        self.address = address_of(self._array)
        for name, value in fields.items():
            self[name] = value

    def __getitem__(self, name: str) -> Any:
        return self._record[name].item()

    def copy(self, shared: Collection[str] = ()) -> "Instance":
        """A record with copies of this one's arrays, apart from those that are `shared`."""
        fields = {name: self[name] for name in self._array.dtype.names or ()}
        arrays = {name: held for name, held in self._held.items() if isinstance(held, np.ndarray)}
        fields |= {name: array if name in shared else array.copy() for name, array in arrays.items()}
        return Instance(self._array.dtype, fields)

    def __setitem__(self, name: str, value: Any) -> None:
        self._held[name] = value
        self._record[name] = address_of(value) if isinstance(value, np.ndarray) else value


def address_of(array: NDArray[Any]) -> int:
    """The address of a contiguous array's data. The caller keeps the array alive."""
    if not array.flags.c_contiguous:
        raise ValueError("compiled code needs a contiguous array")
    if array.dtype not in _EIGHT_BYTES and array.dtype.names is None:  # smaller items would be read past the end
        raise TypeError(f"compiled code needs an array of float64, int64 or records, not {array.dtype}")
    if array.size and array.flags.writeable:  # several times quicker than the general way
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def foreign_address(function: Any) -> int:
    """The address of a ctypes function."""
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _viewer(result: Any, size: int) -> Callable[[int, int], Any]:
    def view(typing_context: Any, address: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            start = builder.inttoptr(args[0], ir.IntType(8).as_pointer())
            place = builder.gep(start, [builder.mul(args[1], ir.IntType(64)(size))])
            return builder.bitcast(place, context.get_value_type(result))

        return result(types.int64, types.int64), generate

    return intrinsic(view)


floats = _viewer(types.CPointer(types.float64), 8)
"""floats(address, offset): the doubles that start `offset` items past an address."""
integers = _viewer(types.CPointer(types.int64), 8)


def records(dtype: np.dtype[np.void]) -> Callable[[int, int], Record]:
    """Make `reader(address, index)`, which gives one record of an array of `dtype`."""
    return _viewer(numba.from_dtype(dtype), dtype.itemsize)


def _caller(result: Any) -> Callable[[int, tuple[int | float, ...]], int]:
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [builder.extract_value(args[1], k) for k in range(len(arguments))]
            function = ir.FunctionType(context.get_value_type(result), [value.type for value in values])
            return builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

        return result(types.int64, arguments), generate

    return intrinsic(call)


call = _caller(types.int64)
"""call(address, (arguments,)): call a function that returns a 64-bit integer or an address."""
call_c = _caller(types.int32)
"""The same for a function that returns a C `int`."""


def _lowest_bit(typing_context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)
"""The position of the lowest set bit."""
