// Which instruction-set levels this processor can run.
#pragma once

#include "kernels.hpp"

namespace ndmd {

// Calls use(name, kernels) for each, narrowest first.
template <class Use>
void each_level(Use use) {
  use("baseline", baseline);
#ifdef NDMD_X86_LEVELS
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return;
  use("avx2", avx2);
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw") &&
      __builtin_cpu_supports("avx512vl")) {
    use("avx512", avx512);
  }
#endif
}

}  // namespace ndmd
