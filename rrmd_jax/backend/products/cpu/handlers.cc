// The functions that XLA calls. They check every shape before a kernel sees the memory.
//
// The operands are those of `form.py`. `rows` is (groups, count), or (groups,) for the first of
// adjacent rows. The vectors are (groups, k, width) and the result (groups, k, count), and the other
// way round for the transposed product.

#include <algorithm>
#include <cstdint>
#include <new>
#include <type_traits>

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

struct Call {
  ffi::ThreadPool pool;
  Indices rows;
  ffi::AnyBuffer in;
  ffi::AnyBuffer out;
  bool transposed;
  Size register_bytes;

  [[nodiscard]] Size width() const { return (transposed ? out : in).dimensions()[2]; }
  [[nodiscard]] Size count() const { return (transposed ? in : out).dimensions()[2]; }

  [[nodiscard]] bool Fits() const {
    const auto from = in.dimensions();
    const auto to = out.dimensions();
    const auto chosen = rows.dimensions();
    return from.size() == 3 && to.size() == 3 && from[0] == to[0] && from[1] == to[1] &&
           in.element_type() == out.element_type() && in.element_count() > 0 &&
           out.element_count() > 0 && chosen.size() > 0 && chosen[0] == from[0] &&
           (chosen.size() == 1 || rows.element_count() == from[0] * count());
  }

  template <typename T, typename Matrix>
  void Multiply(const Matrix& matrix) {
    const Size groups = in.dimensions()[0];
    const Size k = in.dimensions()[1];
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

  // `matrix_of` makes the matrix from a pointer to its values, whose precision may be the lower.
  template <typename MatrixOf>
  ffi::Error Run(const ffi::AnyBuffer& values, MatrixOf matrix_of) try {
    const ffi::DataType stored = values.element_type();
    if (stored == ffi::F32 && in.element_type() == ffi::F32) {
      Multiply<float>(matrix_of(values.typed_data<float>()));
    } else if (stored == ffi::F32 && in.element_type() == ffi::F64) {
      Multiply<double>(matrix_of(values.typed_data<float>()));
    } else if (stored == ffi::F64 && in.element_type() == ffi::F64) {
      Multiply<double>(matrix_of(values.typed_data<double>()));
    } else {
      return ffi::Error::InvalidArgument("The row product takes float32 or float64.");
    }
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "The row product has no memory for its sums."};
  }
};

ffi::Error DenseProduct(ffi::ThreadPool pool, Indices rows, ffi::AnyBuffer values,
                        ffi::AnyBuffer in, ffi::Result<ffi::AnyBuffer> out, bool transposed,
                        std::uint64_t first_column, std::uint64_t register_bytes) {
  Call call{pool, rows, in, *out, transposed, register_bytes};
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

ffi::Error SparseProduct(ffi::ThreadPool pool, Indices rows, Indices offsets, Indices columns,
                         ffi::AnyBuffer values, ffi::AnyBuffer in, ffi::Result<ffi::AnyBuffer> out,
                         bool transposed, bool interleaved) {
  Call call{pool, rows, in, *out, transposed, kPortable};
  const Size entries = values.element_count();
  if (!call.Fits() || offsets.element_count() < 2 || columns.element_count() != entries) {
    return Misfit();
  }
  const Size height = offsets.element_count() - 1;
  return call.Run(values, [&](auto* data) {
    return Sparse<std::remove_pointer_t<decltype(data)>>{
        offsets.typed_data(), columns.typed_data(), data, height, call.width(), entries, interleaved};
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

#pragma GCC visibility pop
