#include "cpu/simd.h"

#include <cstdlib>
#include <string_view>

namespace memtorch {

extern const Simd portable, avx2, avx512;

static const Simd& choose() {
#ifdef __x86_64__
  const char* variable = std::getenv("MEMTORCH_EQPROP_KERNELS");
  const std::string_view limit = variable ? variable : "";
  if (limit == "portable") return portable;
#ifdef MEMTORCH_EMULATE_AVX512
  if (limit == "avx512") return avx512;
#endif
  if (limit != "avx2" && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq")) {
    return avx512;
  }
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return avx2;
#endif
  return portable;
}

float dot(const float* a, const float* b, int64_t count) {
  float zero = 0, result, *out = &result;
  simd().feed_up(1, {a, 1, count}, &zero, &b, &out);
  return result;
}

const Simd& simd() {
  static const Simd& chosen = choose();
  return chosen;
}

}  // namespace memtorch
