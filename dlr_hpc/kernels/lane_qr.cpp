// The first level of TSQR, inside a process. Each lane of the vector unit factors its own rows
// (every 8th, with AVX-512) by Householder reflections, one cache-sized block after another. So
// nothing is summed across lanes, and the matrix is read once.
#include <algorithm>

#include "lanes.hpp"
#include "matrix.hpp"

namespace {

using namespace lanes;

// A "strip" is one vector of consecutive rows. A block's reflector stays in registers.
template <class T>
constexpr int block_strips = width<T> == 8 ? 12 : 6;

// A reflector I - tau [1; v] [1; v]' with N strips in v, or with `count` if N is 0.
template <class T, int N>
struct Reflector {
  static constexpr int w = width<T>;
  double* body;
  Index count;
  T tau;
  T held[N ? N : 1];

  DLR_INLINE Reflector(double* body, Index count) : body(body), count(N ? N : count) {
    for (int i = 0; i < N; ++i) held[i] = load<T>(body + i * w);
  }
  DLR_INLINE Index size() const { return N ? N : count; }
  DLR_INLINE T v(Index i) const { return N ? held[i] : load<T>(body + i * w); }

  DLR_INLINE T dot(const double* column) const {
    T even{}, odd{};
#pragma GCC unroll 8
    for (Index i = 0; i + 1 < size(); i += 2) {
      even += v(i) * load<T>(column + i * w);
      odd += v(i + 1) * load<T>(column + (i + 1) * w);
    }
    if (size() % 2) even += v(size() - 1) * load<T>(column + (size() - 1) * w);
    return even + odd;
  }

  DLR_INLINE void scale_body(T factor) {
#pragma GCC unroll 16
    for (Index i = 0; i < size(); ++i) {
      const T scaled = factor * v(i);
      store(body + i * w, scaled);
      if (N) held[i] = scaled;
    }
  }

  // Become the reflector that folds the body into `pivot`.
  DLR_INLINE void fold_into(double* pivot) {
    const T alpha = load<T>(pivot), squares = dot(body), zero{};
    const T norm = root(alpha * alpha + squares);
    const T beta = alpha > zero ? -norm : norm;
    const auto idle = squares < all<T>(negligible);
    tau = idle ? zero : (beta - alpha) / beta;
    scale_body(idle ? zero : 1.0 / (alpha - beta));
    store(pivot, idle ? alpha : beta);
  }

  DLR_INLINE void apply(double* pivot, double* column) const {
    const T amount = tau * (load<T>(pivot) + dot(column));
    store(pivot, load<T>(pivot) - amount);
#pragma GCC unroll 16
    for (Index i = 0; i < size(); ++i) store(column + i * w, load<T>(column + i * w) - amount * v(i));
  }
};

// `a` is tall, `top` takes the lanes' triangles and then the rows that fill no strip.
struct Arrays {
  Columns<double> a, top;
  double* taus;

  // The hardware does not follow so many columns at once.
  DLR_INLINE void prefetch(Index column, Index row, int rows) const {
    if (row < 0 || row + rows > a.rows) return;
    for (int i = 0; i < rows; i += 8) __builtin_prefetch(a[column] + row + i, 1);
  }
};

struct Reduce : Arrays {
  template <class T, int N>
  DLR_INLINE void fold(Index j, Index first, Index count, double* tau) {
    constexpr int w = width<T>;
    Reflector<T, N> h(a[j] + first * w, count);
    h.fold_into(a[j] + j * w);
    store(tau + j * w, h.tau);
    for (Index c = j + 1; c < a.columns; ++c) h.apply(a[c] + j * w, a[c] + first * w);
  }

  template <class T>
  DLR_INLINE void run() {
    constexpr int w = width<T>, N = block_strips<T>;
    const Index k = a.columns, strips = a.rows / w;
    double* tau = taus;
    for (Index j = 0; j < k; ++j) fold<T, 0>(j, j + 1, k - j - 1, tau);
    for (Index first = k; first < strips; first += N) {
      tau += k * w;
      for (Index j = 0; j < k; ++j) {
        prefetch(j, (first + N) * w, N * w);
        if (first + N <= strips) fold<T, N>(j, first, N, tau);
        else fold<T, 0>(j, first, strips - first, tau);
      }
    }
    for (Index c = 0; c < k; ++c) {
      std::copy_n(a[c], (c + 1) * w, top[c]);
      std::fill(top[c] + (c + 1) * w, top[c] + k * w, 0.0);
      std::copy(a[c] + strips * w, a[c] + a.rows, top[c] + k * w);
    }
  }
};

// The Q of stacked triangles consists of triangles, so column c meets only reflectors 0 to c.
struct Expand : Arrays {
  template <class T, int N>
  DLR_INLINE void unfold(Index j, Index first, Index count, const double* tau) {
    constexpr int w = width<T>;
    Reflector<T, N> h(a[j] + first * w, count);
    h.tau = load<T>(tau + j * w);
    for (Index c = j + 1; c < a.columns; ++c) h.apply(top[c] + j * w, a[c] + first * w);
    const T pivot = load<T>(top[j] + j * w), amount = h.tau * pivot;
    store(top[j] + j * w, pivot - amount);
    h.scale_body(-amount);
  }

  template <class T>
  DLR_INLINE void run() {
    constexpr int w = width<T>, N = block_strips<T>;
    const Index k = a.columns, strips = a.rows / w;
    for (Index block = (strips - k + N - 1) / N; block > 0; --block) {
      const Index first = k + (block - 1) * N;
      for (Index j = k - 1; j >= 0; --j) {
        prefetch(j, (first - N) * w, N * w);
        if (first + N <= strips) unfold<T, N>(j, first, N, taus + block * k * w);
        else unfold<T, 0>(j, first, strips - first, taus + block * k * w);
      }
    }
    for (Index j = k - 1; j >= 0; --j) {
      Reflector<T, 0> h(a[j] + (j + 1) * w, k - j - 1);
      h.tau = load<T>(taus + j * w);
      for (Index c = j; c < k; ++c) h.apply(top[c] + j * w, top[c] + (j + 1) * w);
    }
    for (Index c = 0; c < k; ++c) {
      std::copy_n(top[c], k * w, a[c]);
      std::copy(top[c] + k * w, top[c] + top.rows, a[c] + strips * w);
    }
  }
};

template <class Work>
void run_on(Output a, Output top, Output taus, int lanes) {
  const Index rows = a.rows, k = a.columns;
  require(lanes == 2 || lanes == 4 || lanes == 8, "lanes must be 2, 4 or 8");
  require(lanes <= widest() && rows >= k * lanes, "too many lanes");
  require(top.rows == k * lanes + rows % lanes && top.columns == k, "top has the wrong shape");
  require(taus.by_columns() && taus.rows >= (rows / 6 + 2 * lanes) * k, "taus is too small");
  dispatch(lanes, Work{{a.by_column(), top.by_column(), taus.data}});
}

// Whether each column of a triangle has more than `share` of its length on the diagonal.
bool independent_columns(Input r, double share) {
  require(r.rows == r.columns, "the triangle must be square");
  for (Index j = 0; j < r.columns; ++j) {
    double squares = 0;
    for (Index i = 0; i <= j; ++i) squares += r(i, j) * r(i, j);
    if (!(r(j, j) * r(j, j) > share * share * squares)) return false;
  }
  return true;
}

}  // namespace


void bind_lane_qr(nb::module_& module) {
  module.def("independent_columns", &independent_columns);
  module.def("reduce_lanes", &run_on<Reduce>);
  module.def("expand_lanes", &run_on<Expand>);
}
