// The SVD of a matrix with few columns: a pivoted Householder QR, then one-sided Jacobi on R'
// (the preconditioning of Drmac and Veselic, 2008). With up to a few dozen columns this is
// faster than LAPACK's bidiagonalisation, and as accurate.
#include <algorithm>
#include <cstdint>
#include <numeric>
#include <utility>
#include <vector>

#include "lanes.hpp"

namespace {

using namespace lanes;
using Index = std::ptrdiff_t;

constexpr int most_columns = 32, most_sweeps = 40;
// Beyond these, squares lose digits or overflow.
constexpr double tiny = 1e-140, huge = 1e140;

template <class T>
DLR_INLINE double across(T x) {
  if constexpr (width<T> == 8) return across(Four{x[0], x[1], x[2], x[3]} + Four{x[4], x[5], x[6], x[7]});
  else if constexpr (width<T> == 4) return across(Two{x[0], x[1]} + Two{x[2], x[3]});
  else return sum(x);
}

// Lengths are multiples of 8: columns are padded with zeros.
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

template <class T>
DLR_INLINE void subtract(double amount, const double* x, double* y, Index length) {
  for (Index i = 0; i < length; i += width<T>) store(y + i, load<T>(y + i) - amount * load<T>(x + i));
}

constexpr Index padded(Index length) { return (length + 7) / 8 * 8; }

struct Svd {
  Array2<const double> a;  // n by k, with n >= k
  Columns<double> tall, square;  // the singular vectors: n by k (or by 0, to skip), and k by k
  double* sigma;
  bool done = false;

  Index n, k, np, kp;
  // Reflectors; the columns of R' with those of the accumulated rotations below; the tall vectors.
  double *reflectors, *jacobi, *vectors;
  double tau[most_columns], squares[most_columns];
  int order[most_columns];

  double* reflector(Index j) const { return reflectors + order[j] * np; }
  double* column(Index j) const { return jacobi + j * 2 * kp; }

  template <class T>
  DLR_INLINE void run() {
    n = a.shape(0), k = a.shape(1), np = padded(n), kp = padded(k);
    static thread_local std::vector<double> memory;
    memory.resize(2 * k * np + 2 * k * kp + 8);
    reflectors = memory.data() + (-reinterpret_cast<std::uintptr_t>(memory.data()) % 64) / 8;
    vectors = reflectors + k * np, jacobi = vectors + k * np;
    std::fill_n(jacobi, 2 * k * kp, 0.0);
    std::iota(order, order + k, 0);
    for (Index j = 0; j < k; ++j) {
      const double* from = a.data() + j * a.stride(1);
      double* to = reflector(j);
      const Index stride = a.stride(0);
      std::fill(to + n, to + np, 0.0);
      if (stride == 1) std::copy_n(from, n, to);
      else for (Index i = 0; i < n; ++i) to[i] = from[i * stride];
    }
    done = factor<T>() && rotate<T>();
    if (done) collect<T>();
  }

  // Row j of R moves into `jacobi` as it is finished, so that what stays can be swept whole.
  template <class T>
  DLR_INLINE bool factor() {
    for (Index j = 0; j < k; ++j) {
      const Index skip = j / 8 * 8, length = np - skip;
      for (Index c = j; c < k; ++c) squares[c] = dot<T>(reflector(c) + skip, reflector(c) + skip, length);
      const Index best = std::max_element(squares + j, squares + k) - squares;
      std::swap(order[j], order[best]);
      const double norm = std::sqrt(squares[best]);
      if (!(norm > tiny && norm < huge)) return false;
      double* v = reflector(j);
      const double beta = v[j] > 0 ? -norm : norm;
      v[j] -= beta;
      tau[j] = -1 / (beta * v[j]);
      column(j)[order[j]] = beta;
      column(j)[kp + j] = 1;
      for (Index c = j + 1; c < k; ++c) {
        double* other = reflector(c);
        subtract<T>(tau[j] * dot<T>(v + skip, other + skip, length), v + skip, other + skip, length);
      }
      for (Index c = j + 1; c < k; ++c) column(j)[order[c]] = std::exchange(reflector(c)[j], 0.0);
    }
    return true;
  }

