// Operations on columns whose lengths are multiples of 8, being padded with zeros.
#pragma once

#include "lanes.hpp"
#include "matrix.hpp"

namespace lanes {

template <class T>
DLR_INLINE double across(T x) {
  if constexpr (width<T> == 8) return across(Four{x[0], x[1], x[2], x[3]} + Four{x[4], x[5], x[6], x[7]});
  else if constexpr (width<T> == 4) return across(Two{x[0], x[1]} + Two{x[2], x[3]});
  else return sum(x);
}

template <class T>
DLR_INLINE double dot(const double* x, const double* y, Index length) {
  constexpr int w = width<T>;
  T even{}, odd{};
  Index i = 0;
  for (; i + 2 * w <= length; i += 2 * w) {
    even += load<T>(x + i) * load<T>(y + i);
    odd += load<T>(x + i + w) * load<T>(y + i + w);
  }
  if (i < length) even += load<T>(x + i) * load<T>(y + i);
  return across(even + odd);
}

// Apply I - tau v v' to N columns at once, which share the loads of v and hide each other's latency.
template <class T, int N>
DLR_INLINE void reflect_some(double tau, const double* v, double* x, Index stride, Index length) {
  T sums[N] = {};
  for (Index i = 0; i < length; i += width<T>)
    for (int c = 0; c < N; ++c) sums[c] += load<T>(v + i) * load<T>(x + c * stride + i);
  for (int c = 0; c < N; ++c) sums[c] = all<T>(tau * across(sums[c]));
  for (Index i = 0; i < length; i += width<T>) {
    const T along = load<T>(v + i);
    for (int c = 0; c < N; ++c) store(x + c * stride + i, load<T>(x + c * stride + i) - sums[c] * along);
  }
}

template <class T>
DLR_INLINE void reflect(double tau, const double* v, double* x, Index count, Index stride, Index length) {
  for (; count >= 4; count -= 4, x += 4 * stride) reflect_some<T, 4>(tau, v, x, stride, length);
  if (count == 3) reflect_some<T, 3>(tau, v, x, stride, length);
  if (count == 2) reflect_some<T, 2>(tau, v, x, stride, length);
  if (count == 1) reflect_some<T, 1>(tau, v, x, stride, length);
}

// Columns in scratch memory, and their Householder QR. Row j of R moves out as it is finished,
// and leaves zeros, so that what stays can be swept in whole vectors.
struct Householder {
  double* data;
  Index rows, columns, stride;
  double* tau;

  Householder(Scratch& memory, Index rows, Index columns) : rows(rows), columns(columns), stride(padded(rows)) {
    data = memory((stride + 1) * columns), tau = data + stride * columns;
    for (Index j = 0; j < columns; ++j) std::fill(column(j) + rows, column(j) + stride, 0.0);
  }

  double* column(Index j) const { return data + j * stride; }
  Output view() const { return {data, rows, columns, 1, stride}; }

  template <class T>
  DLR_INLINE double squares(Index j, Index from) const {
    const double* x = column(j) + from / 8 * 8;
    return dot<T>(x, x, stride - from / 8 * 8);
  }

  // Turn column j into a reflector, apply it to those after, and write row j of R from the diagonal.
  template <class T>
  DLR_INLINE void eliminate(Index j, double* row, Index spacing) {
    double* v = column(j);
    const double size = squares<T>(j, j), beta = -std::copysign(std::sqrt(size), v[j]);
    if (size < negligible) {
      tau[j] = 0, row[j * spacing] = v[j];
    } else {
      v[j] -= beta;
      tau[j] = -1 / (beta * v[j]), row[j * spacing] = beta;
      apply<T>(j, column(j + 1), columns - j - 1);
    }
    for (Index c = j + 1; c < columns; ++c) row[c * spacing] = column(c)[j], column(c)[j] = 0.0;
  }

  // Reflector j on `count` columns laid out like these.
  template <class T>
  DLR_INLINE void apply(Index j, double* first, Index count) const {
    const Index skip = j / 8 * 8;
    reflect<T>(tau[j], column(j) + skip, first + skip, count, stride, stride - skip);
  }
};

}  // namespace lanes
