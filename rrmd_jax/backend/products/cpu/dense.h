// Products with chosen rows of a dense matrix, which are read where they lie.
//
// The rows are cut into tiles for the threads, and a tile into blocks whose sums fit in registers,
// as in Goto and van de Geijn, "Anatomy of High-Performance Matrix Multiplication" (2008). Unlike
// there, nothing is packed: with so few vectors, a copy would cost as much as the product.

#ifndef RRMD_JAX_DENSE_H_
#define RRMD_JAX_DENSE_H_

#include <algorithm>

#include "product.h"
#include "simd.h"
#include "threads.h"

// Only unrolled loops keep their arrays in registers.
#define RRMD_UNROLLED _Pragma("GCC unroll 16")

namespace rrmd {

// A row has to fill the widest register, since its last one is loaded so as to end with it.
constexpr Size kLeastWidth = kAvx512 / sizeof(float);

// `width` adjacent columns of a matrix in row-major order.
template <typename Stored>
struct Dense {
  const Stored* data;
  Size height;
  Size width;
  Size stride;

  // The last row stands in for one that does not exist. The caller then discards the result.
  [[nodiscard]] const Stored* Row(Size row) const {
    return data + std::min(row, height - 1) * stride;
  }
};

// Tiles depend on the shapes alone, so the rounding does not depend on the number of threads.
// Long rows are cut across, which leaves the transposed product nothing to add up afterwards.
class Tiling {
 public:
  Tiling(Size rows, Size width, Size entry_bytes, Size vectors) : rows_(rows), width_(width) {
    const Size work = rows * width * entry_bytes * (1 + vectors / kVectorsForOneRead);
    const Size wanted = PowerOfTwoWithin(work / kLeastTileBytes, kMostTasks);
    panels_ = PowerOfTwoWithin(width * entry_bytes / kLeastPanelBytes, wanted);
    bands_ = PowerOfTwoWithin(rows / (kLeastRowsAVector * vectors), wanted / panels_);
  }

  [[nodiscard]] Size panels() const { return panels_; }
  [[nodiscard]] Size bands() const { return bands_; }
  [[nodiscard]] Size tiles() const { return panels_ * bands_; }
  [[nodiscard]] Size Panel(Size tile) const { return tile % panels_; }
  [[nodiscard]] Size Band(Size tile) const { return tile / panels_; }
  [[nodiscard]] Range RowsOf(Size tile) const { return Part(rows_, bands_, Band(tile)); }
  [[nodiscard]] Range ColumnsOf(Size tile) const {
    return Part(width_, panels_, Panel(tile), kLeastWidth);
  }

 private:
  // A smaller tile is done before another thread has woken.
  static constexpr Size kLeastTileBytes = 128 << 10;
  // A CPU needs a stretch of about this length to fetch ahead at full speed.
  static constexpr Size kLeastPanelBytes = 8 << 10;
  // The arithmetic for so many vectors takes about as long as reading the rows.
  static constexpr Size kVectorsForOneRead = 8;
  // Each band has a partial sum for each vector, which should be small beside its rows.
  static constexpr Size kLeastRowsAVector = 32;

  Size rows_;
  Size width_;
  Size panels_;
  Size bands_;
};

// What a kernel works on.
template <typename Stored, typename T>
struct Tile {
  Dense<Stored> matrix;
  Rows chosen;
  Range rows;  // places among the chosen
  Range columns;
  Vectors<const T> in;
  Vectors<T> out;
};

// out[k][i] = sum over the tile's columns j of A[chosen[i]][j] * in[k][j].
template <typename Stored, typename T>
struct TimesKernel : Tile<Stored, T> {
  template <Size kBytes>
  RRMD_INLINE void Run() const {
    constexpr Size kLanes = kBytes / sizeof(T);
    // AVX-512 has 32 registers, and the others may have only 16.
    constexpr Size kVectors = kBytes == kAvx512 ? 4 : 2;
    const Size several = this->in.count / kVectors * kVectors;
    for (Size turn = 0; turn < Turns(); ++turn) {
      for (Size stream = 0; stream < kStreams; stream += kStreamsForSeveral) {
        for (Size k = 0; k < several; k += kVectors) {
          Block<kLanes, kStreamsForSeveral, kVectors>(turn, stream, k);
        }
      }
      for (Size k = several; k < this->in.count; ++k) Block<kLanes, kStreams, 1>(turn, 0, k);
    }
  }

