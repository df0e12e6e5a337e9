// The two matrix products that all the linear kernels are made of, each in tiles that fill the vector registers.
#pragma once

#include "simd.hpp"

namespace ndmd {
namespace {

// Calls Tile::run<Rows, Columns> for sizes that are known only at run time.
template <class Tile, int Rows, int Columns, class... Arguments>
NDMD_INLINE void run_tile(Index rows, Index columns, Arguments&... arguments) {
  if constexpr (Rows > 1) {
    if (rows < Rows) return run_tile<Tile, Rows - 1, Columns>(rows, columns, arguments...);
  }
  if constexpr (Columns > 1) {
    if (columns < Columns) return run_tile<Tile, Rows, Columns - 1>(rows, columns, arguments...);
  }
  Tile::template run<Rows, Columns>(arguments...);
}

// Cuts a length into the fewest pieces of at most Limit, as equal as can be: a thin last tile would idle the processor.
template <int Limit>
struct Pieces {
  explicit Pieces(int length) : count((length + Limit - 1) / Limit), base(length / (count + !count)) {
    longer = length - base * count;
  }
  Index operator[](int piece) const { return base + (piece < longer); }
  int count, base, longer;
};

// Calls Tile::run<rows, columns>(arguments..., row, column) for each tile of a matrix.
template <class Tile, int Rows, int Columns, class... Arguments>
NDMD_INLINE void each_tile(Index rows, Index columns, Arguments&... arguments) {
  const Pieces<Rows> heights(rows);
  const Pieces<Columns> widths(columns);
  for (Index i = 0, row = 0; i < heights.count; row += heights[i++]) {
    for (Index j = 0, column = 0; j < widths.count; column += widths[j++]) {
      run_tile<Tile, Rows, Columns>(heights[i], widths[j], arguments..., row, column);
    }
  }
}

// out[row][:] = Σ_k a[row * a_row + k * a_step] b[k * b_step + :]
template <class T>
struct ProductOf {
  const T* a;
  Index a_row, a_step;
  const T* b;
  Index b_step, depth;
};
using Product = ProductOf<float>;

// Memory that a later product will read, fetched a little in each step of this one.
struct Prefetch {
  const float* start = nullptr;
  Index floats = 0;
};

struct ProductTile {
  static constexpr int kRows = 6, kVectors = kRegisters / 8;

  template <int Rows, int Vectors, class T, class Finish>
  static __attribute__((noinline)) void run(const ProductOf<T>& product, Index row, Index column, const char* ahead,
                                            Index ahead_step, Finish& finish) {
    using Vector = decltype(load(product.b));
    Vector sums[Rows][Vectors];
    NDMD_UNROLL for (int r = 0; r < Rows; ++r) { NDMD_UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] = Vector{}; }
    NDMD_UNROLL for (int r = 0; r < Rows; ++r) finish.template expect<Vectors>(row + r, column);
    const T *a = product.a + row * product.a_row, *b = product.b + column;
    for (Index k = product.depth; k > 0; --k, a += product.a_step, b += product.b_step, ahead += ahead_step) {
      __builtin_prefetch(ahead, 0, 2);
      Vector right[Vectors];
      NDMD_UNROLL for (int v = 0; v < Vectors; ++v) right[v] = load(b + v * kPerVector<T>);
      NDMD_UNROLL for (int r = 0; r < Rows; ++r) {
        const Vector left = a[r * product.a_row] - Vector{};
        NDMD_UNROLL for (int v = 0; v < Vectors; ++v) sums[r][v] += left * right[v];
      }
    }
    Finish local = finish;  // a copy can live in registers
    NDMD_UNROLL for (int r = 0; r < Rows; ++r) local(row + r, column, sums[r]);
    finish = local;
  }
};

// Hands each piece of the product to finish(row, column, vectors), and returns `finish`. Columns are padded to vectors.
template <class T = float, class Finish>
Finish multiply(const ProductOf<T>& product, Index rows, Index columns, Finish finish, Prefetch prefetch = {}) {
  const Pieces<ProductTile::kRows> heights(rows);
  const Pieces<ProductTile::kVectors> widths(ceil_div(columns, kPerVector<T>));
  const char* ahead = static_cast<const char*>(prefetch.floats ? static_cast<const void*>(prefetch.start) : product.b);
  const Index steps = larger(1, heights.count * widths.count * product.depth);
  const Index ahead_step = prefetch.floats ? smaller(64, ceil_div(prefetch.floats * sizeof(float), steps)) : 0;
  for (Index j = 0, column = 0; j < widths.count; column += widths[j++] * kPerVector<T>) {
    for (Index i = 0, row = 0; i < heights.count; row += heights[i++], ahead += ahead_step * product.depth) {
      run_tile<ProductTile, ProductTile::kRows, ProductTile::kVectors>(heights[i], widths[j], product, row, column,
                                                                       ahead, ahead_step, finish);
    }
  }
  return finish;
}

// A tile calls finish.expect(row, column) before its sums, so that a finish can fetch what it will touch.
struct InCache {
  template <int Vectors>
  void expect(Index, Index) const {}
};

// Writes a product to `out`, or adds it.
template <class T>
struct WriteOf : InCache {
  T* out;
  Index stride;
  bool add = false;

