// One process's part of an arterial network, and the arguments of a call.
//
// Pressures are divided by the density throughout. With s = √A, the pressure above the external
// one is m y, where y = b (s − s₀), b is the network's β/ρ, and m is a particle's factor on it.
#pragma once

#include <array>
#include <vector>

#include "lanes.hpp"

namespace artery {

using Index = std::ptrdiff_t;

constexpr int MOST_ENDS = 8;  // at one junction
constexpr int PADDING = 16;   // after arrays over cells, so that a vector may overrun them

// A number that is `value`, or `value` times a column of θ.
struct Coefficient {
  double value;
  int column;
};

// Consecutive local cells [begin, end) of one vessel, of which [first, last) are owned.
struct Stretch {
  int vessel, begin, end, first, last;
  double size, inverse_size, friction, smooth_pressure, smooth_velocity;
  Coefficient stiffness;
  int ends[2] = {-1, -1};  // at `begin` and at `end`, if those nodes are solved here

  // The middle of the three cells that give a cell its slope: one-sided at a vessel's end.
  int centre(int cell) const { return cell + (cell == begin) - (cell == end - 1); }
};

// Where a vessel meets a node. `sign` is +1 if the vessel's axis points into the node.
struct End {
  int node, stretch, cell;
  double sign, root, stiffness, external;
};

enum class Kind {
  area_inlet, flow_inlet, total_junction, static_junction, reflection, drift, windkessel
};

struct Node {
  Kind kind;
  int first_end, ends;
  int row;  // of an outlet's own state, or -1
  Coefficient reflection, proximal, distal, compliance;
  double venous, unit;  // the pressure beyond a Windkessel, and the pressure of a state of 1
};

struct Network {
  // Local cells are in the network's order, and [owned_begin, owned_begin + owned) are owned.
  int cells, owned_begin, owned, rows;
  std::vector<double> root, stiffness;
  // b s₀, which is 2c₀²; and a taper's b Δs₀ and −Δb/b over half of the cell.
  std::vector<double> rest, widening, softening;
  // At each cell's proximal face: s₀, 1/b, the wave speed at rest c₀, and 1/(8c₀).
  std::vector<double> face_root, face_softness, face_speed, face_gain;
  std::vector<int> stretch_of;
  std::vector<Stretch> stretches;
  std::vector<End> ends;
  std::vector<Node> nodes;
  int parameters = 0;
  double step = 0.0;  // of the implicit Windkessels
  double lead = 0.0;  // how far the predictor moves face values ahead: half a step, or 0

  bool owns(int cell) const { return cell >= owned_begin && cell < owned_begin + owned; }
  int row(int variable, int cell) const { return variable * owned + cell - owned_begin; }
  int ghost_row(int variable, int cell) const {
    return variable * (cells - owned) + (cell < owned_begin ? cell : cell - owned);
  }
};

template <class T>
struct Matrix {
  T* data;
  Index rows, columns, row_stride, column_stride;

  explicit Matrix(const Array2<T>& a)
      : data(a.data()), rows(a.shape(0)), columns(a.shape(1)), row_stride(a.stride(0)),
        column_stride(a.stride(1)) {}
  T& operator()(Index row, Index column) const {
    return data[row * row_stride + column * column_stride];
  }
};

// A matrix with a row for each unknown: the owned rows, and copies of other processes' rows.
struct Ghosted {
  Matrix<const double> owned, ghosts;

  const double& operator()(const Network& net, int variable, int cell, Index column) const {
    return net.owns(cell) ? owned(net.row(variable, cell), column)
                          : ghosts(net.ghost_row(variable, cell), column);
  }
};

// The coefficient for the particles from `particle` on.
template <class T>
DLR_INLINE T value_of(Coefficient c, const Matrix<const double>& theta, Index particle) {
  if (c.column < 0) return lanes::all<T>(c.value);
  double each[lanes::width<T>];
  for (int i = 0; i < lanes::width<T>; ++i) each[i] = theta(particle + i, c.column);
  return c.value * lanes::load<T>(each);
}

// Thrown when a particle cannot go on: at a node if `node` is set, else in the vessel's cells.
struct Failure {
  int vessel, node;
  Index particle;
};

// The result is keep · x + factor · r: the residual, or a step.
struct Update {
  double keep, factor;
};

}  // namespace artery
