// The scheme for one particle at a time, in stages that are vectorised over cells.
//
// It serves a few particles, column-major states, and the path on which PETSc matrices take the
// differences and the divergence.
#pragma once

#include "artery_physics.hpp"

namespace artery {

// Arrays over the local cells. A stage may overrun a stretch: the next stretch overwrites that.
struct Stages {
  std::vector<double> area, u, y, friction;
  std::vector<double> proximal_y, proximal_u, distal_y, distal_u;
  // The face before cell k of stretch s is at k + s, which leaves room for the last face.
  std::vector<double> flux_area, flux_u;
  std::vector<double> end_area, end_u, rates;

  void fit(const Network& net) {
    for (auto* array : {&area, &u, &y, &friction, &proximal_y, &proximal_u,
                        &distal_y, &distal_u, &flux_area, &flux_u})
      array->resize(net.cells + net.stretches.size() + PADDING, 1.0);
    end_area.resize(net.ends.size());
    end_u.resize(net.ends.size());
    rates.resize(net.nodes.size());
  }
};

enum class Output {
  residual,  // a row for each unknown
  points,    // y and then u, at the local cells
  fluxes,    // the two Flux at the faces, friction at the local cells, outlets' rates
};

struct ColumnCall {
  const Network& net;
  Stages& at;
  Ghosted state;
  Matrix<const double> theta;
  double inlet;
  Update update;
  Output output;
  Matrix<double> out;
  // For Output::fluxes: the differences of y behind and ahead of each local cell, then of u.
  const Matrix<const double>* differences = nullptr;

  template <class T>
  DLR_INLINE Point<T> point_at(int k) const {
    using lanes::load;
    return {load<T>(&at.y[k]), load<T>(&at.u[k]), load<T>(&at.area[k])};
  }

  template <class T>
  DLR_INLINE void read(Index particle) {
    const int after = net.owned_begin + net.owned;
    for (int variable = 0; variable < 2; ++variable) {
      double* to = (variable ? at.u : at.area).data();
      for (int k = 0; k < net.owned_begin; ++k) to[k] = state(net, variable, k, particle);
      for (int k = after; k < net.cells; ++k) to[k] = state(net, variable, k, particle);
      const double* from = &state.owned(variable * net.owned, particle);
      const Index stride = state.owned.row_stride;
      if (stride == 1) std::memcpy(to + net.owned_begin, from, net.owned * sizeof(double));
      else for (int k = 0; k < net.owned; ++k) to[net.owned_begin + k] = from[k * stride];
    }
    using lanes::load;
    for (int k = 0; k < net.cells; k += lanes::width<T>) {
      const Point<T> p =
          point(load<T>(&at.area[k]), T{}, load<T>(&net.root[k]), load<T>(&net.stiffness[k]));
      lanes::store(&at.y[k], p.y);
    }
  }

  template <class T>
  DLR_INLINE void sides(const Stretch& vessel, int k, double m, State<T> behind, State<T> ahead) {
    const Point<T> p = point_at<T>(k);
    const Wall<T> wall = wall_at<T>(net, k);
    const Sides<T> both =
        reconstruct(p, limit(p, behind, ahead, vessel), lanes::all<T>(m), wall, vessel, net.lead);
    lanes::store(&at.proximal_y[k], both.proximal.y);
    lanes::store(&at.proximal_u[k], both.proximal.u);
    lanes::store(&at.distal_y[k], both.distal.y);
    lanes::store(&at.distal_u[k], both.distal.u);
    lanes::store(&at.friction[k], both.friction);
  }

  template <class T>
  DLR_INLINE void sides_around(const Stretch& vessel, int k, int centre, double m) {
    const Point<T> middle = point_at<T>(centre);
    sides(vessel, k, m, difference(point_at<T>(centre - 1), middle),
          difference(middle, point_at<T>(centre + 1)));
  }

  template <class T>
  DLR_INLINE void sides_given(const Stretch& vessel, int k, double m, Index particle) {
    using lanes::load;
    const double* d = &(*differences)(k, particle);
    const int n = net.cells;
    sides<T>(vessel, k, m, {load<T>(d), load<T>(d + 2 * n)}, {load<T>(d + n), load<T>(d + 3 * n)});
  }

  template <class T>
  DLR_INLINE void reconstruct_all(Index particle) {
    constexpr int W = lanes::width<T>;
    for (const Stretch vessel : net.stretches) {
      const double m = value_of<double>(vessel.stiffness, theta, particle);
      if (differences) {
        int k = vessel.begin;
        for (; k < vessel.end && k + W <= net.cells; k += W) sides_given<T>(vessel, k, m, particle);
        for (; k < vessel.end; ++k) sides_given<double>(vessel, k, m, particle);
        continue;
      }
      for (int k = vessel.begin + 1; k < vessel.end - 1; k += W) sides_around<T>(vessel, k, k, m);
      for (const int k : {vessel.begin, vessel.end - 1})
        sides_around<double>(vessel, k, vessel.centre(k), m);
    }
  }

