"""Look for `integer_faults` before a run, on the traces that the driver has made anyway.

It all happens in NumPy, so nothing is compiled, and only what leads to an index or is integer
arithmetic on the data is worked out. Large data is judged by some of its rows.
"""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from rrmd_jax._util import arrays, checks, functions, stored_arrays
from rrmd_jax.objectives import dataflow, integer_faults
from rrmd_jax.objectives.dataflow import Node
from rrmd_jax.rows import stores

# NumPy goes through an array of so many entries in under a millisecond.
_ENTRIES = 1 << 18


def check(function: Any, data: PyTree = None, weights: Any = None, args: PyTree = None) -> None:
    """Warn of the first fault of `function(x, rows of data, args)`, if its trace is known."""
    if (traced := functions.first_program(function)) is None:
        return
    program, constants, counts = traced
    avals = (var.aval for var in getattr(program, "jaxpr", program).invars)
    fixed = [dataflow.constant(next(avals), value) for value in constants]
    given = [[Node(next(avals)) for _ in range(count)] for count in counts]
    rows = _Rows(data, weights)
    if data is not None and checks.is_at_hand(weights):
        given[1] = [rows.node(number, node.aval) for number, node in enumerate(given[1])]
    if args is not None:
        pairs = zip(given[2], jax.tree.leaves(args), strict=True)
        given[2] = [dataflow.constant(node.aval, value) for node, value in pairs]

    nodes: list[Node] = []
    arguments = [node for some in (fixed, *given) for node in some]
    results = dataflow.flatten(program, arguments, nodes, integer_faults.ONE_HOT)
    if not results or not (watched := [a for node in nodes for a in integer_faults.watched(node)]):
        return
    sizes = (dataflow.size_of(node.aval) for node in (*arguments, *nodes) if node.sources)
    rows.choose(frozenset().union(*(node.sources for node in watched)), max(sizes, default=1))
    with np.errstate(all="ignore"):
        faults = integer_faults.find(nodes, results[0])
    for fault in list(faults)[:1]:
        warnings.warn(f"The {function.role} {fault}", RuntimeWarning, stacklevel=2)


class _Rows:
    """The rows that are looked at. The loss gets them one by one, or in batches."""

    def __init__(self, data: PyTree, weights: Any) -> None:
        self.stores, self.weights = stores.listed(data), weights
        self.batch, self.numbers = 1, np.zeros(1, int)

    def node(self, number: int, aval: Any) -> Node:
        store = self.stores[number]
        if not all(map(checks.is_at_hand, jax.tree.leaves(store))):
            return Node(aval)
        if len(aval.shape) == len(store.shape):
            self.batch = aval.shape[0]
        read = functools.partial(self._read, store, aval.shape)
        sources, is_known = frozenset([number]), dataflow.is_plain(aval)
        return Node(aval, read=read, sources=sources, moves=False, is_known=is_known)

    def choose(self, sources: frozenset[int], width: int) -> None:
        """As many as `_ENTRIES` allows, evenly spaced, and those with the extreme integers."""
        if not sources:
            return
        n, most = self.stores[0].shape[0], max(1, _ENTRIES // width) * self.batch
        counted = None if self.weights is None else np.flatnonzero(np.asarray(self.weights))
        count = n if counted is None else len(counted)
        needed = [self.stores[number] for number in sources]
        # Rows that may lie on a disk are read in one piece.
        span = count if all(isinstance(a, stores.Dense) for a in needed) else min(most, count)
        places = [np.linspace(0, span - 1, min(most, count)).round().astype(int)]
        for store in needed if count > most else ():
            if isinstance(store, stores.Dense) and store.dtype.kind in "iu":
                table = np.asarray(store.array)[slice(None) if count == n else counted]
                places.append(np.array([table.argmin(), table.argmax()]) // (table.size // count))
        chosen = np.unique(np.concatenate(places))
        self.numbers = chosen if counted is None else counted[chosen]

    def _read(self, store: stores.Store, shape: tuple[int, ...]) -> np.ndarray:
        whole = store.given()
        if arrays.is_sparse(whole):
            part = whole[self.numbers]
        else:
            source = np.asarray(whole) if isinstance(whole, jax.Array) else whole
            part = stored_arrays.take(stored_arrays.unread("data", source), self.numbers)
        # The last batch is filled up with the first rows.
        return np.resize(arrays.read("data", part), (-(-len(self.numbers) // self.batch), *shape))
