"""Checks the package's jaxtyping shapes and dtypes on every call that a test makes.

Only functions with array annotations are wrapped, since mypy checks the other types. A violation is recorded
and fails the test at teardown, so one run lists them all. `JAXTYPING_DISABLE=1` turns the checks off.
"""

import collections.abc
import dataclasses
import functools
import inspect
import operator
import re
import types
import typing

import beartype
import jax
import jaxtyping

violations = {}  # by function, since the last test ended
_JAXTYPED = jaxtyping.jaxtyped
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


def checked(target):
    function = target.__init__ if dataclasses.is_dataclass(target) else target
    hints = function.__annotations__ if inspect.isfunction(function) else {}
    arrays = [array for hint in hints.values() for array in arrays_in(hint)]
    # JAX rebuilds a pytree with batch axes or placeholders for leaves, so only host records are checked.
    if not arrays or (function is not target and any(array.array_type is jax.Array for array in arrays)):
        return target
    function.__annotations__ = {name: shapes_only(hint) for name, hint in hints.items()}
    return _JAXTYPED(target, typechecker=recording)


def install(package):
    """Applies to the modules that are imported after this call."""
    jaxtyping.jaxtyped = lambda typechecker: checked
    jaxtyping.install_import_hook(package, None)