  DLR_INLINE void solve_nodes(Index particle) {
    for (int number = 0; number < int(net.nodes.size()); ++number) {
      const Node& node = net.nodes[number];
      State<double> faces[MOST_ENDS];
      Flux<double> fluxes[MOST_ENDS];
      for (int e = 0; e < node.ends; ++e) {
        const End& end = net.ends[node.first_end + e];
        faces[e] = end.sign > 0 ? State<double>{at.distal_y[end.cell], at.distal_u[end.cell]}
                                : State<double>{at.proximal_y[end.cell], at.proximal_u[end.cell]};
      }
      const double own = node.row < 0 ? 0.0 : state.owned(node.row, particle);
      at.rates[number] = solve_node(net, number, inlet, theta, particle, faces, own, fluxes);
      for (int e = 0; e < node.ends; ++e) {
        at.end_area[node.first_end + e] = fluxes[e].area;
        at.end_u[node.first_end + e] = fluxes[e].velocity;
      }
    }
  }

  template <class T>
  DLR_INLINE void fluxes_all(Index particle) {
    using lanes::load;
    for (int s = 0; s < int(net.stretches.size()); ++s) {
      const Stretch& vessel = net.stretches[s];
      const double m = value_of<double>(vessel.stiffness, theta, particle), root_m = std::sqrt(m);
      for (int k = vessel.begin + 1; k < vessel.end; k += lanes::width<T>) {
        const Flux<T> flux = lax_friedrichs<T, T>(
            {load<T>(&at.distal_y[k - 1]), load<T>(&at.distal_u[k - 1])},
            {load<T>(&at.proximal_y[k]), load<T>(&at.proximal_u[k])}, lanes::all<T>(m),
            lanes::all<T>(root_m), load<T>(&net.face_root[k]), load<T>(&net.face_softness[k]),
            load<T>(&net.face_speed[k]), load<T>(&net.face_gain[k]));
        lanes::store(&at.flux_area[k + s], flux.area);
        lanes::store(&at.flux_u[k + s], flux.velocity);
      }
      for (int side = 0; side < 2; ++side) {
        const int face = (side ? vessel.end : vessel.begin) + s, end = vessel.ends[side];
        at.flux_area[face] = end < 0 ? 0.0 : at.end_area[end];
        at.flux_u[face] = end < 0 ? 0.0 : at.end_u[end];
      }
    }
  }

  // Turns the cells' own arrays into the result.
  DLR_INLINE void diverge(Index particle) {
    const Update by = update;
    for (int s = 0; s < int(net.stretches.size()); ++s) {
      const Stretch vessel = net.stretches[s];
      const double half = 0.5 * vessel.inverse_size;
      const double *f = &at.flux_area[s], *g = &at.flux_u[s], *friction = at.friction.data();
      double *area = at.area.data(), *u = at.u.data();
#pragma omp simd
      for (int k = vessel.first; k < vessel.last; ++k) {
        area[k] = by.keep * area[k] + by.factor * (half * (f[k] - f[k + 1]));
        u[k] = by.keep * u[k] + by.factor * (half * (g[k] - g[k + 1]) + friction[k]);
      }
    }
    write(at.area.data() + net.owned_begin, net.owned, 0, particle);
    write(at.u.data() + net.owned_begin, net.owned, net.owned, particle);
    for (int number = 0; number < int(net.nodes.size()); ++number)
      if (const int row = net.nodes[number].row; row >= 0)
        out(row, particle) = by.keep * state.owned(row, particle) + by.factor * at.rates[number];
  }

  DLR_INLINE void write(const double* from, int count, Index row, Index particle) {
    double* to = &out(row, particle);
    if (out.row_stride == 1) std::memcpy(to, from, count * sizeof(double));
    else for (int k = 0; k < count; ++k) to[k * out.row_stride] = from[k];
  }

  DLR_INLINE void write_fluxes(Index particle) {
    const int faces = net.cells + net.stretches.size();
    write(at.flux_area.data(), faces, 0, particle);
    write(at.flux_u.data(), faces, faces, particle);
    write(at.friction.data(), net.cells, 2 * faces, particle);
    for (int number = 0; number < int(net.nodes.size()); ++number)
      if (const int row = net.nodes[number].row; row >= 0)
        out(2 * faces + net.cells + row - 2 * net.owned, particle) = at.rates[number];
  }

  // A bad area or velocity shows in the cell's face values.
  DLR_INLINE void check(Index particle) const {
    double probe = 0.0;
    const double* u = at.distal_u.data();
#pragma omp simd reduction(+ : probe)
    for (int k = 0; k < net.cells; ++k) probe += u[k];
    if (std::isfinite(probe)) return;
    for (int k = 0; k < net.cells; ++k)
      if (!std::isfinite(u[k]))
        throw Failure{net.stretches[net.stretch_of[k]].vessel, -1, particle};
  }

  template <class T>
  DLR_INLINE void run() {
    for (Index particle = 0; particle < out.columns; ++particle) {
      read<T>(particle);
      if (output == Output::points) {
        write(at.y.data(), net.cells, 0, particle);
        write(at.u.data(), net.cells, net.cells, particle);
        continue;
      }
      reconstruct_all<T>(particle);
      check(particle);
      solve_nodes(particle);
      fluxes_all<T>(particle);
      if (output == Output::fluxes) write_fluxes(particle);
      else diverge(particle);
    }
  }
};

}  // namespace artery
