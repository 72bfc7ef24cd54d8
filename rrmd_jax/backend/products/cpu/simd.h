// Vector instructions, written once for every width and chosen when the program runs.

#ifndef RRMD_JAX_SIMD_H_
#define RRMD_JAX_SIMD_H_

#include <algorithm>
#include <cstring>

#include "product.h"

namespace rrmd {

// An instruction set goes by the bytes in its registers. Every 64-bit CPU has the portable one.
constexpr Size kPortable = 16;
constexpr Size kAvx2 = 32;
constexpr Size kAvx512 = 64;

inline Size WidestRegister() {
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx512f")) return kAvx512;
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return kAvx2;
#endif
  return kPortable;
}

#ifdef __x86_64__
template <typename Kernel>
__attribute__((target("avx512f,fma"))) void RunAvx512(const Kernel& kernel) {
  kernel.template Run<kAvx512>();
}

template <typename Kernel>
__attribute__((target("avx2,fma"))) void RunAvx2(const Kernel& kernel) {
  kernel.template Run<kAvx2>();
}
#endif

// Calls kernel.Run<bytes>() with the widest registers that the CPU has, up to `most_bytes`.
template <typename Kernel>
void RunVectorised(const Kernel& kernel, [[maybe_unused]] Size most_bytes) {
#ifdef __x86_64__
  const Size bytes = std::min(most_bytes, WidestRegister());
  if (bytes >= kAvx512) return RunAvx512(kernel);
  if (bytes >= kAvx2) return RunAvx2(kernel);
#endif
  kernel.template Run<kPortable>();
}

// A register of `kLanes` numbers. It is passed by reference, since the calling convention for a
// value would depend on the instruction set.
template <typename T, Size kLanes>
struct Simd {
  // NOLINTNEXTLINE(modernize-use-using): GCC ignores the attribute on a dependent alias.
  typedef T Register __attribute__((vector_size(kLanes * sizeof(T))));

  // The source may have a lower precision, and need not be aligned.
  template <typename Stored>
  static RRMD_INLINE void Load(const Stored* source, Register& target) {
    typename Simd<Stored, kLanes>::Register stored;
    std::memcpy(&stored, source, sizeof stored);
    target = __builtin_convertvector(stored, Register);
  }

  static RRMD_INLINE void AddTo(T* target, const Register& terms) {
    Register sums;
    Load(target, sums);
    sums += terms;
    std::memcpy(target, &sums, sizeof sums);
  }

  // Sets the first `count` lanes to 0, whatever they hold.
  static RRMD_INLINE void ClearFirst(Size count, Register& values) {
    Register lanes;
    for (Size lane = 0; lane < kLanes; ++lane) lanes[lane] = static_cast<T>(lane);
    values = lanes < static_cast<T>(count) ? Register{} : values;
  }

  static RRMD_INLINE T Sum(const Register& values) {
    if constexpr (kLanes == 2) {
      return values[0] + values[1];
    } else {
      using Half = Simd<T, kLanes / 2>;
      typename Half::Register halves[2];
      std::memcpy(halves, &values, sizeof halves);
      return Half::Sum(halves[0] + halves[1]);
    }
  }
};

}  // namespace rrmd

#endif  // RRMD_JAX_SIMD_H_
