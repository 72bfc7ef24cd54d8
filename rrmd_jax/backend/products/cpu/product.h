// What the dense and the sparse products have in common.

#ifndef RRMD_JAX_PRODUCT_H_
#define RRMD_JAX_PRODUCT_H_

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <memory>

// A function with this mark takes on the instruction set of its caller.
#define RRMD_INLINE inline __attribute__((always_inline))

namespace rrmd {

using Size = std::size_t;

// The chosen rows: a list of their numbers or, without one, adjacent rows from `first` on.
struct Rows {
  const std::uint32_t* list;
  Size first;
  Size count;

  Size operator[](Size i) const { return list != nullptr ? list[i] : first + i; }

  [[nodiscard]] bool AreBelow(Size end) const {
    if (list == nullptr) return first + count <= end;
    return std::all_of(list, list + count, [end](Size row) { return row < end; });
  }
};

// Vectors that lie one after another.
template <typename T>
struct Vectors {
  T* data;
  Size count;
  Size length;

  T* operator[](Size k) const { return data + k * length; }
  [[nodiscard]] Size size() const { return count * length; }
};

// The numbers from `begin` up to `end`.
struct Range {
  Size begin;
  Size end;
};

// One of `parts` nearly equal parts of 0 ... length. All but the last end at a multiple of `step`.
inline Range Part(Size length, Size parts, Size index, Size step = 1) {
  auto edge = [&](Size i) { return i == parts ? length : length * i / parts / step * step; };
  return {edge(index), edge(index + 1)};
}

// The greatest power of two within both limits, or 1. It divides evenly among most CPUs' cores.
inline Size PowerOfTwoWithin(Size wanted, Size most) {
  Size power = 1;
  while (2 * power <= std::min(wanted, most)) power *= 2;
  return power;
}

template <typename T>
constexpr T kNaN = std::numeric_limits<T>::quiet_NaN();

// A result that is summed in parts. Each part has memory of its own, and the parts are added in
// their order, so the rounding does not depend on which thread took which.
template <typename T>
class PartialSums {
 public:
  PartialSums(Vectors<T> result, Size parts)
      : result_(result), parts_(parts), others_(new T[(parts - 1) * result.size()]) {}

  // Its entries are not set.
  Vectors<T> operator[](Size part) const {
    T* data = part == 0 ? result_.data : others_.get() + (part - 1) * result_.size();
    return {data, result_.count, result_.length};
  }

  void AddUp() const {
    for (Size part = 1; part < parts_; ++part) {
      const T* other = (*this)[part].data;
      for (Size i = 0; i < result_.size(); ++i) result_.data[i] += other[i];
    }
  }

 private:
  Vectors<T> result_;
  Size parts_;
  std::unique_ptr<T[]> others_;
};

}  // namespace rrmd

#endif  // RRMD_JAX_PRODUCT_H_
