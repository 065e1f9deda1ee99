// A view of a NumPy array of doubles with any strides. It comes through the buffer protocol, which
// costs a fraction of nanobind's own conversion: a small step makes dozens of calls.
#pragma once

#include <sys/mman.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <memory>
#include <type_traits>

#include "common.hpp"

using Index = std::ptrdiff_t;

// A vector is one column.
template <class T>
struct View {
  T* data;
  Index rows, columns, down, across;

  T& operator()(Index row, Index column = 0) const { return data[row * down + column * across]; }
  View transposed() const { return {data, columns, rows, across, down}; }
  View from_row(Index first, Index count) const { return {data + first * down, count, columns, down, across}; }
  operator View<const T>() const { return {data, rows, columns, down, across}; }
  bool by_rows() const { return across == 1 || columns <= 1 || !rows; }
  bool by_columns() const { return down == 1 || rows <= 1 || !columns; }
  Columns<T> by_column() const {
    require(by_columns(), "columns must be contiguous");
    return {data, rows, columns, across};
  }
};

using Input = View<const double>;
using Output = View<double>;

constexpr Index padded(Index length) { return (length + 7) / 8 * 8; }

// Memory that starts on a cache line, and only grows. Its contents are not kept.
class Scratch {
 public:
  double* operator()(Index size) {
    if (size > size_ || !memory_) grow(size);
    return memory_.get() + (-reinterpret_cast<std::uintptr_t>(memory_.get()) % 64) / 8;
  }

 private:
  void grow(Index size) {
    memory_.reset();
    memory_.reset(new double[(size_ = size) + 8]);
#if defined(MADV_HUGEPAGE)
    // As NumPy does. Small pages take longer to map than to fill.
    const auto start = (reinterpret_cast<std::uintptr_t>(memory_.get()) / 4096 + 1) * 4096;
    if (size >= 1 << 19) madvise(reinterpret_cast<void*>(start), 8 * size - 4096, MADV_HUGEPAGE);
#endif
  }

  std::unique_ptr<double[]> memory_;
  Index size_ = 0;
};

// Between any two memory orders, in tiles that stay in the cache.
void copy(Input from, Output to);

namespace nanobind::detail {

template <class T>
struct type_caster<View<T>> {
  NB_TYPE_CASTER(View<T>, const_name("numpy.ndarray"))

  // The caller's reference keeps the memory alive, so the buffer can be released at once.
  bool from_python(handle source, uint8_t, cleanup_list*) noexcept {
    Py_buffer b;
    if (PyObject_GetBuffer(source.ptr(), &b, std::is_const_v<T> ? PyBUF_RECORDS_RO : PyBUF_RECORDS)) {
      PyErr_Clear();
      return false;
    }
    const bool fits = (b.ndim == 1 || b.ndim == 2) && !std::strcmp(b.format, "d"), flat = b.ndim == 1;
    if (fits)
      value = {static_cast<T*>(b.buf), b.shape[0], flat ? 1 : b.shape[1], b.strides[0] / 8,
               flat ? 0 : b.strides[1] / 8};
    PyBuffer_Release(&b);
    return fits;
  }
};

}  // namespace nanobind::detail
