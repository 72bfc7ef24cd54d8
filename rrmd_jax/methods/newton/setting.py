"""What the Newton method knows of a problem without reading its data.

The method's own programs take a `RunSetting` in place of the objective. So they hold no loss and no
number of rows, and serve every problem with the same kind of region, kind of model and number of
unknowns.
"""

import functools
from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float, Int, Key, PyTree

from rrmd_jax._util import programs, trees
from rrmd_jax.backend import compiling, platform
from rrmd_jax.backend.bundles import Bundle, Tree
from rrmd_jax.domains.region import Region, Scalar

# Up to this many unknowns, a step takes well under a millisecond even in unoptimised code.
_MOST_FOR_HASTE = 64
# Passes are sums of fractions. They may be off by this much, and still count as a whole number.
PASS_ROUNDING = 1e-3


@trees.struct
class RunSetting:
    """The region, and what the caller has asked for.

    Attributes:
        rows: The number of rows, n.
        tol: The relative error that each entry may have.
        budget: The most passes over the data.
        key: The key of all samples and probes.
        unknowns: The number of flat coordinates, d.
        eps: That of the least precise leaf of x.
        on_host: Whether the host calls the pieces, or they are traced into one loop.
    """

    region: Region
    rows: Int[Array, ""]
    tol: Scalar
    budget: Float[Array, ""]
    key: Key[Array, ""]
    unknowns: int = trees.static()
    eps: float = trees.static()
    on_host: bool = trees.static()

    def bundled(self, tree: Tree) -> Bundle[Tree]:
        """The result of a piece, in the form in which the next one takes it."""
        return Bundle.of(tree, packed=self.on_host)

    def affords(self, passes: Any) -> Any:
        """Whether a run may have made so many passes."""
        return passes <= self.budget + PASS_ROUNDING


def program(function: Callable) -> Callable:
    """Compile a piece of the method, whose first argument is the `RunSetting`.

    It gets the contents of each `Bundle` that it is called with.
    """

    @functools.wraps(function)
    def piece(*arguments: PyTree, **static: Any) -> PyTree:
        given = (one.opened() if isinstance(one, Bundle) else one for one in arguments)
        with platform.full_precision():
            return function(*given, **static)

    hasty = programs.jit(piece, options=compiling.HASTILY)
    optimised = programs.jit(piece, options=compiling.QUICKLY)

    @functools.wraps(function)
    def call(setting: RunSetting, *arguments: PyTree, **static: Any) -> PyTree:
        compiled = hasty if setting.unknowns <= _MOST_FOR_HASTE else optimised
        return compiled(setting, *arguments, **static)

    return call
