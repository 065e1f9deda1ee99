// Products of a tall column-major matrix with a few columns, in one pass over some of its rows.
// The lanes are rows. BLAS would copy the matrix first, which takes longer than the product.
#pragma once

#include <vector>

#include "householder.hpp"

namespace lanes {

// The first rows of some vectors. The last may overlap the one before it, instead of being partly empty.
struct Vectors {
  const Index* listed;  // or else they are all
  Index count, width, rows;

  static Vectors all(Index width, Index rows) { return {nullptr, (rows + width - 1) / width, width, rows}; }
  // Where it would begin if it did not step back.
  DLR_INLINE Index start(Index v) const { return listed ? listed[v] : v * width; }
  DLR_INLINE Index operator[](Index v) const { return std::min(start(std::min(v, count - 1)), rows - width); }
};

// The rows that matter.
class Support {
 public:
  explicit Support(std::vector<bool> marks) : marks_(std::move(marks)) {}

  Vectors vectors(Index width) const {
    const Index rows = marks_.size();
    if (width != width_) {
      width_ = width, starts_.clear();
      for (Index row = 0; row < rows; ++row)
        if (marks_[row] && (starts_.empty() || row >= starts_.back() + width)) starts_.push_back(row / width * width);
    }
    return {starts_.data(), Index(starts_.size()), width, rows};
  }

 private:
  std::vector<bool> marks_;
  mutable std::vector<Index> starts_;
  mutable Index width_ = 0;
};

// The columns of some matrices side by side.
template <class T>
std::vector<T*> columns_of(const nb::list& matrices, Index rows) {
  std::vector<T*> columns;
  for (const nb::handle item : matrices) {
    const Columns<T> part = nb::cast<View<T>>(item).by_column();
    require(part.rows == rows, "the rows differ");
    for (Index j = 0; j < part.columns; ++j) columns.push_back(part[j]);
  }
  return columns;
}

// sink(row, j, vector) takes each part of a b, for a row-major b.
template <class T, class Sink>
struct Times {
  Columns<const double> a;
  Input b;
  Vectors vectors;
  Sink& sink;

  template <int N>
  DLR_INLINE void strip(Index first, Index last, Index left, Index count) const {
    if constexpr (N > 1)
      if (count < N) return strip<N - 1>(first, last, left, count);
    for (Index v = first; v < last; v += 2) {
      const Index rows[2] = {vectors[v], vectors[v + 1]}, ahead[2] = {vectors[v + 4], vectors[v + 5]};
      T sum[N][2] = {};
      const double *x = a.data, *factors = b.data + left;
      for (Index l = 0; l < a.columns; ++l, x += a.stride, factors += b.down) {
        const T held[2] = {load<T>(x + rows[0]), load<T>(x + rows[1])};
        // The hardware does not follow so many columns at once.
        for (int i = 0; i < (width<T> == 8 ? 2 : 1); ++i) __builtin_prefetch(x + ahead[i]);
#pragma GCC unroll 12
        for (int j = 0; j < N; ++j) sum[j][0] += factors[j] * held[0], sum[j][1] += factors[j] * held[1];
      }
#pragma GCC unroll 12
      for (int j = 0; j < N; ++j) sink(rows[0], left + j, sum[j][0]), sink(rows[1], left + j, sum[j][1]);
    }
  }

  DLR_INLINE void run() const {
    constexpr Index N = width<T> == 8 ? 12 : 6, block = 128 / width<T>;
    for (Index first = 0; first < vectors.count; first += block)
      for (Index left = 0; left < b.columns; left += N)
        strip<N>(first, std::min(first + block, vectors.count), left, b.columns - left);
  }
};

// Adds a' b to `out`. source(row, to) writes a vector of each of b's columns, one after another.
// The first n columns of a are needed only with the first source.needed(n) of b.
template <class T, class Source>
struct Inner {
  static constexpr int w = width<T>, M = w == 8 ? 4 : 3;
  // Entries of b that stay in the cache while every tile passes over them.
  static constexpr Index cached = 1 << 15, most_vectors = 64;

  const std::vector<const double*>& a;
  Source& source;
  Vectors vectors;
  Output out;

  template <int N>
  DLR_INLINE void tile(const Index* rows, Index length, const double* b, Index top, Index left, Index count) const {
    if constexpr (N > 1)
      if (count < N) return tile<N - 1>(rows, length, b, top, left, count);
    const double *x[M], *next[M];
    for (int i = 0; i < M; ++i)
      x[i] = a[std::min(top + i, out.rows - 1)], next[i] = a[std::min(top + M + i, out.rows - 1)];
    T sum[M][N] = {};
    b += left * w;
    for (Index v = 0; v < length; ++v, b += out.columns * w) {
      T held[M];
      for (int i = 0; i < M; ++i) held[i] = load<T>(x[i] + rows[v]);
      if (!left)
        for (int i = 0; i < M; ++i) __builtin_prefetch(next[i] + rows[v], 0, 2);
#pragma GCC unroll 6
      for (int j = 0; j < N; ++j)
#pragma GCC unroll 4
        for (int i = 0; i < M; ++i) sum[i][j] += held[i] * load<T>(b + j * w);
    }
#pragma GCC unroll 4
    for (int i = 0; i < M; ++i)
#pragma GCC unroll 6
      for (int j = 0; j < N; ++j)
        if (top + i < out.rows) out(top + i, left + j) += across(sum[i][j]);
  }

  DLR_INLINE void run() const {
    constexpr int N = w == 8 ? 6 : 3;
    static thread_local Scratch memory;
    const Index m = out.columns, block = std::clamp<Index>(cached / (w * m + 1), most_vectors / 2, most_vectors);
    double* b = memory(block * m * w);
    Index rows[most_vectors];
    for (Index first = 0; first < vectors.count; first += block) {
      const Index length = std::min(block, vectors.count - first);
      for (Index v = 0; v < length; ++v) {
        source.template write<T>(rows[v] = vectors[first + v], b + v * m * w);
        for (Index twice = 0; twice < vectors.start(first + v) - rows[v]; ++twice)
          for (Index j = 0; j < m; ++j) b[(v * m + j) * w + twice] = 0.0;
      }
      for (Index top = 0; top < out.rows; top += M) {
        const Index needed = std::min(m, source.needed(std::min(top + M, out.rows)));
        for (Index left = 0; left < needed; left += N) tile<N>(rows, length, b, top, left, needed - left);
      }
    }
  }
};

}  // namespace lanes
