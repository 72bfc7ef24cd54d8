// The functions that XLA calls. They check every shape before a kernel sees the memory.
//
// A product's operands are those of `form.py`. `rows` is (groups, count), or (groups,) for the
// first of adjacent rows. The vectors are (groups, k, width) and the result (groups, k, count), and
// the other way round for the transposed product. Interleaved vectors are (groups, width, k).

#include <algorithm>
#include <cstdint>
#include <new>
#include <type_traits>

#include "columns.h"
#include "dense.h"
#include "product.h"
#include "simd.h"
#include "sparse.h"
#include "xla/ffi/api/ffi.h"

namespace rrmd {
namespace {

namespace ffi = xla::ffi;
using Indices = ffi::Buffer<ffi::U32>;

ffi::Error Misfit() { return ffi::Error::InvalidArgument("The row product's shapes do not fit."); }

// Calls body(the values' data, a number of the vectors' type). The values' may be the less precise.
template <typename Body>
ffi::Error WithTypes(const ffi::AnyBuffer& values, const ffi::AnyBuffer& vectors, Body body) try {
  const ffi::DataType stored = values.element_type();
  if (stored == ffi::F32 && vectors.element_type() == ffi::F32) {
    body(values.typed_data<float>(), float{});
  } else if (stored == ffi::F32 && vectors.element_type() == ffi::F64) {
    body(values.typed_data<float>(), double{});
  } else if (stored == ffi::F64 && vectors.element_type() == ffi::F64) {
    body(values.typed_data<double>(), double{});
  } else {
    return ffi::Error::InvalidArgument("The row product takes float32 or float64.");
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted, "The row product has no memory for its sums."};
}

struct Call {
  ffi::ThreadPool pool;
  Indices rows;
  ffi::AnyBuffer in;
  ffi::AnyBuffer out;
  bool transposed;
  bool interleaved;
  Size register_bytes;

  [[nodiscard]] auto x_shape() const { return (transposed ? out : in).dimensions(); }
  [[nodiscard]] auto u_shape() const { return (transposed ? in : out).dimensions(); }
  [[nodiscard]] Size width() const { return x_shape()[interleaved ? 1 : 2]; }
  [[nodiscard]] Size count() const { return u_shape()[2]; }

  [[nodiscard]] bool Fits() const {
    const auto x = x_shape();
    const auto u = u_shape();
    const auto chosen = rows.dimensions();
    return x.size() == 3 && u.size() == 3 && x[0] == u[0] && x[interleaved ? 2 : 1] == u[1] &&
           in.element_type() == out.element_type() && in.element_count() > 0 &&
           out.element_count() > 0 && chosen.size() > 0 && chosen[0] == u[0] &&
           (chosen.size() == 1 || rows.element_count() == u[0] * count());
  }

  template <typename T, typename Matrix>
  void Multiply(const Matrix& matrix) {
    const Size groups = in.dimensions()[0];
    const Size k = u_shape()[1];
    for (Size group = 0; group < groups; ++group) {
      Vectors<const T> from{in.typed_data<T>(), k, transposed ? count() : width()};
      Vectors<T> to{out.typed_data<T>(), k, transposed ? width() : count()};
      from.data += group * from.size();
      to.data += group * to.size();
      const Rows chosen = rows.dimensions().size() == 1
                              ? Rows{nullptr, rows.typed_data()[group], count()}
                              : Rows{rows.typed_data() + group * count(), 0, count()};
      if (transposed) {
        Transposed(pool, register_bytes, matrix, chosen, from, to);
      } else {
        Times(pool, register_bytes, matrix, chosen, from, to);
      }
      if (!chosen.AreBelow(matrix.height)) MarkMissing(chosen, matrix.height, to);
    }
  }

  // Whatever depends on a row that does not exist is NaN.
  template <typename T>
  void MarkMissing(Rows chosen, Size height, Vectors<T> result) const {
    for (Size i = 0; i < result.size(); ++i) {
      if (transposed || chosen[i % chosen.count] >= height) result.data[i] = kNaN<T>;
    }
  }

