// Products with chosen rows of a matrix in compressed sparse row (CSR) form.
//
// Their time goes into scattered reads and writes, which vector instructions do not shorten.

#ifndef RRMD_JAX_SPARSE_H_
#define RRMD_JAX_SPARSE_H_

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <utility>

#include "product.h"
#include "threads.h"

namespace rrmd {

// So much of shuffled rows is asked for at once. Further into a row, the CPU fetches ahead itself.
constexpr Size kRowsAhead = 16;
constexpr Size kEntriesAhead = 128;
constexpr Size kCacheLine = 64;

template <typename T>
struct Strided {
  T* data;
  Size vector_stride;
  Size column_stride;

  T& operator()(Size k, Size column) const {
    return data[k * vector_stride + column * column_stride];
  }
};

// Row i has the entries from offsets[i] up to offsets[i + 1]. No index is taken on trust.
template <typename Stored>
struct Sparse {
  const std::uint32_t* offsets;
  const std::uint32_t* columns;
  const Stored* values;
  Size height;
  Size width;
  Size entries;
  // Whether the vectors as long as a row lie side by side, as the columns of a matrix do.
  bool interleaved;

  [[nodiscard]] bool Has(Size row) const {
    return row < height && offsets[row] <= offsets[row + 1] && offsets[row + 1] <= entries;
  }

  [[nodiscard]] Range EntriesOf(Size row) const {
    return Has(row) ? Range{offsets[row], offsets[row + 1]} : Range{0, 0};
  }

  // Calls visit(column, value) for each entry of a row, and tells whether the row is sound.
  template <typename Visit>
  [[nodiscard]] bool ForEach(Size row, Visit visit) const {
    const Range own = EntriesOf(row);
    _Pragma("GCC unroll 4") for (Size entry = own.begin; entry < own.end; ++entry) {
      const Size column = columns[entry];
      if (__builtin_expect(column >= width, 0)) return false;
      visit(column, values[entry]);
    }
    return Has(row);
  }

  // Calls body(the vectors), which is compiled for each layout, so that a stride of 1 is free.
  template <typename T, typename Body>
  __attribute__((flatten)) void InLayout(Vectors<T> vectors, Body body) const {
    if (interleaved) {
      body(Strided<T>{vectors.data, 1, vectors.count});
    } else {
      body(Strided<T>{vectors.data, vectors.length, 1});
    }
  }

  // The CPU cannot guess where a shuffled row starts. GCC would drop a call to this as idle.
  RRMD_INLINE void Prefetch(Rows chosen, Range places) const {
    for (Size i = places.begin; i < places.end; ++i) {
      __builtin_prefetch(offsets + std::min(chosen[i], height));
    }
    for (Size i = places.begin; i < places.end; ++i) {
      const Range own = EntriesOf(chosen[i]);
      const Size end = std::min(own.end, own.begin + kEntriesAhead);
      for (Size entry = own.begin; entry < end; entry += kCacheLine / sizeof(Stored)) {
        __builtin_prefetch(columns + entry);
        __builtin_prefetch(values + entry);
      }
    }
  }

  // From the shapes alone, so that the rounding does not depend on the number of threads.
  [[nodiscard]] Size UsualEntries(Size rows) const { return rows * (entries / height + 1); }
};

// Fewer entries are done before another thread has woken.
constexpr Size kLeastEntriesABand = 1 << 14;
// Several vectors share the reading of each entry.
constexpr Size kVectorsAtOnce = 4;

template <Size kVectors, typename Stored, typename T>
void TimesBand(Sparse<Stored> matrix, Rows chosen, Range band, Strided<const T> x, Vectors<T> out,
               Size first) {
  for (Size i = band.begin; i < band.end; ++i) {
    if (chosen.list != nullptr && (i - band.begin) % kRowsAhead == 0) {
      matrix.Prefetch(chosen, {i, std::min(i + kRowsAhead, band.end)});
    }
    // Two sums take turns, so that an addition need not wait for the one before it.
    T sums[kVectors] = {};
    T others[kVectors] = {};
    const bool sound = matrix.ForEach(chosen[i], [&](Size column, T value) {
      for (Size k = 0; k < kVectors; ++k) {
        others[k] = std::exchange(sums[k], others[k] + value * x(first + k, column));
      }
    });
    for (Size k = 0; k < kVectors; ++k) out[first + k][i] = sound ? sums[k] + others[k] : kNaN<T>;
  }
}

// It tells whether all rows were sound.
template <Size kVectors, typename Stored, typename T>
bool TransposedBand(Sparse<Stored> matrix, Rows chosen, Range band, Vectors<const T> in,
                    Strided<T> sums, Size first) {
  bool sound = true;
  for (Size i = band.begin; i < band.end; ++i) {
    T factors[kVectors];
    for (Size k = 0; k < kVectors; ++k) factors[k] = in[first + k][i];
    sound &= matrix.ForEach(chosen[i], [&](Size column, T value) {
      for (Size k = 0; k < kVectors; ++k) sums(first + k, column) += value * factors[k];
    });
  }
  return sound;
}

template <typename Stored, typename T>
void Times(xla::ffi::ThreadPool& pool, Size /*register_bytes*/, Sparse<Stored> matrix, Rows chosen,
           Vectors<const T> in, Vectors<T> out) {
  const Size entries = matrix.UsualEntries(chosen.count) * in.count;
  const Size bands = PowerOfTwoWithin(entries / kLeastEntriesABand, kMostTasks);
  InParallel(pool, bands, Order::kForwards, [&](Size index) {
    const Range band = Part(chosen.count, bands, index);
    matrix.InLayout(in, [&](Strided<const T> x) {
      Size k = 0;
      for (; k + kVectorsAtOnce <= in.count; k += kVectorsAtOnce) {
        TimesBand<kVectorsAtOnce>(matrix, chosen, band, x, out, k);
      }
      for (; k < in.count; ++k) TimesBand<1>(matrix, chosen, band, x, out, k);
    });
  });
}

template <typename Stored, typename T>
void Transposed(xla::ffi::ThreadPool& pool, Size /*register_bytes*/, Sparse<Stored> matrix,
                Rows chosen, Vectors<const T> in, Vectors<T> out) {
  // Each band has a whole vector of its own to add, so the time is entries / bands + bands * width.
  const Size entries = matrix.UsualEntries(chosen.count);
  const auto best = static_cast<Size>(std::sqrt(entries / matrix.width));
  const Size bands = PowerOfTwoWithin(std::min(best, entries / kLeastEntriesABand), kMostTasks);
  const PartialSums<T> sums(out, bands);
  InParallel(pool, bands, Order::kBackwards, [&](Size index) {
    const Range band = Part(chosen.count, bands, index);
    std::fill_n(sums[index].data, out.size(), T{0});
    bool sound = true;
    matrix.InLayout(sums[index], [&](Strided<T> own) {
      Size k = 0;
      for (; k + kVectorsAtOnce <= in.count; k += kVectorsAtOnce) {
        sound &= TransposedBand<kVectorsAtOnce>(matrix, chosen, band, in, own, k);
      }
      for (; k < in.count; ++k) sound &= TransposedBand<1>(matrix, chosen, band, in, own, k);
    });
    if (!sound) std::fill_n(sums[index].data, out.size(), kNaN<T>);
  });
  sums.AddUp();
}

}  // namespace rrmd

#endif  // RRMD_JAX_SPARSE_H_
