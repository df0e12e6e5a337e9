// Runs the instructions of a potential and its gradient, for a group of chains.
#pragma once

#include "misfit.hpp"
#include "movie.hpp"

namespace ndmd {
namespace {

// Reading limits the speed of sums, so they read neither a factor of one nor the length of a short sum.
template <bool Bilinear, bool Weighted, int Length = 1>
void sum_terms(const Sums& sums, float* nodes, Index done = 0, Index term = 0) {
  const std::uint32_t *const out = sums.out, *const ends = sums.ends;
  const std::uint64_t* const factors = sums.factors;
  const float* const weights = sums.weights;
  const auto value = [=](Index k) {
    const std::uint64_t both = factors[k];
    const Chains first = load<Chains>(nodes + std::uint32_t(both)), scaled = Weighted ? weights[k] * first : first;
    return Bilinear ? scaled * load<Chains>(nodes + (both >> 32)) : scaled;
  };
  if constexpr (Length <= kShortSum) {
    for (const Index end = sums.short_ends[Length - 1]; done < end; ++done, term += Length) {
      Chains sum = value(term);
      NDMD_UNROLL for (int k = 1; k < Length; ++k) sum += value(term + k);
      store(nodes + out[done], sum);
    }
    sum_terms<Bilinear, Weighted, Length + 1>(sums, nodes, done, term);
  } else {
    for (; done < sums.count; ++done) {
      Chains even{}, odd{};
      const Index end = ends[done];
      for (; term + 1 < end; term += 2) even += value(term), odd += value(term + 1);
      if (term < end) even += value(term++);
      store(nodes + out[done], even + odd);
    }
  }
}

template <bool Bilinear>
void add_up(const Sums& sums, Chains* nodes) {
  float* const floats = reinterpret_cast<float*>(nodes);
  sums.weights ? sum_terms<Bilinear, true>(sums, floats) : sum_terms<Bilinear, false>(sums, floats);
}

template <class Function>
void map(const Elementwise& each, Chains* nodes, Function function) {
  const std::int32_t* const in = each.in;
  Chains* const out = nodes + each.out;
  in_vectors(each.count, [&](Index i, auto width) {
    store(reinterpret_cast<float*>(out + i), function(gathered(nodes, in + i, width)));
  });
}

// A table's rows lie in packs, so that a vector holds a pack of the product's rows.
struct ColumnTile {
  static constexpr int kPacks = 8;

  template <int Packs, int>
  static __attribute__((noinline)) void run(const MatrixProduct& p, Chains* nodes, Index pack) {
    const Index depth = p.depth, step = p.right_step;
    for (Index column = 0; column < p.columns; ++column) {
      Vec sums[Packs];
      NDMD_UNROLL for (int r = 0; r < Packs; ++r) sums[r] = Vec{};
      const float* a = p.table + pack * depth * kPack;
      const Chains* b = nodes + p.right + column;
      for (Index k = depth; k > 0; --k, a += kPack, b += step) {
        const Vec right = joined(b, 0);
        NDMD_UNROLL for (int r = 0; r < Packs; ++r) sums[r] += factors(a + r * depth * kPack) * right;
      }
      NDMD_UNROLL for (int r = 0; r < Packs; ++r) {
        Chains rows[kPack];
        separate(sums[r], rows, 1);
        const Index first = (pack + r) * kPack, count = smaller(kPack, p.rows - first);
        for (Index i = 0; i < count; ++i) nodes[p.out + (first + i) * p.columns + column] = rows[i];
      }
    }
  }
};

// Of two arrays of the chains' own numbers.
struct NodeTile {
  static constexpr int kRows = 4, kColumns = kRegisters / 8;

  template <int Rows, int Columns>
  static __attribute__((noinline)) void run(const MatrixProduct& p, Chains* nodes, Index row, Index column) {
    const Index left_row = p.left_row, left_step = p.left_step;
    const Index right_step = p.right_step, right_column = p.right_column;
    Chains sums[Rows * Columns];
    NDMD_UNROLL for (int i = 0; i < Rows * Columns; ++i) sums[i] = Chains{};
    const Chains *a = nodes + p.left + row * left_row, *b = nodes + p.right + column * right_column;
    for (Index k = p.depth; k > 0; --k, a += left_step, b += right_step) {
      NDMD_UNROLL for (int i = 0; i < Rows * Columns; ++i) {
        sums[i] += a[i / Columns * left_row] * b[i % Columns * right_column];
      }
    }
    Chains* const out = nodes + p.out + row * p.columns + column;
    const Index columns = p.columns;
    NDMD_UNROLL for (int i = 0; i < Rows * Columns; ++i) out[i / Columns * columns + i % Columns] = sums[i];
  }
};

inline void matrix_product(const MatrixProduct& p, Chains* nodes) {
  if (!p.table) {
    each_tile<NodeTile, NodeTile::kRows, NodeTile::kColumns>(p.rows, p.columns, p, nodes);
  } else if (p.columns % 2) {
    const Pieces<ColumnTile::kPacks> heights(ceil_div(p.rows, kPack));
    for (Index i = 0, pack = 0; i < heights.count; pack += heights[i++]) {
      run_tile<ColumnTile, ColumnTile::kPacks, 1>(heights[i], 1, p, nodes, pack);
    }
  } else {
    float* const floats = reinterpret_cast<float*>(nodes);
    const Product product{p.table, p.left_row, p.left_step, floats + p.right * kGroup, p.right_step * kGroup, p.depth};
    multiply(product, p.rows, p.columns * kGroup, Write{{}, floats + p.out * kGroup, p.columns * kGroup});
  }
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
      case Operation::kLinear: add_up<false>(*static_cast<const Sums*>(arguments), nodes); break;
      case Operation::kBilinear: add_up<true>(*static_cast<const Sums*>(arguments), nodes); break;
      case Operation::kExp: map(*each, nodes, [](auto x) { return exp_of(x); }); break;
      case Operation::kLog: map(*each, nodes, [](auto x) { return log_of(x); }); break;
      case Operation::kCos: map(*each, nodes, [](auto x) { return cos_of(x); }); break;
      case Operation::kReciprocal: map(*each, nodes, [](auto x) { return 1 / x; }); break;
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
