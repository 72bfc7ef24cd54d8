// Update arrays in the columns of a few sparse rows, and nowhere else. See `columns.py`.

#ifndef RRMD_JAX_COLUMNS_H_
#define RRMD_JAX_COLUMNS_H_

#include <algorithm>
#include <cstdint>
#include <vector>

#include "product.h"
#include "sparse.h"

namespace rrmd {

// Knuth's multiplicative hash, in a table that is mostly empty and stays in the cache.
constexpr std::uint64_t kGoldenRatio = 0x9E3779B97F4A7C15;
constexpr Size kLowBits = 32;  // of the product, which are poorly mixed
constexpr Size kSlotsAnEntry = 2;
constexpr Size kMostSlots = 1 << 16;

// An array (outer, length, inner), whose middle axis runs over columns or rows.
template <typename T>
struct Slabs {
  T* data;
  Size outer;
  Size length;
  Size inner;
};

// Calls visit(a's entry, b's entry) for all entries at the places i of a and j of b.
template <typename A, typename B, typename Visit>
void ForEachPair(Slabs<A> a, Size i, Slabs<B> b, Size j, Visit visit) {
  for (Size outer = 0; outer < a.outer; ++outer) {
    A* first = a.data + (outer * a.length + i) * a.inner;
    B* second = b.data + (outer * b.length + j) * a.inner;
    for (Size inner = 0; inner < a.inner; ++inner) visit(first[inner], second[inner]);
  }
}

// Runs `body` with the outer and inner lengths as constants if they are 1, which drops their loops.
template <typename Body, typename... Arrays>
__attribute__((flatten)) auto WithShapes(Size vectors, Body body, Arrays... arrays) {
  return vectors == 1 ? body(Arrays{arrays.data, 1, arrays.length, 1}...) : body(arrays...);
}

// The entries of the chosen rows, counted through, from `skipped` on and as many as `size`.
template <typename Stored>
struct EntryTile {
  Sparse<Stored> matrix;
  Rows chosen;
  Size skipped;
  Size size;

  // Calls visit(row's place, column, value), and tells how many entries the rows have in all. What
  // does not exist is left out.
  template <typename Visit>
  [[nodiscard]] Size ForEach(Visit visit) const {
    Size before = 0;
    for (Size i = 0; i < chosen.count; ++i) {
      const Range row = matrix.EntriesOf(chosen[i]);
      const Size length = row.end - row.begin;
      const Size begin = row.begin + std::clamp(skipped, before, before + length) - before;
      const Size end = row.begin + std::clamp(skipped + size, before, before + length) - before;
      for (Size entry = begin; entry < end; ++entry) {
        const Size column = matrix.columns[entry];
        if (column < matrix.width) visit(i, column, matrix.values[entry]);
      }
      before += length;
    }
    return before;
  }
};

// Adds a tile's terms to `total`, lists its columns, and copies their new totals to `found`. It
// tells whether there are more tiles.
//
// A small hash table remembers each column's place in the list. If another column has pushed it
// out, the column is listed again, and its last copy is the one that counts.
template <typename Stored, typename T>
bool AddTile(const EntryTile<Stored> tile, Slabs<const T> factors, Slabs<T> total,
             std::uint32_t* columns, Slabs<T> found) {
  std::fill_n(columns, tile.size, tile.matrix.width);
  std::fill_n(found.data, found.outer * found.length * found.inner, T{0});
  const Size slots = PowerOfTwoWithin(kSlotsAnEntry * tile.size, kMostSlots);
  std::vector<std::uint32_t> table(slots);
  auto add = [=, places = table.data()](Slabs<const T> factors, Slabs<T> total, Slabs<T> found) {
    std::uint32_t listed = 0;
    const Size entries = tile.ForEach([&](Size row, Size column, T value) {
      for (Size outer = 0; outer < total.outer; ++outer) {
        __builtin_prefetch(total.data + (outer * total.length + column) * total.inner);
      }
      std::uint32_t& place = places[(column * kGoldenRatio >> kLowBits) & (slots - 1)];
      if (columns[place] != column) columns[place = listed++] = column;
      ForEachPair(found, place, factors, row, [value](T& sum, T u) { sum += value * u; });
    });
    for (Size place = 0; place < listed; ++place) {
      ForEachPair(found, place, total, columns[place], [](T& sum, T& old) { sum = old += sum; });
    }
    return entries > tile.skipped + tile.size;
  };
  return WithShapes(total.outer * total.inner, add, factors, total, found);
}

template <typename T>
void Put(const std::uint32_t* columns, Slabs<const T> values, Slabs<T> target) {
  auto put = [columns](Slabs<const T> values, Slabs<T> target) {
    for (Size place = 0; place < values.length; ++place) {
      if (columns[place] >= target.length) continue;
      ForEachPair(target, columns[place], values, place, [](T& old, T now) { old = now; });
    }
  };
  WithShapes(target.outer * target.inner, put, values, target);
}

}  // namespace rrmd

#endif  // RRMD_JAX_COLUMNS_H_
