// Cholesky factors of a small dense matrix for each particle, in half the time and memory of LU's.
// The matrix is symmetric, but that the equations of some `held` unknowns hold no others.
#include <nanobind/stl/vector.h>

#include <utility>

#include "particles.hpp"

namespace {

using namespace lanes;

// L is that of the matrix without the coupling of the two kinds, and its diagonal is inverted.
struct DefiniteSystems {
  // So many more rows fit once it has grown, as it tends to again.
  static constexpr Index spare = 12;

  Scratch for_L, for_coupling;
  double *L = nullptr, *coupling = nullptr;
  std::vector<Index> held;
  std::vector<char> is_held;
  Index size = 0, room = 0, particles = 0, lanes = 0;

  Index groups() const { return (particles + lanes - 1) / lanes; }
  double* row(Index group, Index i) const { return L + (group * room * (room + 1) + i * (i + 1)) / 2 * lanes; }
  // What the held unknowns add to equation i.
  double* coupled(Index group, Index i) const { return coupling + (group * size + i) * held.size() * lanes; }

  // The first `known` rows stay.
  void resize(Index k, Index known) {
    if (!known || k > room) {
      const Scratch old = known ? std::exchange(for_L, {}) : Scratch();
      const double* from = L;
      const Index stride = room * (room + 1) / 2 * lanes;
      room = known ? k + spare : k;
      L = for_L(groups() * room * (room + 1) / 2 * lanes);
      for (Index group = 0; known && group < groups(); ++group)
        std::copy_n(from + group * stride, known * (known + 1) / 2 * lanes, row(group, 0));
    }
    size = k, coupling = for_coupling(groups() * k * held.size() * lanes);
    is_held.assign(k, false);
    for (const Index j : held) is_held[j] = true;
  }
};

struct Factor {
  const DefiniteSystems& systems;
  Summands matrix;
  Index known;
  Output failed;  // NaN where a pivot is not positive, and otherwise 0

  template <class T, int M, int N, bool DIAGONAL>
  DLR_INLINE void tile(Index group, Index top, Index left) {
    constexpr int w = width<T>;
    double *own[M], *other[N];
    T sum[M][N];
    matrix.block(top, left, sum);
    for (int i = 0; i < M; ++i) own[i] = systems.row(group, top + i);
    for (int j = 0; j < N; ++j) other[j] = systems.row(group, left + j);
    if (!systems.held.empty())
#pragma GCC unroll 4
      for (int i = 0; i < M; ++i)
#pragma GCC unroll 6
        for (int j = 0; j < N; ++j)
          if (systems.is_held[top + i] != systems.is_held[left + j]) sum[i][j] = T{};
    for (Index l = 0; l < left * w; l += w)
#pragma GCC unroll 6
      for (int j = 0; j < N; ++j)
#pragma GCC unroll 4
        for (int i = DIAGONAL ? j : 0; i < M; ++i) sum[i][j] -= load<T>(own[i] + l) * load<T>(other[j] + l);
#pragma GCC unroll 6
    for (int j = 0; j < N; ++j) {
      const Index at = (left + j) * w;
      if constexpr (DIAGONAL) store(own[j] + at, 1.0 / root(sum[j][j]));
#pragma GCC unroll 4
      for (int i = DIAGONAL ? j + 1 : 0; i < M; ++i) store(own[i] + at, sum[i][j] *= load<T>(other[j] + at));
#pragma GCC unroll 6
      for (int c = j + 1; c < N; ++c)
#pragma GCC unroll 4
        for (int i = DIAGONAL ? c : 0; i < M; ++i) sum[i][c] -= sum[i][j] * load<T>(other[c] + at);
    }
  }

  template <class T, int M>
  DLR_INLINE void rows(Index group, Index top) {
    constexpr int N = width<T> == 8 ? 4 : 2;
    Index left = 0;
    for (; left + N <= top; left += N) tile<T, M, N, false>(group, top, left);
    for (; left < top; ++left) tile<T, M, 1, false>(group, top, left);
    tile<T, M, M, true>(group, top, top);
  }

  template <class T>
  DLR_INLINE void run() {
    constexpr int w = width<T>;
    for (Index group = 0; group < systems.groups(); ++group) {
      matrix.choose<T>(group * w);
      Index top = known;
      for (; top + 4 <= systems.size; top += 4) rows<T, 4>(group, top);
      for (; top < systems.size; ++top) rows<T, 1>(group, top);
      for (Index i = 0; i < systems.size; ++i) {
        to_particles(failed, i, group * w, 0.0 * load<T>(systems.row(group, i) + i * w));
        for (std::size_t h = 0; h < systems.held.size(); ++h) {
          T entry[1][1] = {};
          if (!systems.is_held[i]) matrix.block(i, systems.held[h], entry);
          store(systems.coupled(group, i) + h * w, entry[0][0]);
        }
      }
    }
  }
};

struct Solve {
  const DefiniteSystems& systems;
  Input right;
  Output out;

