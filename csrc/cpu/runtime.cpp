#include "runtime.hpp"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <new>
#include <thread>
#ifndef _WIN32
#include <pthread.h>
#endif

namespace ndmd {
namespace {

// Long enough to bridge the stages of one kernel, and too short to take a core from torch's threads or another process.
constexpr std::chrono::microseconds kSpin{40};
// Work on more scratch memory than this takes far longer than to get that memory anew.
constexpr Index kMostKeptFloats = 1 << 23;
constexpr std::align_val_t kPageAlignment{4096};

template <class Condition>
bool spin_until(Condition condition) {
  const auto end = std::chrono::steady_clock::now() + kSpin;
  while (!condition()) {
    if (std::chrono::steady_clock::now() > end) return false;
#if defined(__x86_64__)
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
  }
  return true;
}

struct Job {
  const Task task;
  const void* const context;
  const Index count;
  const int seats;
  int seated = 1;
  std::atomic<int> helping{0};
  std::atomic<Index> next{0};

  bool wants_help() const { return seated < seats && next < count; }
  void work(int seat) {
    for (Index index; (index = next++) < count;) task(context, index, seat);
  }
};

// Helpers serve one job at a time. A caller that finds them taken works alone: the cores are busy in any case.
class Helpers {
 public:
  void run(Job& job) {
    if (!post(job)) return job.work(0);
    job.work(0);
    {
      const std::lock_guard<std::mutex> lock(mutex_);
      job_ = nullptr;
    }
    const auto finished = [&] { return job.helping == 0; };
    if (spin_until(finished)) return;
    // A helper may have lost its core in the middle of a task. Sleeping lets it have this one.
    std::unique_lock<std::mutex> lock(mutex_);
    left_.wait(lock, finished);
  }

 private:
  bool post(Job& job) {
    {
      const std::lock_guard<std::mutex> lock(mutex_);
      if (job_) return false;
      try {
        for (; started_ < job.seats - 1; ++started_) std::thread(&Helpers::serve, this).detach();
      } catch (const std::exception&) {  // the job gets done with fewer threads
      }
      job_ = &job;
    }
    ++posts_;
    posted_.notify_one();
    return true;
  }

  void serve() {
    for (;;) {
      std::unique_lock<std::mutex> lock(mutex_);
      posted_.wait(lock, [&] { return job_ && job_->wants_help(); });
      Job& job = *job_;
      const int seat = job.seated++;
      const bool wake_another = job.wants_help();
      ++job.helping;
      lock.unlock();
      if (wake_another) posted_.notify_one();
      job.work(seat);
      const unsigned seen = posts_;
      lock.lock();
      --job.helping;  // from here on the job may be gone
      lock.unlock();
      left_.notify_all();
      spin_until([&] { return posts_ != seen; });
    }
  }

  std::mutex mutex_;
  std::condition_variable posted_, left_;
  Job* job_ = nullptr;
  int started_ = 0;
  std::atomic<unsigned> posts_{0};
};

struct Runtime {
  Helpers helpers;
  std::mutex blocks_mutex;
  Block* idle_blocks = nullptr;
};

// Never destroyed, so that no exit waits for a helper. A forked child has no helpers and may inherit held locks, so it
// starts afresh.
Runtime* runtime = new Runtime;
#ifndef _WIN32
[[maybe_unused]] const int fork_handler = pthread_atfork(nullptr, nullptr, [] { runtime = new Runtime; });
#endif

}  // namespace

void run_tasks(Index count, int threads, Task task, const void* context) {
  Job job{task, context, count, count < threads ? int(count) : threads};
  job.seats > 1 ? runtime->helpers.run(job) : job.work(0);
}

Block* borrow_block(Index floats) {
  std::unique_ptr<Block> block;
  {
    const std::lock_guard<std::mutex> lock(runtime->blocks_mutex);
    block.reset(runtime->idle_blocks);
    if (block) runtime->idle_blocks = block->next;
  }
  if (!block) block = std::make_unique<Block>();
  if (block->floats < floats) {
    ::operator delete(block->start, kPageAlignment);
    block->start = static_cast<float*>(::operator new(floats * sizeof(float), kPageAlignment));
    block->floats = floats;
  }
  return block.release();
}

void return_block(Block* block) {
  if (block->floats > kMostKeptFloats) {
    ::operator delete(block->start, kPageAlignment);
    delete block;
    return;
  }
  const std::lock_guard<std::mutex> lock(runtime->blocks_mutex);
  block->next = runtime->idle_blocks;
  runtime->idle_blocks = block;
}

}  // namespace ndmd
