// The non-uniform DFT of crowded frames: an FFT on a finer grid, read through each visibility's stencil.
//
// The FFT runs down strips of columns, two real columns to a lane, and then along blocks of kLanes lines. Only the
// lines that a frame's stencils reach are made. Between the two steps a block holds the Complexes of each column of the
// frame, and after them its lines of complex cells. A line repeats its first cells at its end, so no stencil wraps.
#pragma once

#include "stencils.hpp"

namespace ndmd {
namespace {

constexpr Index kStripWidth = 2 * kLanes;
constexpr int kStencilVectors = 2 * kStencilWidth / kLanes;
constexpr Index kStencilsInTask = 256;
constexpr Index kLargestOwnGrid = 1 << 20;  // in floats; the threads share a larger one

constexpr int first_half_twice(int i) { return i / 2; }
constexpr int alternate_lane(int i) { return i % 2 ? kLanes + i : i; }

// The weights of the stencil's columns, for the `part`th vector of its complex cells.
NDMD_INLINE Vec cell_weights(const Stencil& stencil, int part) {
  const Vec weights = load(stencil.east + part * kHalf);  // its unused half may lie in `north`
  return shuffle<first_half_twice>(weights, weights);
}

class GriddedFrame {
 public:
  GriddedFrame(const GridPlan& plan, Index frame, float* grid)
      : npix_(plan.npix),
        length_(grid_length(npix_)),
        line_floats_(line_floats(length_)),
        twiddles_(plan.table),
        untaper_(plan.table + 2 * length_),
        begin_(plan.stencils + plan.frame_offsets[frame]),
        end_(plan.stencils + plan.frame_offsets[frame + 1]),
        blocks_(begin_ == end_ ? 0 : ceil_div(end_[-1].line + kStencilWidth, kLanes)),
        grid_(grid) {}

  static Index line_floats(Index length) { return 2 * (length + kStencilWidth); }
  static Index grid_floats(Index length) { return round_up(length / 2 + kStencilWidth, kLanes) * line_floats(length); }
  static Index scratch_floats(Index length) { return 2 * kLanes * line_floats(length); }

  // `each(count, body)` calls body(index, scratch) for every index, on any threads.
  template <class Each>
  void forward(const float* image, float* vis, Each each) const {
    if (!blocks_) return;
    each(ceil_div(npix_, kStripWidth), [&](Index strip, float* own) { from_strip(image, strip * kStripWidth, own); });
    each(blocks_, [&](Index block, float* own) { to_lines(block, own); });
    each(ceil_div(end_ - begin_, kStencilsInTask), [&](Index task, float*) {
      const Index last = smaller((task + 1) * kStencilsInTask, end_ - begin_);
      for (Index i = task * kStencilsInTask; i < last; ++i) read(begin_[i], vis);
    });
  }

  template <class Each>
  void adjoint(const float* vis, float* image, Each each) const {
    if (!blocks_) return clear(image, npix_ * npix_);
    each(blocks_, [&](Index block, float* own) { spread(vis, block), from_lines(block, own); });
    each(ceil_div(npix_, kStripWidth), [&](Index strip, float* own) { to_strip(image, strip * kStripWidth, own); });
  }

 private:
  float* block_start(Index block) const { return grid_ + block * kLanes * line_floats_; }
  Index wrapped(Index index) const { return index < 0 ? index + length_ : index; }
  Index cell_of(Index pixel) const { return wrapped(pixel - npix_ / 2); }
  // The adjoint of an FFT is the same FFT, read backwards.
  Index mirror_of(Index pixel) const { return wrapped(npix_ / 2 - pixel); }
  static Complexes* complexes(float* floats) { return reinterpret_cast<Complexes*>(floats); }
  static float* floats(Complexes* values) { return reinterpret_cast<float*>(values); }

  Complexes* transformed(float* scratch) const {
    return fft(complexes(scratch), complexes(scratch) + length_ + kStencilWidth, length_, twiddles_);
  }
  void clear_padding(Complexes* values) const { clear(values + npix_ - npix_ / 2, length_ - npix_); }

  // The pixels of a strip that starts at `row[left]`, with zeros past the frame's edge.
  NDMD_INLINE Complexes strip_of(const float* row, Index left) const {
    if (left + kStripWidth <= npix_) return {load(row + left), load(row + left + kLanes)};
    Complexes pixels{};
    copy(floats(&pixels), row + left, npix_ - left);
    return pixels;
  }

