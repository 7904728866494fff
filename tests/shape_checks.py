"""Checks the package's jaxtyping shapes and dtypes on every call that a test makes.

Only functions with array annotations are wrapped, since mypy checks the other types. A violation is recorded
and fails the test at teardown, so one run lists them all. `JAXTYPING_DISABLE=1` turns the checks off.
A call is not checked again if one with the same types and the same pattern of sizes has passed.
"""

import collections.abc
import dataclasses
import functools
import inspect
import operator
import re
import threading
import types
import typing

import beartype
import jax
import jaxtyping
import numpy as np

violations = {}  # by function, since the last test ended
_UNIQUE = "unique"
_JAXTYPED = jaxtyping.jaxtyped
_PLAIN_AXIS = re.compile(r"[*#]*([A-Za-z_]\w*|\d)|\.\.\.")  # a name or one digit, and no arithmetic
_CONTAINERS = (tuple, list, dict, collections.abc.Sequence, collections.abc.Mapping)


def arrays_in(hint):
    if inspect.isclass(hint) and issubclass(hint, jaxtyping.AbstractArray):
        return [hint]
    return [array for part in typing.get_args(hint) for array in arrays_in(part)]


def shapes_only(hint):
    """`hint` without its other types. As in JAX itself, NumPy arrays and scalars may stand for JAX's."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if not arrays_in(hint):
        return hint if hint in (None, types.NoneType, ...) else object
    if origin in (typing.Union, types.UnionType):
        return functools.reduce(operator.or_, map(shapes_only, parts))
    if origin is not None:
        return origin[tuple(map(shapes_only, parts))] if origin in _CONTAINERS else object
    return hint.dtype[jaxtyping.ArrayLike, hint.dim_str] if hint.array_type is jax.Array else hint


def recording(function):
    check = beartype.beartype(function)

    def call(*arguments, **keywords):
        try:
            check(*arguments, **keywords)
        except (beartype.roar.BeartypeCallHintViolation, jaxtyping.AnnotationError) as error:
            cause = re.sub(
                r'=?"?(array|Array|Traced|\w*Tracer).*? violates', " violates", str(error), flags=re.S
            )
            violations.setdefault(f"{function.__module__}.{function.__qualname__}", cause[:500])

    return call


def pattern_of(value, numbers):
    """All of a value that its check depends on. `numbers` renumbers the sizes over 9, unless it is None."""
    if isinstance(value, np.ndarray | jax.Array):
        shape = value.shape
        if numbers is not None:
            shape = tuple(
                [size if size < 10 else -numbers.setdefault(size, len(numbers) + 1) for size in shape]
            )
        return type(value), value.dtype, shape
    if type(value) is tuple and len(value) < 5:
        return tuple([pattern_of(item, numbers) for item in value])
    # beartype checks one random item of a container, so no call stands for another.
    return None if value is None else type(value) if isinstance(value, int | float | np.generic) else _UNIQUE


def once_for_each_pattern(function, arrays):
    hints, passed, current = function.__annotations__, set(), threading.local()
    names = [name for name in hints if name != "return" and hints[name] is not object]
    parameters = inspect.signature(function).parameters
    if any("VAR" in parameters[name].kind.name for name in names):
        return _JAXTYPED(function, typechecker=recording)
    places = [(list(parameters).index(name), name) for name in names]
    plain = all(_PLAIN_AXIS.fullmatch(axis) for array in arrays for axis in array.dim_str.split())
    has_result = hints.get("return", object) is not object
    label = f"{function.__module__}.{function.__qualname__}"

    @functools.cache
    def replay():
        return _JAXTYPED(functools.wraps(function)(lambda *_, **__: current.result), typechecker=recording)

    @functools.wraps(function)
    def call(*arguments, **keywords):
        result, numbers = function(*arguments, **keywords), {} if plain else None
        values = [arguments[at] if at < len(arguments) else keywords.get(name) for at, name in places]
        pattern = tuple([pattern_of(value, numbers) for value in (*values, result if has_result else None)])
        if pattern not in passed:
            current.result = result
            replay()(*arguments, **keywords)
            current.result = None
            if label not in violations and not any(leaf is _UNIQUE for leaf in jax.tree.leaves(pattern)):
                passed.add(pattern)
        return result

    return call


def checked(target):
    function = target.__init__ if dataclasses.is_dataclass(target) else target
    hints = function.__annotations__ if inspect.isfunction(function) else {}
    arrays = [array for hint in hints.values() for array in arrays_in(hint)]
    # JAX rebuilds a pytree with batch axes or placeholders for leaves, so only host records are checked.
    if not arrays or (function is not target and any(array.array_type is jax.Array for array in arrays)):
        return target
    function.__annotations__ = {name: shapes_only(hint) for name, hint in hints.items()}
    if function is target:
        return once_for_each_pattern(function, arrays)
    target.__init__ = once_for_each_pattern(function, arrays)
    return target


def install(package):
    """Applies to the modules that are imported after this call."""
    jaxtyping.jaxtyped = lambda typechecker: checked
    jaxtyping.install_import_hook(package, None)