  // Take what the held unknowns add from the others' right-hand sides x.
  template <class T>
  DLR_INLINE void decouple(Index group, double* x, double* y) const {
    constexpr int w = width<T>;
    const std::vector<Index>& held = systems.held;
    const Index count = held.size();
    const auto L = [&](Index i, Index j) { return systems.row(group, held[i]) + held[j] * w; };
    for (Index i = 0; i < count; ++i) {
      T sum = load<T>(x + held[i] * w);
      for (Index j = 0; j < i; ++j) sum -= load<T>(L(i, j)) * load<T>(y + j * w);
      store(y + i * w, sum * load<T>(L(i, i)));
    }
    for (Index i = count - 1; i >= 0; --i) {
      T sum = load<T>(y + i * w);
      for (Index j = i + 1; j < count; ++j) sum -= load<T>(L(j, i)) * load<T>(y + j * w);
      store(y + i * w, sum * load<T>(L(i, i)));
    }
    for (Index i = 0; count && i < systems.size; ++i) {
      T sum = load<T>(x + i * w);
      for (Index j = 0; j < count; ++j) sum -= load<T>(systems.coupled(group, i) + j * w) * load<T>(y + j * w);
      store(x + i * w, sum);
    }
  }

  // M rows of L, or of its transpose.
  template <class T, int M, bool FORWARD>
  DLR_INLINE void rows(Index group, Index top, double* x) const {
    constexpr int w = width<T>;
    const double* L[M];
    T y[M];
    for (int i = 0; i < M; ++i) L[i] = systems.row(group, top + i), y[i] = load<T>(x + (top + i) * w);
    if constexpr (FORWARD) {
      for (Index l = 0; l < top * w; l += w)
        for (int i = 0; i < M; ++i) {
          __builtin_prefetch(L[i] + l + M * (top + M) * w);
          y[i] -= load<T>(L[i] + l) * load<T>(x + l);
        }
      for (int j = 0; j < M; ++j) {
        y[j] *= load<T>(L[j] + (top + j) * w);
        for (int i = j + 1; i < M; ++i) y[i] -= load<T>(L[i] + (top + j) * w) * y[j];
      }
    } else {
      for (int j = M - 1; j >= 0; --j) {
        y[j] *= load<T>(L[j] + (top + j) * w);
        for (int i = 0; i < j; ++i) y[i] -= load<T>(L[j] + (top + i) * w) * y[j];
      }
      for (Index l = 0; l < top * w; l += w) {
        T sum = load<T>(x + l);
        for (int i = 0; i < M; ++i) sum -= load<T>(L[i] + l) * y[i];
        store(x + l, sum);
      }
    }
    for (int i = 0; i < M; ++i) store(x + (top + i) * w, y[i]);
  }

  template <class T>
  DLR_INLINE void run() {
    constexpr int w = width<T>, M = 6;
    static thread_local Scratch memory;
    const Index k = systems.size, odd = k % M;
    double* x = memory(2 * k * w);
    for (Index group = 0; group < systems.groups(); ++group) {
      for (Index i = 0; i < k; ++i) store(x + i * w, of_particles<T>(right, i, group * w));
      decouple<T>(group, x, x + k * w);
      for (Index top = 0; top < odd; ++top) rows<T, 1, true>(group, top, x);
      for (Index top = odd; top < k; top += M) rows<T, M, true>(group, top, x);
      for (Index top = k - M; top >= odd; top -= M) rows<T, M, false>(group, top, x);
      for (Index top = odd - 1; top >= 0; --top) rows<T, 1, false>(group, top, x);
      for (Index i = 0; i < k; ++i) to_particles(out, i, group * w, load<T>(x + i * w));
    }
  }
};

void factor(DefiniteSystems& systems, Input terms, Input weights, Input own, Index known, Output failed,
            std::vector<Index> held) {
  const Index k = terms.columns, particles = weights.columns;
  Summands matrix(terms, weights, own, failed);
  require(!known || (known <= std::min(k, systems.size) && particles == systems.particles),
          "those factors are not known");
  require(std::adjacent_find(held.begin(), held.end(), std::greater_equal<>()) == held.end() &&
              (held.empty() || (held.front() >= 0 && held.back() < k)),
          "the held unknowns must be some of them, in order");
  if (!known) systems.particles = particles, systems.lanes = particles > 1 ? widest() : 1;
  systems.held = std::move(held);
  systems.resize(k, known);
  dispatch(systems.lanes, Factor{systems, std::move(matrix), known, failed});
}

}  // namespace

void bind_definite_systems(nb::module_& module) {
  nb::class_<DefiniteSystems>(module, "DefiniteSystems")
      .def(nb::init<>())
      .def("factor", &factor)
      .def("solve", [](const DefiniteSystems& systems, Input right, Output out) {
        for (const Input& x : {right, Input(out)})
          require(systems.lanes && x.rows == systems.size && x.columns == systems.particles, "the shapes do not fit");
        dispatch(systems.lanes, Solve{systems, right, out});
      });
}
