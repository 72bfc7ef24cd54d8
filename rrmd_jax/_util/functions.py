"""Users' functions as arguments of jitted ones.

JAX keeps a compiled program for as long as the function is the same object, though a helper, a
setting or a model that it reads may have changed. So a function is passed on with a `Version`, and
is given an earlier one only if it still traces to the same.
"""

import contextlib
import inspect
import warnings
import weakref
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import PyTree

from rrmd_jax._util import tracing, trees


class Call(NamedTuple):
    """The types of a function's arrays and arguments, and the settings that shape its trace."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool
    precision: Any
    mesh: Any

    @classmethod
    def of(cls, *parts: PyTree) -> "Call":
        leaves, structure = jax.tree.flatten(tracing.abstract(parts))
        settings: Any = jax.config
        x64, precision = settings.jax_enable_x64, settings.jax_default_matmul_precision
        return cls(structure, tuple(leaves), x64, precision, jax.sharding.get_abstract_mesh())

    def fingerprint(self) -> tracing.Fingerprint | None:
        """None if the call fails, which the real one will report."""
        function, (first, *rest) = self.structure.unflatten(self.leaves)

        def call(first: trees.Frozen, function: trees.Frozen, rest: list) -> PyTree:
            return function.thaw()(first.thaw(), *(one.thaw() for one in rest))

        with (
            contextlib.suppress(Exception),
            jax.enable_x64(self.x64),
            jax.default_matmul_precision(self.precision),
            jax.sharding.use_abstract_mesh(self.mesh),
        ):
            return tracing.fingerprint(call, first, function, rest)
        return None


class Version:
    """What a function has traced to so far. It is part of the key of every compiled program."""

    def __init__(self) -> None:
        self.traces: dict[Call, tracing.Fingerprint] = {}
        self.reliable = True

    def __reduce__(self) -> tuple:
        return Version, ()

    def is_current(self) -> bool:
        return self.reliable and all(c.fingerprint() == then for c, then in self.traces.items())

    def note(self, call: Call) -> bool:
        """Record a trace, and tell whether it differs from an earlier one."""
        now = call.fingerprint()
        changed = now is not None and self.traces.setdefault(call, now) != now
        self.reliable &= now is not None and now.complete and not changed
        return changed


# Compiled programs keep their versions alive.
_LATEST: weakref.WeakValueDictionary[Hashable, Version] = weakref.WeakValueDictionary()


class UserFunction(eqx.Module):
    """Any callable as a pytree that `jax.jit` accepts: its arrays are leaves, the rest static."""

    frozen: trees.Frozen
    role: str = eqx.field(static=True)
    version: Version = eqx.field(static=True)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        result = self.frozen.thaw()(*arguments, **named)
        if tracing.is_transformed() and not named:
            call = Call.of(self.frozen, [trees.Frozen(one) for one in arguments])
            if self.version.note(call):
                warnings.warn(
                    f"{self.role} no longer computes what it did when it was first used, and "
                    "programs compiled then still use the old one. After changing what it reads, "
                    "build the FiniteSum, solver or kernel that holds it again.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in UserFunction.__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self.frozen.thaw(), name)


def jittable(name: str, function: Any, parameters: str, *, like: PyTree = None) -> UserFunction:
    """`function` as it is now, which must take these `parameters`.

    `like` has the shapes of arguments that are known already, which spares traces at others.
    """
    function = unwrap(function)
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
    if inspect.isfunction(function):
        try:
            inspect.signature(function, follow_wrapped=False).bind(*parameters.split(","))
        except TypeError as error:
            raise TypeError(f"{name} is called as {name}({parameters}): {error}.") from None
    frozen = trees.Frozen(function)
    leaves, structure = jax.tree.flatten((tracing.abstract(frozen), like))
    key = frozen.rest, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
    version = _LATEST.get(key)
    if version is None or not version.is_current():
        version = _LATEST[key] = Version()
    return UserFunction(frozen, name, version)


def unwrap(function: Any) -> Callable:
    """The user's own function, for a call that no compiled program outlives."""
    return function.frozen.thaw() if isinstance(function, UserFunction) else function
