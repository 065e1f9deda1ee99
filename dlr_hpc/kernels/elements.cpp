// Runs an element kernel compiled by FFCx over some cells or facets, for many particles.
#include <algorithm>
#include <cstdint>
#include <vector>

#include "common.hpp"

namespace {

// The UFCx signature. Older kernels lack the last argument, and so ignore it.
using ElementKernel = void (*)(double* tensor, const double* coefficients, const double* constants,
                               const double* coordinates, const int* local_facets,
                               const std::uint8_t* permutations, void* custom);

template <class T>
using Rows = nb::ndarray<T, nb::ndim<2>, nb::c_contig, nb::device::cpu>;

template <class T>
T* row(const Rows<T>& a, std::size_t i) {
  return a.data() + i * a.shape(1);
}

bool all_below(const Rows<const std::int32_t>& index, std::size_t limit) {
  return std::all_of(index.data(), index.data() + index.size(),
                     [=](std::int32_t i) { return i >= 0 && std::size_t(i) < limit; });
}

void add_elements(std::uintptr_t address, Rows<const double> points,
                  Rows<const std::int32_t> corners, Rows<const double> coefficients,
                  Rows<const std::int32_t> facets, Rows<const std::uint8_t> permutations,
                  Rows<const std::int32_t> dofs, std::ptrdiff_t state_offset, bool diagonal,
                  Rows<const double> constants, Rows<const double> state, Rows<double> out) {
  const std::size_t entities = dofs.shape(0), size = dofs.shape(1), particles = out.shape(1);
  const bool reads_state = state_offset >= 0;
  require(corners.shape(0) == entities && coefficients.shape(0) == entities &&
              facets.shape(0) == entities && permutations.shape(0) == entities,
          "every table needs a row for each entity");
  require(constants.shape(0) == particles, "constants need a row for each particle");
  require(!reads_state || (state.shape(0) == out.shape(0) && state.shape(1) == particles),
          "state and out must have one shape");
  require(!reads_state || !entities || state_offset + size <= coefficients.shape(1),
          "the state must lie within the coefficients");
  require(points.shape(1) == 3 && all_below(corners, points.shape(0)), "a corner is out of range");
  require(all_below(dofs, out.shape(0)), "a row is out of range");

  const auto kernel = reinterpret_cast<ElementKernel>(address);
  const std::size_t stride = diagonal ? size + 1 : 1;
  std::vector<double> tensor(diagonal ? size * size : size), packed(coefficients.shape(1)),
      coordinates(3 * corners.shape(1));
  std::vector<const double*> from(size);
  std::vector<double*> to(size);
  for (std::size_t e = 0; e < entities; ++e) {
    for (std::size_t i = 0; i < corners.shape(1); ++i)
      std::copy_n(row(points, row(corners, e)[i]), 3, &coordinates[3 * i]);
    std::copy_n(row(coefficients, e), packed.size(), packed.begin());
    for (std::size_t i = 0; i < size; ++i) {
      from[i] = reads_state ? row(state, row(dofs, e)[i]) : nullptr;
      to[i] = row(out, row(dofs, e)[i]);
    }
    for (std::size_t p = 0; p < particles; ++p) {
      if (reads_state)
        for (std::size_t i = 0; i < size; ++i) packed[state_offset + i] = from[i][p];
      if (diagonal) std::fill(tensor.begin(), tensor.end(), 0.0);
      kernel(tensor.data(), packed.data(), row(constants, p), coordinates.data(), row(facets, e),
             row(permutations, e), nullptr);
      for (std::size_t i = 0; i < size; ++i) {
        to[i][p] += tensor[i * stride];
        tensor[i * stride] = 0.0;
      }
    }
  }
}

}  // namespace

void bind_elements(nb::module_& module) {
  module.def("add_elements", &add_elements, nb::arg("kernel"), nb::arg("points"),
             nb::arg("corners"), nb::arg("coefficients"), nb::arg("facets"),
             nb::arg("permutations"), nb::arg("dofs"), nb::arg("state_offset"), nb::arg("diagonal"),
             nb::arg("constants"), nb::arg("state"), nb::arg("out").noconvert());
}
