"""Users' functions as arguments of jitted ones.

JAX knows a function by its identity. That is too little, since a helper or a setting that it reads
may have changed. It is also too much, since a notebook's cell makes the same function anew each
time that it runs. So a function is passed on with a `Version`, which stands for it in the key of
every program:

- `jittable` gives it the version that it had before, if it still traces to the same. That serves
  wherever it is passed, a user's own `jax.jit` included.
- A driver knows the calls that it is going to make, and `known_by_trace` traces those once. All
  functions with these traces share a version, and programs run the traces in their place.
"""

import inspect
import warnings
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from rrmd_jax._util import tracing, trees
from rrmd_jax._util.traces import Call, Trace

Tree = TypeVar("Tree")


class Version:
    """What a function has traced to so far."""

    def __init__(self) -> None:
        self.traces: dict[Call, Trace] = {}
        self.rehearsals: dict[Hashable, list[Call]] = {}
        self.reliable = True

    def __reduce__(self) -> tuple:
        return Version, ()

    def fits(self, function: trees.Frozen) -> bool:
        """Whether the programs of this version are right for the function as it is now."""
        pairs = self.traces.items()
        return self.reliable and all(_agree(_attempt(function, call), old) for call, old in pairs)

    def note(self, role: str, call: Call, trace: Trace | None) -> Trace | None:
        """Record a trace, and give the first one at this call. It warns if they differ."""
        if trace is None or not trace.is_complete:
            self.reliable = False
            return trace
        first = self.traces.setdefault(call, trace)
        if not first.agrees_with(trace):
            self.reliable = False
            warnings.warn(
                f"{role} no longer computes what it did when it was first used, and runs may "
                "still use the old one. After changing what it reads, build the FiniteSum, solver "
                "or kernel that holds it again.",
                RuntimeWarning,
                stacklevel=2,
            )
        return first


# Functions and compiled programs keep their versions alive.
_LATEST: weakref.WeakValueDictionary[Hashable, Version] = weakref.WeakValueDictionary()


def _version(key: Hashable, function: trees.Frozen) -> Version:
    version = _LATEST.get(key)
    if version is None or not version.fits(function):
        version = _LATEST[key] = Version()
    return version


class UserFunction(eqx.Module):
    """Any callable as a pytree that `jax.jit` accepts: its arrays are leaves, the rest static."""

    frozen: trees.Frozen
    role: str = eqx.field(static=True)
    version: Version = eqx.field(static=True)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        result = self.frozen.thaw()(*arguments, **named)
        if tracing.is_transformed() and not named and not _is_ours(self.frozen):
            call, _ = Call.of(self.frozen, arguments)
            self.version.note(self.role, call, _attempt(self.frozen, call))
        return result

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name in type(self).__dataclass_fields__:
            raise AttributeError(name)
        return getattr(self.frozen.thaw(), name)


class _Traced(UserFunction):
    """A function whose traces at some calls are known. Only its version tells it from others."""

    constants: list[list]  # of each trace
    traces: trees.Unkeyed = eqx.field(static=True)  # of a dict from each `Call` to its `Trace`
    # Of a list. If the traces are from an earlier run, it has a weak reference to their `Version`.
    unchecked: trees.Unkeyed = eqx.field(static=True)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        call, values = Call.of(self.frozen, arguments)
        traces: dict[Call, Trace] = self.traces.value
        if named or call not in traces:
            return super().__call__(*arguments, **named)
        if self.unchecked.value and (earlier := self.unchecked.value.pop()()) is not None:
            earlier.note(self.role, call, _attempt(self.frozen, call))
        if traces[call].program is None:
            return self.frozen.thaw()(*arguments)
        return traces[call].run(self.constants[list(traces).index(call)], values)


class _Rehearsed(UserFunction):
    """A function that notes its calls, and answers them with zeros."""

    traces: trees.Unkeyed = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        call, traces = Call.of(self.frozen, arguments)[0], self.traces.value
        if call not in traces:
            with jax.disable_jit(False):
                trace = Trace.of(self.frozen, call)
            traces[call] = self.version.note(self.role, call, trace)
        return jax.tree.map(jnp.zeros_like, traces[call].result).thaw()


def jittable(name: str, function: Any, parameters: str, *, like: PyTree = None) -> UserFunction:
    """`function` as it is now, which must take these `parameters`.

    `like` has the shapes of arguments that are known already, which spares traces at others.
    """
    function = unwrap(function)
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {type(function).__name__}.")
    require_signature(name, function, parameters)
    frozen = trees.Frozen(function)
    leaves, structure = jax.tree.flatten((tracing.abstract(frozen), like))
    key = frozen.rest, structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
    return UserFunction(frozen, name, _version(key, frozen))


