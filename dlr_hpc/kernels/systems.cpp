// LU factors of a small dense matrix for each particle. The lanes of a vector are particles.
#include <utility>

#include "particles.hpp"

namespace {

using namespace lanes;

// Columns that are eliminated together: they stay in registers, and their part of U in the cache.
constexpr int panel = 8;

// No pivoting, so that all lanes go the same way. The diagonal holds the pivots' inverses.
struct Systems {
  std::unique_ptr<Scratch> memory = std::make_unique<Scratch>();
  double* data = nullptr;
  Index size = 0, particles = 0, lanes = 0;

  Index groups() const { return (particles + lanes - 1) / lanes; }
  double* row(Index group, Index i) const { return data + (group * size + i) * size * lanes; }

  // The factors of the first `known` rows and columns stay.
  void resize(Index k, Index known) {
    Systems old;
    if (known) old = std::exchange(*this, {std::make_unique<Scratch>(), nullptr, 0, particles, lanes});
    size = k;
    data = (*memory)(groups() * k * k * lanes);
    for (Index group = 0; group < groups(); ++group)
      for (Index i = 0; i < known; ++i) std::copy_n(old.row(group, i), known * lanes, row(group, i));
  }
};

// Doolittle's method.
struct Factor {
  const Systems& systems;
  Summands matrix;
  Index known;
  Output growth;

  template <class T, int N>
  DLR_INLINE void eliminate(Index group, Index top, Index left) {
    constexpr int w = width<T>;
    const Index k = systems.size;
    for (Index i = top; i < k; ++i) {
      double* own = systems.row(group, i);
      T entries[1][N], (&sum)[N] = entries[0];
      matrix.block(i, left, entries);
      const double* above = systems.row(group, 0) + left * w;
      for (Index l = 0; l < std::min(i, left); ++l, above += k * w)
        for (int j = 0; j < N; ++j) sum[j] -= load<T>(own + l * w) * load<T>(above + j * w);
#pragma GCC unroll 8
      for (int j = 0; j < N; ++j, above += k * w) {
        if (left + j < i) {
          sum[j] *= load<T>(above + j * w);
          for (int c = j + 1; c < N; ++c) sum[c] -= sum[j] * load<T>(above + c * w);
        }
        store(own + (left + j) * w, left + j == i ? 1.0 / sum[j] : sum[j]);
      }
    }
  }

  template <class T>
  DLR_INLINE void columns(Index group, Index top, Index left, Index right) {
    for (; left + panel <= right; left += panel) eliminate<T, panel>(group, top, left);
    for (; left + 3 <= right; left += 3) eliminate<T, 3>(group, top, left);
    for (; left < right; ++left) eliminate<T, 1>(group, top, left);
  }

  template <class T>
  DLR_INLINE void run() {
    constexpr int w = width<T>;
    for (Index group = 0; group < systems.groups(); ++group) {
      matrix.choose<T>(group * w);
      columns<T>(group, known, 0, known);
      columns<T>(group, 0, known, systems.size);
      for (Index i = 0; i < systems.size; ++i) {
        T taken{};
        for (Index l = 0; l < i; ++l)
          taken += magnitude(load<T>(systems.row(group, i) + l * w) * load<T>(systems.row(group, l) + i * w));
        to_particles(growth, i, group * w, taken);
      }
    }
  }
};

struct Solve {
  const Systems& systems;
  Input right;
  Output out;

  // Four sums, so that each need not wait for the last.
  template <class T>
  static DLR_INLINE T dot(const double* a, const double* x, Index from, Index to) {
    constexpr int w = width<T>;
    T sum[4] = {};
    for (; from + 4 <= to; from += 4)
      for (int j = 0; j < 4; ++j) sum[j] += load<T>(a + (from + j) * w) * load<T>(x + (from + j) * w);
    for (; from < to; ++from) sum[0] += load<T>(a + from * w) * load<T>(x + from * w);
    return (sum[0] + sum[1]) + (sum[2] + sum[3]);
  }

  template <class T>
  DLR_INLINE void run() {
    constexpr int w = width<T>;
    static thread_local Scratch memory;
    const Index k = systems.size;
    double* x = memory(k * w);
    for (Index group = 0; group < systems.groups(); ++group) {
      for (Index i = 0; i < k; ++i)
        store(x + i * w, of_particles<T>(right, i, group * w) - dot<T>(systems.row(group, i), x, 0, i));
      for (Index i = k - 1; i >= 0; --i) {
        const double* own = systems.row(group, i);
        const T value = (load<T>(x + i * w) - dot<T>(own, x, i + 1, k)) * load<T>(own + i * w);
        store(x + i * w, value);
        to_particles(out, i, group * w, value);
      }
    }
  }
};

}  // namespace

void bind_systems(nb::module_& module) {
  nb::class_<Systems>(module, "Systems")
      .def(nb::init<>())
      .def("factor",
           [](Systems& systems, Input terms, Input weights, Input own, Index known, Output growth) {
             const Index k = terms.columns, particles = weights.columns;
             Summands matrix(terms, weights, own, growth);
             require(!known || (known <= std::min(k, systems.size) && particles == systems.particles),
                     "those factors are not known");
             if (!known) systems.particles = particles, systems.lanes = particles > 1 ? widest() : 1;
             systems.resize(k, known);
             dispatch(systems.lanes, Factor{systems, std::move(matrix), known, growth});
           })
      .def("solve", [](const Systems& systems, Input right, Output out) {
        for (const Input& x : {right, Input(out)})
          require(systems.lanes && x.rows == systems.size && x.columns == systems.particles, "the shapes do not fit");
        dispatch(systems.lanes, Solve{systems, right, out});
      });
}
