"""Users' pytrees that stand for points: starts, arguments of kernels, and kernels' parameters."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from rrmd_jax._util import arrays, checks, indexes, precision, tracing, trees

_SPLIT_OFF = "split such leaves off with eqx.partition, and eqx.combine them in the loss"
_LARGEST = float(np.finfo(np.float32).max)
# Up to this size, looking at the entries is quicker than a checked conversion.
_FEW = 10_000


def read(name: str, x: PyTree, *, unknowns: bool = False) -> PyTree:
    """`x` with floating or complex leaves that `jax.jit` takes as they are.

    If its entries are `unknowns`, which a run will change, they cannot be booleans.
    """
    if all(map(_is_ready, jax.tree.leaves(x))):
        return x
    return arrays.map_named(functools.partial(_read_leaf, unknowns=unknowns), name, x)


def jit(method: Callable) -> Callable:
    """`jax.jit` for a method whose arguments are points. They are read first, as jit would not."""
    compiled = jax.jit(tracing.with_standard_promotion(method))
    signature = inspect.signature(method)

    @functools.wraps(method)
    def entered(self: Any, *arguments: PyTree, **named: PyTree) -> Any:
        if not all(map(_is_ready, jax.tree.leaves((arguments, named)))):
            given = signature.bind(self, *arguments, **named).arguments
            given = dict(list(given.items())[1:])
            require_alike(given)
            arguments, named = tuple(read(*pair) for pair in given.items()), {}
        return compiled(self, *arguments, **named)

    return entered


def require_alike(named: dict[str, PyTree]) -> None:
    """Refuse pytrees that go together entry by entry, if pandas' labels disagree with that."""
    parts = (arrays.named_leaves(*pair).items() for pair in named.items())
    for leaves in zip(*parts, strict=False):
        indexes.require_aligned(dict(leaves))


def _is_ready(leaf: Any) -> bool:
    """A quick test that spares most calls the door."""
    if type(leaf) is float:
        return abs(leaf) <= _LARGEST
    if type(leaf) is np.ndarray:
        if leaf.dtype == np.float64 and leaf.size < _FEW:
            return bool(np.abs(leaf).max(initial=0) <= _LARGEST)
        return leaf.dtype == np.float32
    return isinstance(leaf, jax.Array) and _is_inexact(leaf.dtype)


@functools.cache
def _is_inexact(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _read_leaf(name: str, leaf: Any, *, unknowns: bool) -> Any:
    if _is_ready(leaf):
        return leaf
    if not arrays.is_array(leaf):
        raise TypeError(f"{name} is a {type(leaf).__name__}, not an array: {_SPLIT_OFF}.")
    array = arrays.read(name, leaf, keys=True)
    if trees.is_key(array) or _is_raw_key(name, array):
        raise TypeError(f"{name} is a random key, not an unknown: {_SPLIT_OFF}.")
    if unknowns and array.dtype == bool:
        raise TypeError(
            f"{name} is boolean, and would be optimised as a number: {_SPLIT_OFF}. "
            "If it is an unknown, convert it to float."
        )
    if _is_inexact(array.dtype):
        array = precision.fit(name, array)
        is_weak = isinstance(leaf, float | complex) and not isinstance(leaf, np.generic)
        return leaf if is_weak else array
    result = array.astype(jax.dtypes.canonicalize_dtype(float))
    if unknowns and not checks.is_traced(result) and not np.array_equal(result, array):
        warnings.warn(
            f"{name} has integers that {result.dtype} rounds. If they are unknowns, convert them "
            f"to float. If not, {_SPLIT_OFF}.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _is_raw_key(name: str, array: Any) -> bool:
    """Whether it looks like a `PRNGKey`. A NumPy array that is the whole point never does."""
    is_part = name[-1] == "]" or "." in name
    shaped = array.dtype == np.uint32 and array.shape[-1:] == (2,)
    return shaped and (is_part or isinstance(array, jax.Array))
