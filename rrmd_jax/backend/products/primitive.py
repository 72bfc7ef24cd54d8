"""The row product as a JAX primitive, with its derivatives and its rule for `vmap`."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching
from jaxtyping import Array, Num, UInt32

from rrmd_jax.backend.products import native, registering, xla
from rrmd_jax.backend.products.form import NO_ROW, Csr, Factor, Form, Operands

PRODUCT = jax.extend.core.Primitive("rrmd_row_product")
# The numbers of the rows, or that of the first of adjacent ones.
Where = UInt32[Array, " b"] | UInt32[Array, ""]


def times(
    matrix: Array | Csr, rows: Where, count: int, x: Num[Array, "k width"], **options: Any
) -> Num[Array, "k b"]:
    """Each of `count` rows times each vector, in the vectors' dtype. `options` are a `Form`'s."""
    return _apply(Factor.U, matrix, rows[None], x[None], count, options)[0]


def transposed(
    matrix: Array | Csr, rows: Where, u: Num[Array, "k b"], width: int, **options: Any
) -> Num[Array, "k width"]:
    """For each vector, the sum of the rows with its entries as their factors."""
    return transposed_in_groups(matrix, rows[None], u[None], width, **options)[0]


def transposed_in_groups(
    matrix: Array | Csr, rows: Array, u: Num[Array, "g k b"], width: int, **options: Any
) -> Num[Array, "g k width"]:
    return _apply(Factor.X, matrix, rows, u, width, options)


def inner_products(left: Num[Array, "k d"], right: Num[Array, "b d"]) -> Num[Array, "k b"]:
    """`left @ right.T`. For a few long rows, XLA's takes many times as long on a CPU."""
    return times(right, jnp.uint32(0), len(right), left)


def combined(factors: Num[Array, "k b"], rows: Num[Array, "b d"]) -> Num[Array, "k d"]:
    """`factors @ rows`, likewise."""
    return transposed(rows, jnp.uint32(0), factors, rows.shape[1])


def found_in(jaxpr: Any) -> Iterator[tuple[Form, Operands]]:
    """The products of a trace, each with the types of its operands."""
    for equation in jaxpr.eqns:
        if equation.primitive is PRODUCT:
            form = equation.params["form"]
            yield form, Operands.of(form, [var.aval for var in equation.invars])
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from found_in(inner)


def _apply(
    wanted: Factor, matrix: Array | Csr, rows: Array, vectors: Array, length: int, options: dict
) -> Array:
    if isinstance(matrix, Csr):
        arrays, longest = (matrix.offsets, matrix.columns, matrix.values), matrix.longest
    else:
        arrays, longest = (matrix,), None
    if jnp.iscomplexobj(vectors) and not jnp.iscomplexobj(arrays[-1]):
        parts = jnp.concatenate([vectors.real, vectors.imag], 1)
        return lax.complex(*jnp.split(_apply(wanted, matrix, rows, parts, length, options), 2, 1))
    form = Form(wanted, (*vectors.shape[:2], length), vectors.dtype, longest=longest, **options)
    return PRODUCT.bind(*registering.varying_alike(rows, *arrays, vectors), form=form)


def _jvp(primals: Any, tangents: Any, *, form: Form) -> tuple[Array, Any]:
    result = PRODUCT.bind(*primals, form=form)
    terms = [
        PRODUCT.bind(*primals[:place], tangent, *primals[place + 1 :], form=form)
        for place, tangent in enumerate(tangents)
        if not isinstance(tangent, ad.Zero)
    ]
    return result, functools.reduce(jnp.add, terms)


def _transpose(cotangent: Any, *given: Any, form: Form) -> list:
    operands = Operands.of(form, given).with_factor(form.wanted, ad.instantiate_zeros(cotangent))
    wanted = next(which for which in Factor if ad.is_undefined_primal(operands.factor(which)))
    like = operands.factor(wanted).aval
    form = dataclasses.replace(form, wanted=wanted, shape=like.shape, dtype=like.dtype)
    result = PRODUCT.bind(*operands.with_factor(wanted, None).given, form=form)
    return [result if ad.is_undefined_primal(operand) else None for operand in given]