def require_signature(name: str, function: Any, parameters: str) -> None:
    if inspect.isfunction(function):
        try:
            inspect.signature(function, follow_wrapped=False).bind(*parameters.split(","))
        except TypeError as error:
            raise TypeError(f"{name} is called as {name}({parameters}): {error}.") from None


def known_by_trace(tree: Tree, rehearse: Callable[[Tree], Any], occasion: Hashable = None) -> Tree:
    """`tree`, whose users' functions share their programs with all that trace to the same.

    Args:
        tree: Any pytree.
        rehearse: A function of the tree, which is traced. It has to make the calls that programs
            will make. Any other call still works, but runs the Python function.
        occasion: What those calls depend on. If it is given, it is rehearsed only once. The
            functions are then checked for a change only if a new program needs them.
    """

    def each(change: Callable[[UserFunction], UserFunction]) -> Tree:
        return jax.tree.map(lambda f: change(f) if _is_new(f) else f, tree, is_leaf=_is_function)

    versions = [
        *dict.fromkeys(f.version for f in jax.tree.leaves(tree, _is_function) if _is_new(f))
    ]
    # Whoever has turned jit off wants to see the Python functions run.
    if not versions or jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        return tree
    if is_known := all(v.reliable and occasion in v.rehearsals for v in versions):
        traces = {v: {call: v.traces[call] for call in v.rehearsals[occasion]} for v in versions}
    else:
        traces = {version: {} for version in versions}
        noting = each(
            lambda f: _Rehearsed(f.frozen, f.role, f.version, trees.Unkeyed(traces[f.version]))
        )
        with jax.disable_jit():  # A jitted caller would answer from its cache.
            jax.eval_shape(lambda: rehearse(noting))
        for version in versions if occasion is not None else ():
            version.rehearsals[occasion] = list(traces[version])
    return each(lambda f: _with_traces(f, traces[f.version], versions.index(f.version), is_known))


def may_use(function: Any, operation: str) -> bool:
    """False if the function's traces so far are all without this operation."""
    if not isinstance(function, UserFunction):
        return True
    traces = function.traces.value if isinstance(function, _Traced) else function.version.traces
    if not traces:
        return not _is_ours(function.frozen)
    return any(operation in trace.operations for trace in traces.values())


def first_program(function: Any) -> tuple[Any, list, list[int]] | None:
    """The trace of a function's first rehearsed call, if it has one that can be run.

    With it come the values of its first variables, which the function holds. The others are the
    arrays of the call's arguments, and the list tells how many each argument has.
    """
    if not isinstance(function, _Traced) or not function.traces.value:
        return None
    call, trace = next(iter(function.traces.value.items()))
    if trace.program is None:
        return None
    counts = [len(jax.tree.leaves(given)) for given in call.structure.unflatten(call.leaves)[1]]
    return trace.program, [*function.constants[0], *jax.tree.leaves(function.frozen)], counts


def unwrap(function: Any) -> Callable:
    """The user's own function, for a call that no compiled program outlives."""
    return function.frozen.thaw() if isinstance(function, UserFunction) else function


def _with_traces(
    function: UserFunction, traces: dict[Call, Trace], number: int, are_old: bool
) -> UserFunction:
    """Functions of one run have different numbers, since they may differ at any other call."""
    frozen, version = function.frozen, function.version
    if traces and all(trace.program is not None for trace in traces.values()):
        key = tuple(
            (call, trace.fingerprint, jax.tree.structure(trace.result))
            for call, trace in traces.items()
        )
        frozen, version = frozen.unkeyed(), _version((function.role, number, key), frozen)
    constants = [trace.constants for trace in traces.values()]
    # Programs are kept for a while, and should not keep large arrays with them.
    bare = {call: trace._replace(constants=[]) for call, trace in traces.items()}
    unchecked = trees.Unkeyed([weakref.ref(function.version)] if are_old else [])
    return _Traced(frozen, function.role, version, constants, trees.Unkeyed(bare), unchecked)


def _attempt(function: trees.Frozen, call: Call) -> Trace | None:
    """None if the function cannot be traced with these types."""
    try:
        return Trace.of(function, call)
    # This call was another function's, or had known values, so a user's code may raise anything.
    # Nothing is hidden: the only consequence is that no program is shared.
    except Exception:
        return None


def _agree(new: Trace | None, old: Trace) -> bool:
    return new is not None and new.agrees_with(old)


def _is_function(node: Any) -> bool:
    return isinstance(node, UserFunction)


def _is_new(node: Any) -> bool:
    return type(node) is UserFunction and not _is_ours(node.frozen)


def _is_ours(function: trees.Frozen) -> bool:
    """Whether all of its code is the library's, which never changes."""
    thawed = function.thaw()
    if inspect.isfunction(thawed):
        return (thawed.__module__ or "").startswith("rrmd_jax.") and not thawed.__closure__
    return trees.is_ours(thawed) and not any(
        map(_is_function, jax.tree.leaves(thawed, _is_function))
    )