  // `matrix_of` makes the matrix from a pointer to its values.
  template <typename MatrixOf>
  ffi::Error Run(const ffi::AnyBuffer& values, MatrixOf matrix_of) {
    return WithTypes(values, in,
                     [&](auto* data, auto number) { Multiply<decltype(number)>(matrix_of(data)); });
  }
};

ffi::Error DenseProduct(ffi::ThreadPool pool, Indices rows, ffi::AnyBuffer values,
                        ffi::AnyBuffer in, ffi::Result<ffi::AnyBuffer> out, bool transposed,
                        std::uint64_t first_column, std::uint64_t register_bytes) {
  Call call{pool, rows, in, *out, transposed, false, register_bytes};
  if (!call.Fits() || values.dimensions().size() < 2 || values.element_count() == 0) {
    return Misfit();
  }
  const Size height = values.dimensions()[0];
  const Size stride = values.element_count() / height;
  const Size width = call.width();
  if (width < kLeastWidth || width > stride || first_column > stride - width) return Misfit();
  return call.Run(values, [&](auto* data) {
    return Dense<std::remove_pointer_t<decltype(data)>>{data + first_column, height, width, stride};
  });
}

bool IsCsr(const Indices& offsets, const Indices& columns, const ffi::AnyBuffer& values) {
  return offsets.element_count() > 1 && columns.element_count() == values.element_count();
}

template <typename Stored>
Sparse<Stored> SparseOf(const Indices& offsets, const Indices& columns, const Stored* values,
                        Size width, bool interleaved) {
  return {offsets.typed_data(),    columns.typed_data(), values, offsets.element_count() - 1, width,
          columns.element_count(), interleaved};
}

ffi::Error SparseProduct(ffi::ThreadPool pool, Indices rows, Indices offsets, Indices columns,
                         ffi::AnyBuffer values, ffi::AnyBuffer in, ffi::Result<ffi::AnyBuffer> out,
                         bool transposed, bool interleaved) {
  Call call{pool, rows, in, *out, transposed, interleaved, kPortable};
  if (!call.Fits() || !IsCsr(offsets, columns, values)) return Misfit();
  return call.Run(values, [&](auto* data) {
    return SparseOf(offsets, columns, data, call.width(), interleaved);
  });
}

// Whether an array has the type and the shape of `like`, but for its `length` along `axis`.
bool IsLike(const ffi::AnyBuffer& array, const ffi::AnyBuffer& like, Size axis, Size length) {
  const auto own = array.dimensions();
  const auto other = like.dimensions();
  if (own.size() != other.size() || axis >= own.size()) return false;
  for (Size i = 0; i < own.size(); ++i) {
    if (static_cast<Size>(own[i]) != (i == axis ? length : other[i])) return false;
  }
  return array.element_type() == like.element_type();
}

template <typename T>
Slabs<T> SlabsOf(const ffi::AnyBuffer& array, Size axis) {
  const auto lengths = array.dimensions();
  Slabs<T> slabs{array.typed_data<std::remove_const_t<T>>(), 1, static_cast<Size>(lengths[axis]),
                 1};
  for (Size i = 0; i < lengths.size(); ++i) {
    if (i != axis) (i < axis ? slabs.outer : slabs.inner) *= lengths[i];
  }
  return slabs;
}

// XLA puts a result in the memory of the operand of its name. Only XLA's form needs the image.
ffi::Error AddTileOfRows(ffi::BufferR0<ffi::U32> index, Indices rows, Indices offsets,
                         Indices columns, ffi::AnyBuffer values, ffi::AnyBuffer factors,
                         ffi::AnyBuffer /*total*/, ffi::AnyBuffer /*image*/,
                         ffi::Result<ffi::AnyBuffer> total, ffi::Result<ffi::AnyBuffer> /*image*/,
                         ffi::Result<ffi::AnyBuffer> found, ffi::Result<Indices> listed,
                         ffi::ResultBufferR0<ffi::PRED> more, std::uint64_t axis) {
  const Size size = listed->element_count();
  const Rows chosen{rows.typed_data(), 0, rows.element_count()};
  if (size == 0 || !IsCsr(offsets, columns, values) ||
      !IsLike(factors, *total, axis, chosen.count) || !IsLike(*found, *total, axis, size)) {
    return Misfit();
  }
  return WithTypes(values, *total, [&](auto* data, auto number) {
    using T = decltype(number);
    const auto matrix = SparseOf(offsets, columns, data, total->dimensions()[axis], false);
    const EntryTile<std::remove_pointer_t<decltype(data)>> tile{matrix, chosen,
                                                                *index.typed_data() * size, size};
    *more->typed_data() = AddTile(tile, SlabsOf<const T>(factors, axis), SlabsOf<T>(*total, axis),
                                  listed->typed_data(), SlabsOf<T>(*found, axis));
  });
}

ffi::Error PutColumns(Indices columns, ffi::AnyBuffer values, ffi::AnyBuffer /*target*/,
                      ffi::Result<ffi::AnyBuffer> target, std::uint64_t axis) {
  if (!IsLike(values, *target, axis, columns.element_count())) return Misfit();
  return WithTypes(values, *target, [&](auto* /*data*/, auto number) {
    using T = decltype(number);
    Put(columns.typed_data(), SlabsOf<const T>(values, axis), SlabsOf<T>(*target, axis));
  });
}

}  // namespace
}  // namespace rrmd