 private:
  // Memory is quickest if several distant stretches are read side by side. So the rows are cut into
  // streams, and each turn takes one row of each.
  static constexpr Size kStreams = 8;
  static constexpr Size kStreamsForSeveral = 4;
  // The CPU cannot guess where a shuffled row starts. Further in, it fetches ahead itself, and
  // asking for more only pays if there is arithmetic to do meanwhile.
  static constexpr Size kColumnsAhead = 1024 / sizeof(Stored);

  [[nodiscard]] RRMD_INLINE Size Turns() const {
    return (this->rows.end - this->rows.begin + kStreams - 1) / kStreams;
  }

  // The tile's last row fills up the last streams.
  [[nodiscard]] RRMD_INLINE Size Place(Size turn, Size stream) const {
    return std::min(this->rows.begin + stream * Turns() + turn, this->rows.end - 1);
  }

  template <Size kLanes, Size kRows, Size kVectors>
  RRMD_INLINE void Block(Size turn, Size first_stream, Size first_vector) const {
    using Lanes = Simd<T, kLanes>;
    const Stored* now[kRows];
    const Stored* next[kRows];
    RRMD_UNROLLED for (Size r = 0; r < kRows; ++r) {
      now[r] = this->matrix.Row(this->chosen[Place(turn, first_stream + r)]);
      next[r] = this->matrix.Row(this->chosen[Place(turn + 1, first_stream + r)]);
    }
    typename Lanes::Register sums[kVectors][kRows] = {};
    const Size end = this->columns.end;
    Size j = this->columns.begin;
    const Size ahead = kVectors > 1 ? end : std::min(end, j + kColumnsAhead);
    for (; j + kLanes <= ahead; j += kLanes) {
      RRMD_UNROLLED for (const Stored* row : next) __builtin_prefetch(row + j, 0, 2);
      Add<kLanes>(now, first_vector, j, 0, sums);
    }
    for (; j + kLanes <= end; j += kLanes) Add<kLanes>(now, first_vector, j, 0, sums);
    if (j < end) Add<kLanes>(now, first_vector, end - kLanes, j + kLanes - end, sums);
    RRMD_UNROLLED for (Size k = 0; k < kVectors; ++k) {
      RRMD_UNROLLED for (Size r = 0; r < kRows; ++r) {
        this->out[first_vector + k][Place(turn, first_stream + r)] = Lanes::Sum(sums[k][r]);
      }
    }
  }

  // The terms of a register of columns from j on, but for the first `seen` of them.
  template <Size kLanes, Size kRows, Size kVectors, typename Register>
  RRMD_INLINE void Add(const Stored* const (&now)[kRows], Size first_vector, Size j, Size seen,
                       Register (&sums)[kVectors][kRows]) const {
    using Lanes = Simd<T, kLanes>;
    Register entries[kRows];
    RRMD_UNROLLED for (Size r = 0; r < kRows; ++r) {
      Lanes::Load(now[r] + j, entries[r]);
      if (seen != 0) Lanes::ClearFirst(seen, entries[r]);
    }
    RRMD_UNROLLED for (Size k = 0; k < kVectors; ++k) {
      Register vector;
      Lanes::Load(this->in[first_vector + k] + j, vector);
      if (seen != 0) Lanes::ClearFirst(seen, vector);
      RRMD_UNROLLED for (Size r = 0; r < kRows; ++r) sums[k][r] += entries[r] * vector;
    }
  }
};

// out[k][j] = sum over the tile's rows i of in[k][i] * A[chosen[i]][j].
template <typename Stored, typename T>
struct TransposedKernel : Tile<Stored, T> {
  template <Size kBytes>
  RRMD_INLINE void Run() const {
    constexpr Size kLanes = kBytes / sizeof(T);
    constexpr Size kVectors = kBytes == kAvx512 ? 4 : 2;
    for (Size k = 0; k < this->in.count; ++k) {
      std::fill(this->out[k] + this->columns.begin, this->out[k] + this->columns.end, T{0});
    }
    const Size most = this->in.count < kVectors ? kRowsForOne : kRowsForSeveral;
    // Backwards, since the forward product has read the last rows last.
    for (Size end = this->rows.end; end > this->rows.begin;) {
      Group group;
      group.count = std::min(most, end - this->rows.begin);
      group.first = end -= group.count;
      for (Size r = 0; r < group.count; ++r) {
        group.rows[r] = this->matrix.Row(this->chosen[group.first + r]);
      }

      Size k = 0;
      if constexpr (kBytes == kAvx512) {
        for (; k + kMany <= this->in.count; k += kMany) Sweep<kLanes, kMany, 3>(group, k);
      }
      for (; k + kVectors <= this->in.count; k += kVectors) Sweep<kLanes, kVectors, 4>(group, k);
      for (; k < this->in.count; ++k) Sweep<kLanes, 1, 4>(group, k);
    }
  }

