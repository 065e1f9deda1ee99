// Runs an element kernel compiled by FFCx over some cells or facets, for many particles.
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <algorithm>
#include <cstdint>
#include <tuple>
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

// A function that the form holds: its column in the coefficients, its rows in each entity, its
// values, and whether it is in the space of the test function.
using Field = std::tuple<std::ptrdiff_t, Rows<const std::int32_t>, Rows<const double>, bool>;

// The matrix T that takes an entity's basis from the reference cell's orientation to the mesh's.
class Turn {
 public:
  // `which` names a square matrix in `table` for each of the entity's cells.
  void set(const Rows<const double>& table, const std::int32_t* which, std::size_t sides,
           std::size_t size) {
    entries_.clear();
    old_.resize(size);
    for (std::size_t side = 0, n = size / sides; side < sides; ++side)
      for (std::size_t k = 0; k < n * n; ++k)
        if (const double value = row(table, which[side])[k]; value != 0.0)
          entries_.emplace_back(side * n + k / n, side * n + k % n, value);
  }

  void apply(double* x, std::size_t stride, bool transposed) {
    for (std::size_t i = 0; i < old_.size(); ++i) old_[i] = x[i * stride], x[i * stride] = 0.0;
    for (const auto& [i, j, value] : entries_)
      x[(transposed ? j : i) * stride] += value * old_[transposed ? i : j];
  }

  // To an element vector, or to both sides of an element matrix.
  void apply(double* tensor, int arguments) {
    const std::size_t n = old_.size();
    if (arguments == 1) apply(tensor, 1, false);
    if (arguments != 2) return;
    for (std::size_t i = 0; i < n; ++i) apply(tensor + i * n, 1, false);
    for (std::size_t j = 0; j < n; ++j) apply(tensor + j, n, false);
  }

 private:
  std::vector<std::tuple<std::size_t, std::size_t, double>> entries_;
  std::vector<double> old_;
};

// Adds entry i of entity e's element tensor to out[targets[e, i]], with a column for each particle.
// `turns` has no rows if the elements need none.
void add_elements(std::uintptr_t address, Rows<const double> points,
                  Rows<const std::int32_t> corners, Rows<const double> coefficients,
                  Rows<const std::int32_t> facets, Rows<const std::uint8_t> permutations,
                  Rows<const double> turns, Rows<const std::int32_t> turn_of_cell, int arguments,
                  std::size_t size, const std::vector<Field>& fields, Rows<const double> constants,
                  Rows<const std::int32_t> targets, Rows<double> out) {
  const std::size_t entities = corners.shape(0), particles = out.shape(1);
  const std::size_t sides = turn_of_cell.shape(1);
  require(coefficients.shape(0) == entities && facets.shape(0) == entities &&
              permutations.shape(0) == entities && turn_of_cell.shape(0) == entities &&
              targets.shape(0) == entities,
          "every table needs a row for each entity");
  require(constants.shape(0) == particles, "constants need a row for each particle");
  std::size_t varying = 0;
  for (const auto& [offset, dofs, values, own] : fields) {
    require(dofs.shape(0) == entities && (!own || dofs.shape(1) == size) &&
                values.shape(1) == particles && all_below(dofs, values.shape(0)),
            "a field is too small");
    require(offset >= 0 && (!entities || offset + dofs.shape(1) <= coefficients.shape(1)),
            "a field must lie within the coefficients");
    varying += dofs.shape(1);
  }
  require(points.shape(1) == 3 && all_below(corners, points.shape(0)), "a corner is out of range");
  require(all_below(targets, out.shape(0)), "a row is out of range");
  require(targets.shape(1) == (arguments == 0 ? 1 : arguments == 1 ? size : size * size),
          "the targets must have the shape of the element tensor");
  const bool turned = turns.shape(0) > 0;
  require(!turned || (all_below(turn_of_cell, turns.shape(0)) &&
                      turns.shape(1) * sides * sides == size * size),
          "a cell's orientation is out of range");

  const auto kernel = reinterpret_cast<ElementKernel>(address);
  std::vector<double> tensor(targets.shape(1)), packed(coefficients.shape(1)),
      coordinates(3 * corners.shape(1));
  std::vector<std::pair<double*, const double*>> copies(varying);
  std::vector<double*> to(tensor.size());
  Turn turn;
  for (std::size_t e = 0; e < entities; ++e) {
    for (std::size_t i = 0; i < corners.shape(1); ++i)
      std::copy_n(row(points, row(corners, e)[i]), 3, &coordinates[3 * i]);
    std::copy_n(row(coefficients, e), packed.size(), packed.begin());
    auto copy = copies.begin();
    for (const auto& [offset, dofs, values, own] : fields)
      for (std::size_t i = 0; i < dofs.shape(1); ++i)
        *copy++ = {&packed[offset + i], row(values, row(dofs, e)[i])};
    for (std::size_t i = 0; i < to.size(); ++i) to[i] = row(out, row(targets, e)[i]);
    if (turned) turn.set(turns, row(turn_of_cell, e), sides, size);
    for (std::size_t p = 0; p < particles; ++p) {
      for (const auto& [place, from] : copies) *place = from[p];
      if (turned)
        for (const auto& [offset, dofs, values, own] : fields)
          if (own) turn.apply(&packed[offset], 1, true);
      kernel(tensor.data(), packed.data(), row(constants, p), coordinates.data(), row(facets, e),
             row(permutations, e), nullptr);
      if (turned) turn.apply(tensor.data(), arguments);
      for (std::size_t i = 0; i < to.size(); ++i) to[i][p] += tensor[i], tensor[i] = 0.0;
    }
  }
}

}  // namespace

void bind_elements(nb::module_& module) {
  module.def("add_elements", &add_elements, nb::arg("kernel"), nb::arg("points"),
             nb::arg("corners"), nb::arg("coefficients"), nb::arg("facets"),
             nb::arg("permutations"), nb::arg("turns"), nb::arg("turn_of_cell"),
             nb::arg("arguments"), nb::arg("size"), nb::arg("fields"), nb::arg("constants"),
             nb::arg("targets"), nb::arg("out").noconvert());
}
