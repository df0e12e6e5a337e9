// A residual block of the mode network, h + W₂ silu(W₁ h + b₁) + b₂. A few rows at a time go through both layers.
#pragma once

#include "chains.hpp"
#include "product.hpp"
#include "thread_pool.hpp"

namespace ndmd {
namespace {

constexpr Index kRowsAtOnce = 72;

NDMD_INLINE Vec sigmoid(Vec x) { return 1 / (1 + exp_of(-x)); }

// Calls body(part, first float, rows, scratch) for a few rows at a time. The parts do not depend on the threads.
template <class Body>
void each_stretch(const Residual& block, int threads, Body body) {
  const ThreadPool pool(2 * block.rows * block.width * block.width, threads, 0, kRowsAtOnce * block.width);
  pool.each(kBlockParts, [&](Index part, float* own) {
    const Index end = block.rows * (part + 1) / kBlockParts;
    for (Index row = block.rows * part / kBlockParts; row < end; row += kRowsAtOnce) {
      body(part, row * block.width, smaller(kRowsAtOnce, end - row), own);
    }
  });
}

inline void block_forward(Residual block, const float* first_bias, const float* second_bias, float* out, int threads) {
  const Index width = block.width;
  each_stretch(block, threads, [&](Index, Index start, Index rows, float*) {
    const float* const hidden = block.hidden + start;
    float *const sums = block.sums + start, *const active = block.active + start;
    for (Index row = 0; row < rows; ++row) {
      copy(sums + row * width, first_bias, width);
      copy(out + start + row * width, hidden + row * width, width);
      add_to(out + start + row * width, second_bias, width);
    }
    multiply(Product{hidden, width, 1, block.first, width, width}, rows, width, Write{{}, sums, width, true});
    for (Index i = 0; i < rows * width; i += kLanes) store(active + i, load(sums + i) * sigmoid(load(sums + i)));
    multiply(Product{active, width, 1, block.second, width, width}, rows, width, Write{{}, out + start, width, true});
  });
}

inline void block_backward(Residual block, const float* grad_out, float* grad_hidden, float* grad_layers, int threads) {
  const Index width = block.width, layer = (width + 1) * width;
  each_stretch(block, threads, [&](Index part, Index start, Index rows, float* grad_sums) {
    const auto add_gradient = [&](const float* grad, const float* inputs, float* to) {
      multiply(Product{grad, 1, width, inputs, width, rows}, width, width, Write{{}, to, width, true});
      for (Index row = 0; row < rows; ++row) add_to(to + width * width, grad + row * width, width);
    };
    const float* const grad = grad_out + start;
    float* const to = grad_hidden + start;
    multiply(Product{grad, width, 1, block.second, width, width}, rows, width, Write{{}, grad_sums, width});
    for (Index i = 0; i < rows * width; i += kLanes) {
      const Vec x = load(block.sums + start + i), share = sigmoid(x);
      store(grad_sums + i, load(grad_sums + i) * share * (1 + x * (1 - share)));
    }
    copy(to, grad, rows * width);
    multiply(Product{grad_sums, width, 1, block.first, width, width}, rows, width, Write{{}, to, width, true});
    add_gradient(grad_sums, block.hidden + start, grad_layers + 2 * part * layer);
    add_gradient(grad, block.active + start, grad_layers + (2 * part + 1) * layer);
  });
}

}  // namespace
}  // namespace ndmd