  // Calls move(tile, its place in the grid) for the four square tiles that a strip has in a block.
  template <class Move>
  NDMD_INLINE void each_tile(Vec (&tiles)[4][kLanes], Index block, Index left, Move move) const {
    for (int tile = 0; tile < 4; ++tile) {
      move(reinterpret_cast<float*>(tiles[tile]),
           block_start(block) + (2 * (left + tile / 2 * kLanes) + tile % 2) * kLanes);
    }
  }

  void from_strip(const float* image, Index left, float* scratch) const {
    const Complexes untaper = strip_of(untaper_, left);
    clear_padding(complexes(scratch));
    for (Index y = 0; y < npix_; ++y) {
      const Complexes pixels = strip_of(image + y * npix_, left) * untaper_[y];
      complexes(scratch)[cell_of(y)] = {pixels.real * untaper.real, pixels.imag * untaper.imag};
    }
    const Complexes* spectrum = transformed(scratch);
    for (Index block = 0; block < blocks_; ++block) {
      Vec tiles[4][kLanes];
      for (int i = 0; i < kLanes; ++i) {
        const Index north = block * kLanes + i - kReach;
        const Complexes a = spectrum[wrapped(north)], b = spectrum[wrapped(-north)];
        tiles[0][i] = a.real + b.real, tiles[1][i] = a.imag - b.imag;
        tiles[2][i] = a.imag + b.imag, tiles[3][i] = b.real - a.real;
      }
      each_tile(tiles, block, left, [](float* tile, float* place) { transpose(tile, kLanes, place, 2 * kLanes); });
    }
  }

  void to_strip(float* image, Index left, float* scratch) const {
    Complexes* spectrum = complexes(scratch);
    clear(spectrum, length_);
    for (Index block = 0; block < blocks_; ++block) {
      Vec tiles[4][kLanes];
      each_tile(tiles, block, left, [](float* tile, float* place) { transpose(place, 2 * kLanes, tile, kLanes); });
      for (int i = 0; i < kLanes; ++i) {
        const Index north = block * kLanes + i - kReach;
        Complexes &a = spectrum[wrapped(north)], &b = spectrum[wrapped(-north)];
        a = a + Complexes{tiles[0][i] - tiles[3][i], tiles[2][i] + tiles[1][i]};
        b = b + Complexes{tiles[0][i] + tiles[3][i], tiles[2][i] - tiles[1][i]};
      }
    }
    const Complexes untaper = strip_of(untaper_, left), *columns = transformed(scratch);
    for (Index y = 0; y < npix_; ++y) {
      const Complexes tapered = columns[mirror_of(y)] * untaper_[y];
      Complexes pixels{tapered.real * untaper.real, tapered.imag * untaper.imag};
      float* const row = image + y * npix_ + left;
      if (left + kStripWidth <= npix_) {
        store(row, pixels.real), store(row + kLanes, pixels.imag);
      } else {
        copy(row, floats(&pixels), npix_ - left);
      }
    }
  }

  void to_lines(Index block, float* scratch) const {
    float* const lines = block_start(block);
    clear_padding(complexes(scratch));
    for (Index x = 0; x < npix_; ++x) complexes(scratch)[cell_of(x)] = complexes(lines)[x];
    Complexes* cells = transformed(scratch);
    copy(cells + length_, cells, kStencilWidth);
    for (Index i = 0; i < line_floats_; i += kLanes)
      transpose(floats(cells) + i * kLanes, kLanes, lines + i, line_floats_);
  }

  void from_lines(Index block, float* scratch) const {
    float* const lines = block_start(block);
    for (Index i = 0; i < line_floats_; i += kLanes) transpose(lines + i, line_floats_, scratch + i * kLanes, kLanes);
    Complexes* cells = complexes(scratch);
    for (Index i = 0; i < kStencilWidth; ++i) cells[i] = cells[i] + cells[length_ + i];
    const Complexes* columns = transformed(scratch);
    for (Index x = 0; x < npix_; ++x) complexes(lines)[x] = columns[mirror_of(x)];
  }

  NDMD_INLINE void read(const Stencil& stencil, float* vis) const {
    const float* cells = grid_ + stencil.line * line_floats_ + 2 * stencil.column;
    Vec total{};
    NDMD_UNROLL for (int part = 0; part < kStencilVectors; ++part) {
      Vec sum{};
      NDMD_UNROLL for (int i = 0; i < kStencilWidth; ++i) {
        sum += stencil.north[i] * load(cells + i * line_floats_ + part * kLanes);
      }
      total += sum * cell_weights(stencil, part);
    }
    float real = total[0], imag = total[1];
    NDMD_UNROLL for (int lane = 2; lane < kLanes; lane += 2) real += total[lane], imag += total[lane + 1];
    imag *= stencil.mirror;
    vis[2 * stencil.row] = real * stencil.factor[0] - imag * stencil.factor[1];
    vis[2 * stencil.row + 1] = real * stencil.factor[1] + imag * stencil.factor[0];
  }

