// Entrywise products of columns: the factors of a product of two low-rank matrices.
#include "common.hpp"

namespace {

DLR_INLINE void multiply(const double* a, const double* b, double factor, double* out,
                         std::ptrdiff_t rows) {
#pragma omp simd
  for (std::ptrdiff_t i = 0; i < rows; ++i) out[i] = factor * a[i] * b[i];
}

DLR_KERNEL void pair_products(Columns<const double> a, Columns<double> out, double off_diagonal) {
  std::ptrdiff_t next = 0;
  for (std::ptrdiff_t i = 0; i < a.columns; ++i)
    for (std::ptrdiff_t j = i; j < a.columns; ++j)
      multiply(a[i], a[j], i == j ? 1.0 : off_diagonal, out[next++], a.rows);
}

DLR_KERNEL void column_products(Columns<const double> a, Columns<const double> b,
                                Columns<double> out) {
  for (std::ptrdiff_t i = 0; i < a.columns; ++i)
    for (std::ptrdiff_t j = 0; j < b.columns; ++j)
      multiply(a[i], b[j], 1.0, out[i * b.columns + j], a.rows);
}

DLR_KERNEL void add_weighted(const double* a, const double* weights, double* out, std::size_t rows,
                             std::size_t columns) {
  for (std::size_t i = 0; i < rows; ++i, a += columns, out += columns) {
#pragma omp simd
    for (std::size_t j = 0; j < columns; ++j) out[j] += a[j] * weights[j];
  }
}

template <class T, int N>
using Packed = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;

}  // namespace

void bind_products(nb::module_& module) {
  module.def(
      "add_weighted",
      [](Packed<const double, 2> a, Packed<const double, 1> weights, Packed<double, 2> out) {
        require(out.shape(0) == a.shape(0) && out.shape(1) == a.shape(1) &&
                    weights.size() == a.shape(1),
                "there must be a weight for each column");
        add_weighted(a.data(), weights.data(), out.data(), a.shape(0), a.shape(1));
      },
      nb::arg("a"), nb::arg("weights"), nb::arg("out").noconvert());
  module.def(
      "pair_products",
      [](Array2<const double> a, Array2<double> out, double off_diagonal) {
        require(out.shape(0) == a.shape(0) && out.shape(1) == a.shape(1) * (a.shape(1) + 1) / 2,
                "out must have a column for each pair");
        pair_products(Columns(a), Columns(out), off_diagonal);
      },
      nb::arg("a"), nb::arg("out").noconvert(), nb::arg("off_diagonal"));
  module.def(
      "column_products",
      [](Array2<const double> a, Array2<const double> b, Array2<double> out) {
        require(b.shape(0) == a.shape(0) && out.shape(0) == a.shape(0) &&
                    out.shape(1) == a.shape(1) * b.shape(1),
                "out must have a column for each pair");
        column_products(Columns(a), Columns(b), Columns(out));
      },
      nb::arg("a"), nb::arg("b"), nb::arg("out").noconvert());
}