def _batched(given: Any, axes: Any, *, form: Form) -> tuple[Array, int]:
    """Many products as one: with more vectors, more rows or more groups."""
    pairs = list(zip(given, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    operands = Operands.of(form, [a if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs])
    is_mapped = Operands.of(form, [axis is not None for axis in axes])
    mapped = {name for name, flag in is_mapped._asdict().items() if flag}
    shares_matrix = form.wanted != Factor.VALUES and mapped <= {"rows", "x", "u"}
    if shares_matrix and "rows" not in mapped:
        return _with_more_vectors(form, operands, size)
    if form.wanted == Factor.U and mapped == {"rows"}:
        return _with_more_rows(form, operands, size)

    needed = {"rows", "x", "u"} if shares_matrix else set(Operands._fields)
    repeated = {
        name: lax.broadcast(array, (size,))
        for name, array in operands._asdict().items()
        if array is not None and name in needed - mapped
    }
    operands = operands._replace(**repeated)
    if not shares_matrix:
        operands = _in_one_matrix(form, operands, size)
    merged = {
        name: lax.collapse(array, 0, 2)
        for name, array in operands._asdict().items()
        if array is not None and name in needed
    }
    shape = (size * form.shape[0], *form.shape[1:])
    return _bound(form, operands._replace(**merged), shape).reshape(size, *form.shape), 0


def _with_more_vectors(form: Form, operands: Operands, size: int) -> tuple[Array, int]:
    given = Factor.X if form.wanted == Factor.U else Factor.U
    (groups, k, length), vectors = form.shape, jnp.moveaxis(operands.factor(given), 0, 1)
    operands = operands.with_factor(given, lax.collapse(vectors, 1, 3))
    form = dataclasses.replace(form, interleaved=False)
    return _bound(form, operands, (groups, size * k, length)).reshape(groups, size, k, length), 1


def _with_more_rows(form: Form, operands: Operands, size: int) -> tuple[Array, int]:
    groups, k, count = form.shape
    rows = lax.collapse(jnp.moveaxis(_listed(operands.rows, count), 0, 1), 1, 3)
    found = _bound(form, operands._replace(rows=rows), (groups, k, size * count))
    return found.reshape(groups, k, size, count), 2


def _in_one_matrix(form: Form, operands: Operands, size: int) -> Operands:
    """A stack of matrices is one tall matrix, in which each product's rows lie further down."""
    rows = _listed(operands.rows, operands.shape_of(Factor.U, form)[-1])
    places = jnp.arange(size, dtype=jnp.uint32)
    if form.longest is None:
        height = pitch = form.shape[0] if operands.values is None else operands.values.shape[1]
    else:
        pitch = operands.offsets.shape[1]
        height, entries = pitch - 1, operands.columns.shape[1]
        operands = operands._replace(offsets=operands.offsets + entries * places[:, None])
    return operands._replace(
        rows=jnp.where(rows < height, rows + pitch * places[:, None, None], NO_ROW)
    )


def _listed(rows: Array, count: int) -> UInt32[Array, "size g b"]:
    return rows if rows.ndim == 3 else xla.listed(rows, count)


def _bound(form: Form, operands: Operands, shape: tuple[int, ...]) -> Array:
    return PRODUCT.bind(*operands.given, form=dataclasses.replace(form, shape=shape))


PRODUCT.def_abstract_eval(
    lambda *types, form: registering.typed_like(types[-1], form.shape, form.dtype)
)
ad.primitive_jvps[PRODUCT] = _jvp
ad.primitive_transposes[PRODUCT] = _transpose
batching.primitive_batchers[PRODUCT] = _batched
registering.back_ends(
    PRODUCT,
    xla.compute,
    native.lower,
    lambda *types, form: native.suits(form, Operands.of(form, types)),
)