  const Stencil* first_from(Index line) const {
    const Stencil *low = begin_, *high = end_;
    while (low < high) {
      const Stencil* middle = low + (high - low) / 2;
      middle->line < line ? low = middle + 1 : high = middle;
    }
    return low;
  }

  // A block takes its own lines of every stencil that touches it, so no two tasks write to one cell.
  void spread(const float* vis, Index block) const {
    const Index top = block * kLanes, stride = line_floats_;
    float* const lines = block_start(block);
    clear(lines, kLanes * stride);
    const Stencil* const end = first_from(top + kLanes);
    for (const Stencil* each = first_from(top + 1 - kStencilWidth); each < end; ++each) {
      const float *value = vis + 2 * each->row, *factor = each->factor;
      const Vec pair = shuffle<alternate_lane>(splat(value[0] * factor[0] + value[1] * factor[1]),
                                               splat((value[1] * factor[0] - value[0] * factor[1]) * each->mirror));
      Vec parts[kStencilVectors];
      NDMD_UNROLL for (int part = 0; part < kStencilVectors; ++part) parts[part] = pair * cell_weights(*each, part);
      const Index shift = each->line - top, last = smaller(kLanes, shift + kStencilWidth);
      float* const corner = lines + 2 * each->column;
      for (Index line = larger(0, shift); line < last; ++line) {
        const float weight = each->north[line - shift];
        NDMD_UNROLL for (int part = 0; part < kStencilVectors; ++part) {
          float* const cells = corner + line * stride + part * kLanes;
          store(cells, load(cells) + weight * parts[part]);
        }
      }
    }
  }

  const Index npix_, length_, line_floats_;
  const float *const twiddles_, *const untaper_;
  const Stencil *const begin_, *const end_;
  const Index blocks_;
  float* const grid_;
};

// The time of a transform in multiply-adds of the direct sum, fitted to frames of 32² to 1024² pixels with AVX2.
inline Index gridded_work(Index npix, Index frames, Index rows) {
  constexpr Index kCellWork = 60, kStencilWork = 540;
  const Index length = grid_length(npix);
  return frames * kCellWork * length * (length + npix) / 2 + rows * kStencilWork;
}

// Calls transform(frame, its number, each) for all frames: side by side if they are many, else in turn on all threads.
template <class Transform>
void each_gridded_frame(const GridPlan& plan, int threads, Transform transform) {
  const Index length = grid_length(plan.npix), rows = plan.frame_offsets[plan.frames] - plan.frame_offsets[0];
  const Index grid = GriddedFrame::grid_floats(length), scratch = GriddedFrame::scratch_floats(length);
  if (plan.frames >= 2 * threads && grid <= kLargestOwnGrid) {
    const ThreadPool pool(gridded_work(plan.npix, plan.frames, rows), threads, 0, scratch + grid);
    pool.each(plan.frames, [&](Index frame, float* own) {
      transform(GriddedFrame(plan, frame, own + scratch), frame, [own](Index count, auto body) {
        for (Index i = 0; i < count; ++i) body(i, own);
      });
    });
    return;
  }
  const ThreadPool pool(gridded_work(plan.npix, 1, rows / larger(1, plan.frames)), threads, grid, scratch);
  for (Index frame = 0; frame < plan.frames; ++frame)
    transform(GriddedFrame(plan, frame, pool.shared()), frame, [&](Index count, auto body) { pool.each(count, body); });
}

inline void gridded_forward(GridPlan plan, const float* frames, float* vis, int threads) {
  each_gridded_frame(plan, threads, [&](const GriddedFrame& frame, Index number, auto each) {
    frame.forward(frames + number * plan.npix * plan.npix, vis, each);
  });
}

inline void gridded_backward(GridPlan plan, const float* grad_vis, float* grad_frames, int threads) {
  each_gridded_frame(plan, threads, [&](const GriddedFrame& frame, Index number, auto each) {
    frame.adjoint(grad_vis, grad_frames + number * plan.npix * plan.npix, each);
  });
}

}  // namespace
}  // namespace ndmd