 private:
  // More rows at a time spare writes to `out`, and fewer are easier to fetch ahead.
  static constexpr Size kRowsForOne = 8;
  static constexpr Size kRowsForSeveral = 32;
  // With three registers of columns, so many vectors leave AVX-512 just room for the operands.
  static constexpr Size kMany = 8;

  struct Group {
    const Stored* rows[kRowsForSeveral];
    Size first;
    Size count;
  };

  template <Size kLanes, Size kVectors, Size kRegistersARow>
  RRMD_INLINE void Sweep(const Group& group, Size k) const {
    const Size end = this->columns.end;
    Size j = this->columns.begin;
    for (; j + kRegistersARow * kLanes <= end; j += kRegistersARow * kLanes) {
      Block<kLanes, kVectors, kRegistersARow>(group, k, j, 0);
    }
    for (; j + kLanes <= end; j += kLanes) Block<kLanes, kVectors, 1>(group, k, j, 0);
    if (j < end) Block<kLanes, kVectors, 1>(group, k, end - kLanes, j + kLanes - end);
  }

  // The terms of `kRegisters` registers of columns from j on, but for the first `seen` columns.
  template <Size kLanes, Size kVectors, Size kRegisters>
  RRMD_INLINE void Block(const Group& group, Size first_vector, Size j, Size seen) const {
    using Lanes = Simd<T, kLanes>;
    typename Lanes::Register sums[kVectors][kRegisters] = {};
    for (Size r = 0; r < group.count; ++r) {
      typename Lanes::Register entries[kRegisters];
      RRMD_UNROLLED for (Size c = 0; c < kRegisters; ++c) {
        Lanes::Load(group.rows[r] + j + c * kLanes, entries[c]);
        if constexpr (kVectors > 1)
          __builtin_prefetch(group.rows[r] + j + (kRegisters + c) * kLanes, 0, 2);
      }
      RRMD_UNROLLED for (Size k = 0; k < kVectors; ++k) {
        const T factor = this->in[first_vector + k][group.first + r];
        RRMD_UNROLLED for (Size c = 0; c < kRegisters; ++c) sums[k][c] += factor * entries[c];
      }
    }
    RRMD_UNROLLED for (Size k = 0; k < kVectors; ++k) {
      if (seen != 0) Lanes::ClearFirst(seen, sums[k][0]);
      RRMD_UNROLLED for (Size c = 0; c < kRegisters; ++c) {
        Lanes::AddTo(this->out[first_vector + k] + j + c * kLanes, sums[k][c]);
      }
    }
  }
};

template <typename Stored, typename T>
void Times(xla::ffi::ThreadPool& pool, Size register_bytes, Dense<Stored> matrix, Rows chosen,
           Vectors<const T> in, Vectors<T> out) {
  const Tiling tiling(chosen.count, matrix.width, sizeof(Stored), in.count);
  const PartialSums<T> sums(out, tiling.panels());
  InParallel(pool, tiling.tiles(), Order::kForwards, [&](Size index) {
    const Tile<Stored, T> tile{matrix,
                               chosen,
                               tiling.RowsOf(index),
                               tiling.ColumnsOf(index),
                               in,
                               sums[tiling.Panel(index)]};
    RunVectorised(TimesKernel<Stored, T>{tile}, register_bytes);
  });
  sums.AddUp();
}

template <typename Stored, typename T>
void Transposed(xla::ffi::ThreadPool& pool, Size register_bytes, Dense<Stored> matrix, Rows chosen,
                Vectors<const T> in, Vectors<T> out) {
  const Tiling tiling(chosen.count, matrix.width, sizeof(Stored), in.count);
  const PartialSums<T> sums(out, tiling.bands());
  InParallel(pool, tiling.tiles(), Order::kBackwards, [&](Size index) {
    const Tile<Stored, T> tile{matrix,
                               chosen,
                               tiling.RowsOf(index),
                               tiling.ColumnsOf(index),
                               in,
                               sums[tiling.Band(index)]};
    RunVectorised(TransposedKernel<Stored, T>{tile}, register_bytes);
  });
  sums.AddUp();
}

}  // namespace rrmd

#endif  // RRMD_JAX_DENSE_H_
