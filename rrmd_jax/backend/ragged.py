"""Products with sparse rows of any lengths, in time proportional to their entries.

That takes a loop whose length depends on the rows, which JAX cannot transpose. But the product is
linear in the entries and in x, and Σ u_i ⟨row_i, x⟩ in u too. So one primitive gives that sum's
derivative by any of the three factors from the other two, and is its own derivative of every order.
"""

import functools
from typing import Any

import jax
import jax.core
import jax.extend
import jax.numpy as jnp
from jax import lax
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Int, Num

_VALUES, _X, _U = range(3)
_FEWEST_TILES, _MOST_TILES = 8, 512
_PRODUCT = jax.extend.core.Primitive("rrmd_ragged")


def times(
    first: Int[Array, " b"],
    count: Int[Array, " b"],
    columns: Int[Array, "tiles w"],
    values: Num[Array, "tiles w"],
    x: Num[Array, "d k"],
) -> Num[Array, "b k"]:
    """The rows times x. Row i has its entries in `count[i]` tiles, from `first[i]` on."""
    out = jax.ShapeDtypeStruct((len(first), x.shape[1]), x.dtype)
    return _PRODUCT.bind(first, count, columns, values, x, wanted=_U, out=out)


def total(
    first: Array, count: Array, columns: Array, values: Array, width: int, dtype: Any
) -> Array:
    """The sum of the rows, as a dense vector."""
    out = jax.ShapeDtypeStruct((width, 1), dtype)
    ones = jnp.ones((len(first), 1), dtype)
    return _PRODUCT.bind(first, count, columns, values, ones, wanted=_X, out=out)[:, 0]


def _factors(given: Any, wanted: int, missing: Any = None) -> list:
    return [*given[:wanted], missing, *given[wanted:]]


def _compute(
    first: Array, count: Array, columns: Array, *given: Array, wanted: int, out: Any
) -> Any:
    (values, x, u), ends = _factors(given, wanted), jnp.cumsum(count, dtype=jnp.int32)
    size = min(max(len(first) // 4, _FEWEST_TILES), _MOST_TILES, len(columns))

    def turn(index: Array, result: Array) -> Array:
        places = index * size + jnp.arange(size, dtype=jnp.int32)
        used = places < ends[-1]
        row = jnp.searchsorted(ends[:-1], places, "right")
        tile = jnp.where(used, first[row] + count[row] - ends[row] + places, 0)
        if wanted == _VALUES:
            target, terms = tile, jnp.sum(x[columns[tile]] * u[row, None], -1)
            terms = terms if jnp.iscomplexobj(result) else terms.real
        elif wanted == _X:
            target, terms = columns[tile], values[tile, :, None].astype(u.dtype) * u[row, None]
            used = used[:, None]
        else:
            target, terms = (
                row,
                jnp.sum(values[tile, :, None].astype(x.dtype) * x[columns[tile]], 1),
            )
        return result.at[jnp.where(used, target, len(result))].add(
            terms.astype(out.dtype), mode="drop"
        )

    return lax.fori_loop(jnp.int32(0), -(-ends[-1] // size), turn, jnp.zeros(out.shape, out.dtype))


def _tangent(place: int, tangent: Array, *operands: Array, **params: Any) -> Array:
    return _PRODUCT.bind(*operands[:place], tangent, *operands[place + 1 :], **params)


def _transpose(cotangent: Any, *operands: Any, wanted: int, out: Any) -> list:
    factors = _factors(operands[3:], wanted, ad.instantiate_zeros(cotangent))
    now = next(i for i, factor in enumerate(factors) if ad.is_undefined_primal(factor))
    like = factors.pop(now).aval
    out = jax.ShapeDtypeStruct(like.shape, like.dtype)
    result = _PRODUCT.bind(*operands[:3], *factors, wanted=now, out=out)
    return [result if ad.is_undefined_primal(operand) else None for operand in operands]


def _batched(operands: Any, axes: Any, *, wanted: int, out: Any) -> tuple[Array, int]:
    own = [place for place, axis in enumerate(axes) if axis is not None]
    operands = [
        a if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(operands, axes, strict=True)
    ]
    size, (length, k) = len(operands[own[0]]), out.shape

    def bind(operands: Any, shape: tuple) -> Array:
        return _PRODUCT.bind(*operands, wanted=wanted, out=jax.ShapeDtypeStruct(shape, out.dtype))

    if wanted == _U and own == [0, 1]:  # More rows.
        more = [operands[0].ravel(), operands[1].ravel(), *operands[2:]]
        return bind(more, (size * length, k)).reshape(size, length, k), 0
    if wanted != _VALUES and own == [4]:  # More vectors.
        wide = jnp.moveaxis(operands[4], 0, 1).reshape(-1, size * k)
        return bind([*operands[:4], wide], (length, size * k)).reshape(length, size, k), 1

    def one(slices: dict[int, Array]) -> Array:
        return bind([slices.get(place, a) for place, a in enumerate(operands)], out.shape)

    return lax.map(one, {place: operands[place] for place in own}), 0


_PRODUCT.def_impl(jax.jit(_compute, static_argnames=("wanted", "out")))
_PRODUCT.def_abstract_eval(lambda *_, wanted, out: jax.core.ShapedArray(out.shape, out.dtype))
mlir.register_lowering(_PRODUCT, mlir.lower_fun(_compute, multiple_results=False))
ad.defjvp(_PRODUCT, None, None, None, *(functools.partial(_tangent, place) for place in (3, 4)))
ad.primitive_transposes[_PRODUCT] = _transpose
batching.primitive_batchers[_PRODUCT] = _batched
