"""Users' functions as arguments of jitted ones."""

import dis
import functools
import inspect
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import equinox as eqx
import jax


class Closure(eqx.Module):
    """Any callable as a pytree that `jax.jit` accepts: its arrays are leaves, the rest static."""

    arrays: list
    rest: tuple = eqx.field(static=True)
    # Without this, a loop that rebinds a global would be served the trace of its first round.
    reads: tuple = eqx.field(static=True)

    def __init__(self, function: Callable) -> None:
        leaves, structure = jax.tree.flatten(function)
        self.arrays, others = eqx.partition(leaves, eqx.is_array)
        self.rest = (tuple(others), structure)
        self.reads = _outer_values(others)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        others, structure = self.rest
        function = jax.tree.unflatten(structure, eqx.combine(self.arrays, list(others)))
        return function(*args, **kwargs)


def jittable(name: str, function: Any, parameters: str) -> Callable:
    """`function`, which must take these `parameters`, as something that jit accepts."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
    if inspect.isfunction(function):
        try:
            inspect.signature(function, follow_wrapped=False).bind(*parameters.split(","))
        except TypeError as error:
            raise TypeError(f"{name} is called as {name}({parameters}): {error}.") from None
    return function if all(map(eqx.is_array, jax.tree.leaves(function))) else Closure(function)


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


def _outer_values(leaves: list) -> tuple:
    """The numbers and arrays that functions, and their helpers, read from outer scopes."""
    pending = [leaf.func if isinstance(leaf, functools.partial) else leaf for leaf in leaves]
    functions = [function for function in pending if inspect.isfunction(function)]
    found, written = [], set()
    for function in functions:  # It grows as helpers from the same module turn up.
        loads, stores = _outer_names(function.__code__)
        written |= stores
        outer = {name: function.__globals__.get(name) for name in loads}
        for name, cell in zip(
            function.__code__.co_freevars, function.__closure__ or (), strict=True
        ):
            try:
                outer[name] = cell.cell_contents
            except ValueError:  # Not assigned yet.
                continue
        for name, value in outer.items():
            if isinstance(value, int | float | complex | str):
                found.append((name, repr(value)))
            elif eqx.is_array(value):
                found.append((name, _Same(value)))
            elif inspect.isfunction(value) and value.__module__ == function.__module__:
                functions += [value] * (value not in functions)
    # What a function assigns, such as a count of its calls, is no input.
    return tuple(pair for pair in found if pair[0] not in written)


@functools.lru_cache(maxsize=1024)
def _outer_names(code: CodeType) -> tuple[list[str], set[str]]:
    """The globals that some code reads, and the outer names that it assigns."""
    steps = [step for one in _with_nested(code) for step in dis.get_instructions(one)]
    loads = sorted({step.argval for step in steps if step.opname == "LOAD_GLOBAL"})
    return loads, {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)
