// Threads and scratch memory, shared by every instruction-set level. Any number of threads may call at once.
#pragma once

#include "kernels.hpp"

namespace ndmd {

using Task = void (*)(const void* context, Index index, int seat);

// Runs task(context, index, seat) for each index below `count`, on up to `threads` threads, each with its own seat
// below `threads`. The caller takes tasks too, and waits only for tasks that are under way: a helper that gets no core
// costs nothing. A task must not throw.
void run_tasks(Index count, int threads, Task task, const void* context);

// Uninitialised floats that start on a page.
struct Block {
  float* start;
  Index floats;
  Block* next;
};
// Blocks are kept for later kernels, since fresh pages would cost more than a small transform.
Block* borrow_block(Index floats);
void return_block(Block* block);

}  // namespace ndmd
