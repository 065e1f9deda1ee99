// Copies between row-major and column-major matrices.
#include "lanes.hpp"
#include "matrix.hpp"

namespace {

using namespace lanes;

#if defined(__clang__) || __GNUC__ >= 12
#define DLR_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define DLR_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a < a){__VA_ARGS__})
#endif

// A square of one vector by as many. Interleaving the two halves log2(w) times transposes it.
template <class T>
DLR_INLINE void transpose_square(const double* from, Index from_stride, double* to, Index to_stride) {
  constexpr int w = width<T>;
  T now[w], next[w];
  for (int i = 0; i < w; ++i) now[i] = load<T>(from + i * from_stride);
#pragma GCC unroll 3
  for (int span = 1; span < w; span *= 2) {
#pragma GCC unroll 4
    for (int i = 0; i < w / 2; ++i) {
      const T a = now[i], b = now[i + w / 2];
      if constexpr (w == 8) {
        next[2 * i] = DLR_SHUFFLE(a, b, 0, 8, 1, 9, 2, 10, 3, 11);
        next[2 * i + 1] = DLR_SHUFFLE(a, b, 4, 12, 5, 13, 6, 14, 7, 15);
      } else if constexpr (w == 4) {
        next[2 * i] = DLR_SHUFFLE(a, b, 0, 4, 1, 5), next[2 * i + 1] = DLR_SHUFFLE(a, b, 2, 6, 3, 7);
      } else if constexpr (w == 2) {
        next[0] = DLR_SHUFFLE(a, b, 0, 2), next[1] = DLR_SHUFFLE(a, b, 1, 3);
      }
    }
    for (int i = 0; i < w; ++i) now[i] = next[i];
  }
  for (int i = 0; i < w; ++i) store(to + i * to_stride, now[i]);
}

// From contiguous columns to contiguous rows. The last square of each side overlaps its neighbour.
struct Transpose {
  Input from;
  Output to;

  template <class T>
  DLR_INLINE void run() {
    constexpr int w = width<T>, tile = 64;
    const Index rows = from.rows, columns = from.columns;
    for (Index top = 0; top < rows; top += tile)
      for (Index left = 0; left < columns; left += w)
        for (Index row = top; row < std::min(top + tile, rows); row += w) {
          const Index i = std::min(row, rows - w), j = std::min(left, columns - w);
          transpose_square<T>(from.data + i + j * from.across, from.across, to.data + i * to.down + j, to.down);
        }
  }
};

}  // namespace

void copy(Input from, Output to) {
  require(from.rows == to.rows && from.columns == to.columns, "the shapes differ");
  if (from.down != 1 && from.across == 1) from = from.transposed(), to = to.transposed();
  if (from.down == 1 && to.down == 1) {
    for (Index j = 0; j < from.columns; ++j) std::copy_n(&from(0, j), from.rows, &to(0, j));
  } else if (from.down == 1 && to.across == 1) {
    dispatch(std::min(from.rows, from.columns), Transpose{from, to});
  } else {
    for (Index j = 0; j < from.columns; ++j)
      for (Index i = 0; i < from.rows; ++i) to(i, j) = from(i, j);
  }
}

void bind_copy(nb::module_& module) {
  module.def("join", [](const nb::list& parts, Output out) {
    Index used = 0;
    for (const nb::handle item : parts) {
      const Input part = nb::cast<Input>(item);
      require(used + part.columns <= out.columns, "the parts are too wide");
      copy(part, {out.data + used * out.across, out.rows, part.columns, out.down, out.across});
      used += part.columns;
    }
    require(used == out.columns, "the parts are too narrow");
  });
}
