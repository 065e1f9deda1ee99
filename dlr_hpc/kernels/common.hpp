// What all kernels share: array views, and the choice of vector instructions at run time.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>

#include <cstddef>
#include <stdexcept>

namespace nb = nanobind;

// A login node and a compute node often differ, so one build holds every variant.
// NEON is part of the AArch64 baseline and needs none.
#if defined(__x86_64__) && defined(__linux__) && !defined(__clang__) && __GNUC__ >= 12
#define DLR_DISPATCH 1
#define DLR_KERNEL __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#elif defined(__x86_64__) && defined(__linux__)
#define DLR_DISPATCH 1
#define DLR_KERNEL __attribute__((target_clones("avx512f", "avx2", "default")))
#else
#define DLR_KERNEL
#endif

// Helpers must be inlined into each variant to be compiled for its instructions.
#define DLR_INLINE inline __attribute__((always_inline))

template <class T>
using Array2 = nb::ndarray<T, nb::ndim<2>, nb::device::cpu>;

template <class T>
using List = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

inline void require(bool holds, const char* what) {
  if (!holds) throw std::invalid_argument(what);
}

// A matrix whose columns are contiguous, such as a block of a PETSc dense matrix.
template <class T>
struct Columns {
  T* data;
  std::ptrdiff_t rows, columns, stride;

  Columns(T* data, std::ptrdiff_t rows, std::ptrdiff_t columns, std::ptrdiff_t stride)
      : data(data), rows(rows), columns(columns), stride(stride) {}
  explicit Columns(const Array2<T>& a) : Columns(a.data(), a.shape(0), a.shape(1), a.stride(1)) {
    require(rows <= 1 || columns == 0 || a.stride(0) == 1, "columns must be contiguous");
  }
  T* operator[](std::ptrdiff_t column) const { return data + column * stride; }
};
