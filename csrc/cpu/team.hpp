// Threads and their scratch memory.
#pragma once

#include <cstdlib>
#include <new>
#ifdef _OPENMP
#include <omp.h>
#endif

#include "simd.hpp"

namespace ndmd {
namespace {

#ifdef _OPENMP
constexpr bool kThreaded = true;
inline int thread_number() { return omp_get_thread_num(); }
#else
constexpr bool kThreaded = false;
inline int thread_number() { return 0; }
#endif

// Waking a team takes about as long as this many multiply-adds.
constexpr Index kWorthThreads = 1 << 20;
inline int threads_for(Index multiply_adds, int threads) { return multiply_adds < kWorthThreads ? 1 : threads; }

// Uninitialised floats, some shared and some for each thread. The block is kept for the calling thread's next kernel,
// since fresh pages would cost more than a small transform. It is taken before the team starts, where it may throw.
class Scratch {
 public:
  Scratch(Index shared_floats, Index own_floats, int threads)
      : shared_floats_(round_up(shared_floats, kPage)), own_floats_(round_up(own_floats, kPage)) {
    static thread_local Block block;
    const Index floats = shared_floats_ + threads * own_floats_;
    if (floats > block.floats) {
      std::free(block.start);
      block.start = static_cast<float*>(std::aligned_alloc(kPage * sizeof(float), floats * sizeof(float)));
      block.floats = block.start ? floats : 0;
      if (!block.start) throw std::bad_alloc();
    }
    start_ = block.start;
  }
  float* shared() const { return start_; }
  float* own() const { return start_ + shared_floats_ + thread_number() * own_floats_; }

 private:
  static constexpr Index kPage = 1024;
  struct Block {
    float* start = nullptr;
    Index floats = 0;
    ~Block() { std::free(start); }
  };
  Index shared_floats_, own_floats_;
  float* start_;
};

// Decayed modes underflow, and x86 is a hundred times slower on subnormal numbers, so a kernel treats them as zero.
struct FlushSubnormals {
#ifdef __SSE2__
  const unsigned saved = __builtin_ia32_stmxcsr();
  FlushSubnormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
  ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved); }
#else
  FlushSubnormals() {}
#endif
};

}  // namespace
}  // namespace ndmd
