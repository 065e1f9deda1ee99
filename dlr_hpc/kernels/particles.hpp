// Arrays with a column for each particle, in vectors whose lanes are particles.
#pragma once

#include "lanes.hpp"
#include "matrix.hpp"

namespace lanes {

// The entries of one row for the particles from `first` on. The last one fills the spare lanes.
template <class T>
DLR_INLINE T of_particles(const Input& a, Index row, Index first) {
  if (a.across == 1 && first + width<T> <= a.columns) return load<T>(&a(row, first));
  double each[width<T>];
  for (int p = 0; p < width<T>; ++p) each[p] = a(row, std::min(first + p, a.columns - 1));
  return load<T>(each);
}

template <class T>
DLR_INLINE void to_particles(const Output& a, Index row, Index first, T value) {
  if (a.across == 1 && first + width<T> <= a.columns) return store(&a(row, first), value);
  for (int p = 0; p < width<T> && first + p < a.columns; ++p) a(row, first + p) = lane(value, p);
}

// Particle p has the sum of weights(m, p) terms[i, m, j] over m, plus own[i, j, p] if that has rows.
// There j may have room for more.
struct Summands {
  Input terms, weights, own;
  Index room;

  Summands(Input terms, Input weights, Input own, Output by_row) : terms(terms), weights(weights), own(own) {
    const Index k = terms.columns, particles = weights.columns;
    room = k ? own.rows / k : 0;
    require(terms.by_rows() && terms.rows == k * weights.rows && by_row.rows == k && by_row.columns == particles &&
                (!own.rows || (room >= k && own.columns == particles)),
            "the shapes do not fit");
  }

  // Call before `block`, for the particles from `first` on.
  template <class T>
  DLR_INLINE void choose(Index first) {
    first_ = first, weight_ = memory_(weights.rows * width<T>);
    for (Index m = 0; m < weights.rows; ++m) store(weight_ + m * width<T>, of_particles<T>(weights, m, first));
  }

  template <class T, int M, int N>
  DLR_INLINE void block(Index top, Index left, T (&sum)[M][N]) const {
    for (int i = 0; i < M; ++i)
      for (int j = 0; j < N; ++j)
        sum[i][j] = own.rows ? of_particles<T>(own, (top + i) * room + left + j, first_) : T{};
    for (Index m = 0; m < weights.rows; ++m)
#pragma GCC unroll 4
      for (int i = 0; i < M; ++i) {
        const double* term = &terms((top + i) * weights.rows + m, left);
#pragma GCC unroll 8
        for (int j = 0; j < N; ++j) sum[i][j] += load<T>(weight_ + m * width<T>) * term[j];
      }
  }

 private:
  Scratch memory_;
  double* weight_ = nullptr;
  Index first_ = 0;
};

}  // namespace lanes
