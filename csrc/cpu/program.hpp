// Runs the instructions of a potential and its gradient, for a group of chains.
#pragma once

#include "misfit.hpp"
#include "movie.hpp"

namespace ndmd {
namespace {

template <bool Bilinear>
void sum_terms(const Sums& sums, Chains* nodes) {
  const Term* term = sums.terms;
  for (Index i = 0; i < sums.count; ++i) {
    Chains sum{};
    for (const Term* end = sums.terms + sums.ends[i]; term < end; ++term) {
      const Chains first = term->weight * nodes[term->first];
      sum += Bilinear ? first * nodes[term->second] : first;
    }
    nodes[sums.out[i]] = sum;
  }
}

template <class Function>
void map(const Elementwise& each, Chains* nodes, Function function) {
  for (Index i = 0; i < each.count; ++i) nodes[each.out + i] = function(nodes[each.in[i]]);
}

// For products that cannot fill whole vectors from a table. `Left` is a table's float, or the chains' own factors.
struct NodeTile {
  static constexpr int kRows = 8;

  template <int Rows, int, class Left>
  static __attribute__((noinline)) void run(const MatrixProduct& p, const Left* left, Chains* nodes, Index row) {
    const Index left_row = p.left_row, left_step = p.left_step, right_step = p.right_step;
    for (Index column = 0; column < p.columns; ++column) {
      Chains sums[Rows];
      NDMD_UNROLL for (int r = 0; r < Rows; ++r) sums[r] = Chains{};
      const Left* a = left + row * left_row;
      const Chains* b = nodes + p.right + column * p.right_column;
      for (Index k = p.depth; k > 0; --k, a += left_step, b += right_step) {
        NDMD_UNROLL for (int r = 0; r < Rows; ++r) sums[r] += a[r * left_row] * *b;
      }
      NDMD_UNROLL for (int r = 0; r < Rows; ++r) nodes[p.out + (row + r) * p.columns + column] = sums[r];
    }
  }
};

template <class Left>
void multiply_nodes(const MatrixProduct& p, const Left* left, Chains* nodes) {
  const Pieces<NodeTile::kRows> heights(p.rows);
  for (Index i = 0, row = 0; i < heights.count; row += heights[i++]) {
    run_tile<NodeTile, NodeTile::kRows, 1>(heights[i], 1, p, left, nodes, row);
  }
}

inline void matrix_product(const MatrixProduct& p, Chains* nodes) {
  if (!p.table) return multiply_nodes(p, nodes + p.left, nodes);
  if (p.columns == 1 || p.columns % kPack) return multiply_nodes(p, p.table, nodes);
  float* const floats = reinterpret_cast<float*>(nodes);
  const Product product{p.table, p.left_row, p.left_step, floats + p.right * kGroup, p.right_step * kGroup, p.depth};
  multiply(product, p.rows, p.columns * kGroup, Write{{}, floats + p.out * kGroup, p.columns * kGroup});
}

template <int Channels>
void run_movie(const Movie& movie, Chains* nodes, bool back) {
  const MovieKernel<Channels> kernel(movie, nodes);
  back ? kernel.backward() : kernel.forward();
}

inline void run(const Program& program, Chains* nodes) {
  for (Index i = 0; i < program.count; ++i) {
    const auto [operation, arguments] = program.instructions[i];
    const auto* each = static_cast<const Elementwise*>(arguments);
    const auto* movie = static_cast<const Movie*>(arguments);
    switch (operation) {
      case Operation::kLinear: sum_terms<false>(*static_cast<const Sums*>(arguments), nodes); break;
      case Operation::kBilinear: sum_terms<true>(*static_cast<const Sums*>(arguments), nodes); break;
      case Operation::kExp: map(*each, nodes, [](Chains x) { return exp_of(x); }); break;
      case Operation::kLog: map(*each, nodes, [](Chains x) { return log_of(x); }); break;
      case Operation::kCos: map(*each, nodes, [](Chains x) { return cos_of(x); }); break;
      case Operation::kReciprocal: map(*each, nodes, [](Chains x) { return 1 / x; }); break;
      case Operation::kProduct: matrix_product(*static_cast<const MatrixProduct*>(arguments), nodes); break;
      case Operation::kMisfit: misfit(*static_cast<const Misfit*>(arguments), nodes); break;
      case Operation::kMovie:
      case Operation::kMovieAdjoint:
        (movie->channels == 1 ? run_movie<1> : run_movie<3>)(*movie, nodes, operation == Operation::kMovieAdjoint);
    }
  }
}

}  // namespace
}  // namespace ndmd
