// Runs an element kernel compiled by FFCx over some cells or facets, for many particles.
#include <nanobind/stl/pair.h>
#include <nanobind/stl/vector.h>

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

// A function that the form holds: its column in the coefficients, and its values.
using Field = std::pair<std::ptrdiff_t, Rows<const double>>;

// Adds entry i of entity e's element tensor to out[targets[e, i]], with a column for each particle.
void add_elements(std::uintptr_t address, Rows<const double> points,
                  Rows<const std::int32_t> corners, Rows<const double> coefficients,
                  Rows<const std::int32_t> facets, Rows<const std::uint8_t> permutations,
                  Rows<const std::int32_t> dofs, const std::vector<Field>& fields,
                  Rows<const double> constants, Rows<const std::int32_t> targets, Rows<double> out) {
  const std::size_t entities = dofs.shape(0), size = dofs.shape(1), particles = out.shape(1);
  require(corners.shape(0) == entities && coefficients.shape(0) == entities &&
              facets.shape(0) == entities && permutations.shape(0) == entities &&
              targets.shape(0) == entities,
          "every table needs a row for each entity");
  require(constants.shape(0) == particles, "constants need a row for each particle");
  for (const auto& [offset, values] : fields) {
    require(values.shape(1) == particles && all_below(dofs, values.shape(0)), "a field is too small");
    require(offset >= 0 && (!entities || offset + size <= coefficients.shape(1)),
            "a field must lie within the coefficients");
  }
  require(points.shape(1) == 3 && all_below(corners, points.shape(0)), "a corner is out of range");
  require(all_below(targets, out.shape(0)), "a row is out of range");

  const auto kernel = reinterpret_cast<ElementKernel>(address);
  std::vector<double> tensor(targets.shape(1)), packed(coefficients.shape(1)),
      coordinates(3 * corners.shape(1));
  std::vector<std::pair<double*, const double*>> copies(fields.size() * size);
  std::vector<double*> to(tensor.size());
  for (std::size_t e = 0; e < entities; ++e) {
    for (std::size_t i = 0; i < corners.shape(1); ++i)
      std::copy_n(row(points, row(corners, e)[i]), 3, &coordinates[3 * i]);
    std::copy_n(row(coefficients, e), packed.size(), packed.begin());
    auto copy = copies.begin();
    for (const auto& [offset, values] : fields)
      for (std::size_t i = 0; i < size; ++i) *copy++ = {&packed[offset + i], row(values, row(dofs, e)[i])};
    for (std::size_t i = 0; i < to.size(); ++i) to[i] = row(out, row(targets, e)[i]);
    for (std::size_t p = 0; p < particles; ++p) {
      for (const auto& [place, from] : copies) *place = from[p];
      kernel(tensor.data(), packed.data(), row(constants, p), coordinates.data(), row(facets, e),
             row(permutations, e), nullptr);
      for (std::size_t i = 0; i < to.size(); ++i) to[i][p] += tensor[i], tensor[i] = 0.0;
    }
  }
}

}  // namespace

void bind_elements(nb::module_& module) {
  module.def("add_elements", &add_elements, nb::arg("kernel"), nb::arg("points"),
             nb::arg("corners"), nb::arg("coefficients"), nb::arg("facets"),
             nb::arg("permutations"), nb::arg("dofs"), nb::arg("fields"), nb::arg("constants"),
             nb::arg("targets"), nb::arg("out").noconvert());
}
