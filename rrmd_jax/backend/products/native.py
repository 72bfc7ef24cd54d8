"""The row product as C++ kernels for a CPU, which read the rows where they lie.

Installing the package builds `cpu/` into a library if there is a compiler. It is loaded when it is
first needed, and tried once, since a jaxlib may accept a kernel and refuse it only when it is run.
"""

import ctypes
import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.core
import numpy as np
from jax.interpreters import mlir
from jaxtyping import Array

from rrmd_jax.backend.products.form import Factor, Form, Operands

LIBRARY = Path(__file__).parent / "cpu" / "librrmd_products.so"
# By the bytes in a register, as in `cpu/simd.h`.
INSTRUCTION_SETS = {16: "portable", 32: "AVX2", 64: "AVX-512"}
# As in `cpu/dense.h`.
LEAST_WIDTH = 16
# Beyond this, XLA's matrix product gains more by packing the rows than it loses by copying them.
_MOST_DENSE_VECTORS = 32
# Those of the matrix and of the vectors.
_DTYPES = {("float32", "float32"), ("float32", "float64"), ("float64", "float64")}
_DENSE, _SPARSE = "rrmd_dense_product", "rrmd_sparse_product"
ADD_TILE, PUT = "rrmd_add_tile", "rrmd_put"


class Kernels(NamedTuple):
    """The bytes in the registers that the kernels use, or 0 and the reason why there are none."""

    register_bytes: int
    lack: str = ""

    def __str__(self) -> str:
        if not self.register_bytes:
            return f"XLA's form, since {self.lack}"
        return f"compiled kernels ({INSTRUCTION_SETS[self.register_bytes]})"


@functools.cache
def kernels() -> Kernels:
    if os.environ.get("RRMD_NATIVE") == "0":
        return Kernels(0, "RRMD_NATIVE is 0")
    if jax.default_backend() != "cpu":
        return Kernels(0, "the device is no CPU")
    if not LIBRARY.exists():
        return Kernels(0, "the kernels were not built when the package was installed")
    try:
        library = ctypes.CDLL(str(LIBRARY))
        for name in (_DENSE, _SPARSE, ADD_TILE, PUT):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library[name]), platform="cpu")
        _try_once()
    except (OSError, jax.errors.JaxRuntimeError) as error:
        return Kernels(0, f"the kernels were refused: {error}")
    return Kernels(library.rrmd_widest_register())


def are_in_use() -> bool:
    return bool(kernels().register_bytes)


def _try_once() -> None:
    call = jax.ffi.ffi_call(_DENSE, jax.ShapeDtypeStruct((1, 1, 1), np.float32))
    ones = np.ones((1, 1, LEAST_WIDTH), np.float32)
    attributes = _dense_attributes(False, 0, min(INSTRUCTION_SETS))
    # Outside any program that is being traced, and any mesh that it has.
    with jax.core.eval_context(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        call(np.zeros(1, np.uint32), ones, ones, **attributes).block_until_ready()


def serves(of_matrix: np.dtype, of_vectors: np.dtype) -> bool:
    return (of_matrix.name, of_vectors.name) in _DTYPES and are_in_use()


def suits(form: Form, operands: Operands) -> bool:
    """Whether the kernels can compute a product, of whose operands only the types are needed."""
    if form.wanted == Factor.VALUES or 0 in form.shape:
        return False
    _, vectors, width = operands.shape_of(Factor.X, form)
    is_quick = form.longest is not None or (width >= LEAST_WIDTH and vectors <= _MOST_DENSE_VECTORS)
    return is_quick and serves(operands.values.dtype, form.dtype)


def lower(context: mlir.LoweringRuleContext, *given: Any, form: Form) -> Any:
    transposed = form.wanted == Factor.X
    if form.longest is None:
        attributes = _dense_attributes(transposed, form.first_column, kernels().register_bytes)
        return jax.ffi.ffi_lowering(_DENSE)(context, *given, **attributes)
    if not form.interleaved and not _pays_to_interleave(form, Operands.of(form, context.avals_in)):
        return jax.ffi.ffi_lowering(_SPARSE)(
            context, *given, transposed=transposed, interleaved=False
        )
    return mlir.lower_fun(_interleaved, multiple_results=False)(context, *given, form=form)


def _pays_to_interleave(form: Form, operands: Operands) -> bool:
    """Side by side, the vectors' entries for a column share a cache line. But they are copied."""
    (_, vectors, width), rows = (
        operands.shape_of(Factor.X, form),
        operands.shape_of(Factor.U, form)[2],
    )
    entries = rows * operands.columns.shape[0] / max(1, operands.offsets.shape[0] - 1)
    return vectors > 1 and entries > 2 * width


def _interleaved(*given: Array, form: Form) -> Array:
    """The kernel takes x as (g, width, k). XLA cancels this swap against the one that made x."""
    *matrix, vectors = given
    groups, k, length = form.shape
    transposed = form.wanted == Factor.X
    like = jax.ShapeDtypeStruct((groups, length, k) if transposed else form.shape, form.dtype)
    call = functools.partial(
        jax.ffi.ffi_call(_SPARSE, like), transposed=transposed, interleaved=True
    )
    return _swapped(call(*given)) if transposed else call(*matrix, _swapped(vectors))


def _swapped(vectors: Array) -> Array:
    # XLA does not see through a transpose that has an axis of length 1 more than the other.
    return vectors[0].T[None] if len(vectors) == 1 else vectors.mT


def _dense_attributes(transposed: bool, first_column: int, register_bytes: int) -> dict[str, Any]:
    return {
        "transposed": transposed,
        "first_column": np.uint64(first_column),
        "register_bytes": np.uint64(register_bytes),
    }