// Only these are seen from outside the library.
#pragma GCC visibility push(default)

extern "C" std::size_t rrmd_widest_register() { return rrmd::WidestRegister(); }

XLA_FFI_DEFINE_HANDLER_SYMBOL(rrmd_dense_product, rrmd::DenseProduct,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<rrmd::Indices>()        // rows
                                  .Arg<xla::ffi::AnyBuffer>()  // values
                                  .Arg<xla::ffi::AnyBuffer>()  // vectors
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<bool>("transposed")
                                  .Attr<std::uint64_t>("first_column")
                                  .Attr<std::uint64_t>("register_bytes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(rrmd_sparse_product, rrmd::SparseProduct,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Arg<rrmd::Indices>()        // rows
                                  .Arg<rrmd::Indices>()        // offsets
                                  .Arg<rrmd::Indices>()        // columns
                                  .Arg<xla::ffi::AnyBuffer>()  // values
                                  .Arg<xla::ffi::AnyBuffer>()  // vectors
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<bool>("transposed")
                                  .Attr<bool>("interleaved"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(rrmd_add_tile, rrmd::AddTileOfRows,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::BufferR0<xla::ffi::U32>>()   // index
                                  .Arg<rrmd::Indices>()                       // rows
                                  .Arg<rrmd::Indices>()                       // offsets
                                  .Arg<rrmd::Indices>()                       // columns
                                  .Arg<xla::ffi::AnyBuffer>()                 // values
                                  .Arg<xla::ffi::AnyBuffer>()                 // factors
                                  .Arg<xla::ffi::AnyBuffer>()                 // total
                                  .Arg<xla::ffi::AnyBuffer>()                 // image
                                  .Ret<xla::ffi::AnyBuffer>()                 // total
                                  .Ret<xla::ffi::AnyBuffer>()                 // image
                                  .Ret<xla::ffi::AnyBuffer>()                 // found
                                  .Ret<rrmd::Indices>()                       // listed
                                  .Ret<xla::ffi::BufferR0<xla::ffi::PRED>>()  // more
                                  .Attr<std::uint64_t>("axis"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(rrmd_put, rrmd::PutColumns,
                              xla::ffi::Ffi::Bind()
                                  .Arg<rrmd::Indices>()        // columns
                                  .Arg<xla::ffi::AnyBuffer>()  // values
                                  .Arg<xla::ffi::AnyBuffer>()  // target
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<std::uint64_t>("axis"));

#pragma GCC visibility pop
