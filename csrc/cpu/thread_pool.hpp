// The threads of one kernel call, and their scratch memory.
#pragma once

#include "runtime.hpp"
#include "simd.hpp"

namespace ndmd {
namespace {

// About 100 µs of work. A sleeping helper takes half of that to arrive.
constexpr Index kWorthThreads = 1 << 22;

// Decayed modes underflow, and x86 is a hundred times slower on subnormal numbers, so a task treats them as zero.
struct FlushSubnormals {
#ifdef __SSE2__
  const unsigned saved = __builtin_ia32_stmxcsr();
  FlushSubnormals() { __builtin_ia32_ldmxcsr(saved | 0x8040); }
  ~FlushSubnormals() { __builtin_ia32_ldmxcsr(saved); }
#else
  FlushSubnormals() {}
#endif
};

// Cuts arrays from scratch memory, each aligned for vectors. Without memory it only counts the floats that they take.
class Arena {
 public:
  explicit Arena(float* start) : start_(start) {}

  template <class T>
  T* take(Index count) {
    T* taken = start_ ? reinterpret_cast<T*>(start_ + floats_) : nullptr;
    floats_ += round_up(ceil_div(count * sizeof(T), sizeof(float)), 16);
    return taken;
  }
  Index floats() const { return floats_; }

 private:
  float* const start_;
  Index floats_ = 0;
};

// Holds uninitialised floats, some shared and some for each thread. It takes them before any task starts, where it may
// throw.
class ThreadPool {
 public:
  ThreadPool(Index multiply_adds, int most_threads, Index shared_floats, Index own_floats)
      : threads(larger(1, smaller(most_threads, 2 * multiply_adds / kWorthThreads))),
        shared_floats_(round_up(shared_floats, kPage)),
        own_floats_(round_up(own_floats, kPage)),
        block_(borrow_block(shared_floats_ + threads * own_floats_)) {}
  ThreadPool(const ThreadPool&) = delete;
  ~ThreadPool() { return_block(block_); }

  float* shared() const { return block_->start; }

  // Calls body(index, own scratch) for each index below `count`. Threads take runs of indices, a few runs each.
  template <class Body>
  void each(Index count, Body body) const {
    const Index run = threads == 1 ? larger(1, count) : larger(1, count / (kRunsEach * threads));
    const auto take_run = [&](Index index, int seat) {
      const FlushSubnormals flush;
      float* own = shared() + shared_floats_ + seat * own_floats_;
      for (Index i = index * run, end = smaller(count, i + run); i < end; ++i) body(i, own);
    };
    const Task task = [](const void* context, Index index, int seat) {
      (*static_cast<decltype(&take_run)>(context))(index, seat);
    };
    run_tasks(ceil_div(count, run), threads, task, &take_run);
  }

  const int threads;

 private:
  static constexpr Index kPage = 1024, kRunsEach = 8;
  const Index shared_floats_, own_floats_;
  Block* const block_;
};

}  // namespace
}  // namespace ndmd
