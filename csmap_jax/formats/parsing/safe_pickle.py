"""Loads a pickle of arrays and plain values, without calling any function that the pickle names."""

import io
import math
import pickle
import pickletools
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from csmap_jax.errors import CsmapError
from csmap_jax.formats import limits
from csmap_jax.formats.parsing.text import read_bytes
from csmap_jax.formats.parsing.values import show


# NumPy trusts the state that a pickle hands it, so stand-ins take that state and check it.
class _Dtype:
    def __init__(self, code: str, *_: object) -> None:
        if not re.fullmatch(r"[biufUS]\d{1,4}", code):
            raise pickle.UnpicklingError(f"it holds an array of type {show(code)}")
        self.dtype = np.dtype(code)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self.dtype = self.dtype.newbyteorder(state[1])


class _Array:
    def __init__(self, *_: object) -> None:
        self.array: np.ndarray = np.empty(0)

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        _, shape, dtype, fortran, data = state
        self.array = _from_buffer(data, dtype, shape, "F" if fortran else "C").array


def _from_buffer(data: bytes, dtype: _Dtype, shape: tuple[int, ...], order: Any, axes: Any = None) -> _Array:
    holder = _Array()
    flat = np.frombuffer(data, dtype.dtype)
    holder.array = flat.reshape(shape, order=order) if axes is None else flat.reshape(shape).transpose(axes)
    return holder


_STAND_INS: dict[str, Callable[..., Any]] = {
    "numpy.dtype": _Dtype,
    "numpy.ndarray": _Array,
    "numpy.core.multiarray._reconstruct": _Array,
    "numpy.core.multiarray.scalar": lambda dtype, data: np.frombuffer(data, dtype.dtype).item(),
    "numpy.core.numeric._frombuffer": _from_buffer,
    "collections.OrderedDict": lambda: {},
    "_codecs.encode": lambda text, _: str.encode(text, "latin-1"),  # bytes, in protocol 2
    "__builtin__.bytes": lambda: b"",
}


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Callable[..., Any]:
        stand_in = _STAND_INS.get(f"{module}.{name}".replace("numpy._core", "numpy.core"))
        if stand_in is None:
            raise pickle.UnpicklingError(f"it asks for {f'{module}.{name}'[:100]!r}")
        return lambda *arguments: stand_in(*arguments)  # A fresh object, since a pickle can set attributes.


def read_pickle(path: Path) -> Any:
    data = read_bytes(path)
    try:
        # The unpickler allocates by the lengths and memo indices that a file states, true or not.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            for count, (operation, argument, _) in enumerate(pickletools.genops(data)):
                if operation.name.endswith("PUT") and argument > count:  # type: ignore[operator]
                    raise pickle.UnpicklingError("its memo is damaged")
            loaded = _Unpickler(io.BytesIO(data)).load()
    except Exception as error:  # Damaged pickles raise nearly every kind of exception.
        raise CsmapError(f"{path}: not a pickle of arrays and plain values: {str(error)[:200]}") from error
    allowance = max(2**16, 10 * len(data))

    def plain(value: Any, depth: int) -> Any:
        """Makes arrays lists, and refuses shared references that multiply into more than the file holds."""
        nonlocal allowance
        allowance -= 1 + (math.prod(filter(None, value.array.shape)) if isinstance(value, _Array) else 0)
        if depth > limits.NESTING:
            raise CsmapError(f"{path}: nested deeper than the limit of {limits.NESTING} levels")
        if allowance < 0:
            raise CsmapError(f"{path}: unpacks to more than the limit of ten values for each byte")
        if isinstance(value, list | tuple):
            return [plain(item, depth + 1) for item in value]
        if isinstance(value, dict):
            return {name: plain(item, depth + 1) for name, item in value.items() if isinstance(name, str)}
        return value.array.tolist() if isinstance(value, _Array) else value

    return plain(loaded, 0)