  template <class Vector, int Vectors>
  NDMD_INLINE void operator()(Index row, Index column, const Vector (&sums)[Vectors]) const {
    constexpr Index kStep = kPerVector<T>;
    T* to = out + row * stride + column;
    if (add) {
      NDMD_UNROLL for (int v = 0; v < Vectors; ++v) store(to + v * kStep, load(to + v * kStep) + sums[v]);
    } else {
      NDMD_UNROLL for (int v = 0; v < Vectors; ++v) store(to + v * kStep, sums[v]);
    }
  }
};
using Write = WriteOf<float>;

// out[i * out_stride + j] += Σ_k a[i * a_stride + k] b[j * b_stride + k], with `length` padded to whole vectors.
struct Dots {
  const float* a;
  Index a_stride;
  const float* b;
  Index b_stride, length;
  float* out;
  Index out_stride;
};

struct DotTile {
  static constexpr int kRows = 3 * kRegisters / 16, kColumns = 4;

  template <int Rows, int Columns>
  static __attribute__((noinline)) void run(const Dots& dots, Index row, Index column) {
    Vec sums[Rows * Columns];
    NDMD_UNROLL for (int i = 0; i < Rows * Columns; ++i) sums[i] = Vec{};
    const float *a = dots.a + row * dots.a_stride, *b = dots.b + column * dots.b_stride;
    for (const float* end = a + dots.length; a < end; a += kLanes, b += kLanes) {
      Vec left[Rows];
      NDMD_UNROLL for (int r = 0; r < Rows; ++r) left[r] = load(a + r * dots.a_stride);
      NDMD_UNROLL for (int c = 0; c < Columns; ++c) {
        const Vec right = load(b + c * dots.b_stride);
        NDMD_UNROLL for (int r = 0; r < Rows; ++r) sums[r * Columns + c] += left[r] * right;
      }
    }
    sum_runs<Rows * Columns>(sums);
    float totals[round_up(Rows * Columns, kLanes)];
    NDMD_UNROLL for (int i = 0; i < Rows * Columns; i += kLanes) store(totals + i, sums[i / kLanes]);
    NDMD_UNROLL for (int r = 0; r < Rows; ++r) {
      float* to = dots.out + (row + r) * dots.out_stride + column;
      NDMD_UNROLL for (int c = 0; c < Columns; ++c) to[c] += totals[r * Columns + c];
    }
  }
};

inline void add_dots(const Dots& dots, Index rows, Index columns) {
  each_tile<DotTile, DotTile::kRows, DotTile::kColumns>(rows, columns, dots);
}

}  // namespace
}  // namespace ndmd