  // Each round takes disjoint pairs, so that their square roots and divisions overlap.
  template <class T>
  DLR_INLINE bool rotate() {
    const double tolerance = 2.3e-16 * 2.3e-16 * k;
    int first[most_columns], second[most_columns];
    double inner[most_columns], gap[most_columns], tangent[most_columns], cosine[most_columns];
    for (int sweep = 0; sweep < most_sweeps; ++sweep) {
      for (Index j = 0; j < k; ++j) squares[j] = dot<T>(column(j), column(j), kp);
      bool settled = true;
      for (int round = 1; round < 2 * k - 2; ++round) {
        int count = 0;
        for (int p = std::max<int>(0, round - k + 1); 2 * p < round; ++p) {
          const int q = round - p;
          first[count] = p, second[count] = q;
          inner[count] = dot<T>(column(p), column(q), kp);
          gap[count] = (squares[q] - squares[p]) / 2;
          count += inner[count] / squares[p] * inner[count] > tolerance * squares[q];
        }
        settled = settled && !count;
#pragma omp simd
        for (int i = 0; i < count; ++i) {
          const double ratio = gap[i] / inner[i];
          tangent[i] = std::copysign(1.0, ratio) / (std::fabs(ratio) + std::sqrt(1 + ratio * ratio));
          cosine[i] = 1 / std::sqrt(1 + tangent[i] * tangent[i]);
        }
        for (int i = 0; i < count; ++i) {
          double *x = column(first[i]), *y = column(second[i]);
          const double c = cosine[i], s = c * tangent[i];
          for (Index r = 0; r < (tall.columns ? 2 * kp : kp); r += width<T>) {
            const T old_x = load<T>(x + r), old_y = load<T>(y + r);
            store(x + r, c * old_x - s * old_y);
            store(y + r, s * old_x + c * old_y);
          }
          squares[first[i]] = std::fabs(squares[first[i]] - tangent[i] * inner[i]);
          squares[second[i]] = std::fabs(squares[second[i]] + tangent[i] * inner[i]);
        }
      }
      if (settled) return std::all_of(squares, squares + k, [](double s) { return s > tiny * tiny; });
    }
    return false;
  }

  template <class T>
  DLR_INLINE void collect() {
    int by_size[most_columns];
    std::iota(by_size, by_size + k, 0);
    std::sort(by_size, by_size + k, [&](int p, int q) { return squares[p] > squares[q]; });
    for (Index j = 0; j < k; ++j) {
      const double* found = column(by_size[j]);
      sigma[j] = std::sqrt(squares[by_size[j]]);
      const double inverse = 1 / sigma[j];
      for (Index i = 0; i < k; ++i) square[j][i] = found[i] * inverse;
      if (tall.columns) std::fill_n(std::copy_n(found + kp, k, vectors + j * np), np - k, 0.0);
    }
    if (!tall.columns) return;
    for (Index h = k - 1; h >= 0; --h) {
      const double* v = reflector(h);
      for (double* x = vectors; x < vectors + k * np; x += np) subtract<T>(tau[h] * dot<T>(v, x, np), v, x, np);
    }
    for (Index j = 0; j < k; ++j) std::copy_n(vectors + j * np, n, tall[j]);
  }
};

}  // namespace

void bind_small_svd(nb::module_& module) {
  module.def(
      "small_svd",
      [](Array2<const double> a, Array2<double> tall, nb::ndarray<double, nb::ndim<1>, nb::c_contig> sigma,
         Array2<double> square) {
        const std::size_t n = a.shape(0), k = a.shape(1);
        require(n >= k && tall.shape(0) == n && (tall.shape(1) == k || !tall.shape(1)) && sigma.size() == k &&
                    square.shape(0) == k && square.shape(1) == k,
                "the shapes do not fit");
        if (k > most_columns) return false;
        Svd work{a, Columns(tall), Columns(square), sigma.data()};
        dispatch(8, work);
        return work.done;
      },
      nb::arg("a"), nb::arg("tall").noconvert(), nb::arg("sigma").noconvert(),
      nb::arg("square").noconvert());
}
