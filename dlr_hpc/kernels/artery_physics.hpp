// The finite-volume scheme at one cell, one face and one node. T is a double or a vector of them.
#pragma once

#include "artery_network.hpp"

namespace artery {

template <class T>
struct State {
  T y, u;
};

template <class T>
struct Point {
  T y, u, area, speed_squared;  // c² without the particle's factor m
};

template <class T>
struct Sides {
  State<T> proximal, distal;
  T friction;
};

template <class T>
struct Flux {
  T area, velocity;
};

// G is T if the lanes are cells, and double if they are particles.
template <class T, class G>
DLR_INLINE Point<T> point(T area, T u, G root, G stiffness) {
  const T s = lanes::root(area);
  return {stiffness * (s - root), u, area, (0.5 * stiffness) * s};
}

// MUSCL: a cell's values at its two faces, from the differences behind and ahead of it.
// Reconstructing pressure instead of area keeps a tapered vessel at rest.
template <class T>
DLR_INLINE Sides<T> reconstruct(const Point<T>& p, State<T> behind, State<T> ahead, T m,
                                const Stretch& vessel, double lead) {
  // Van Albada's slope is (a + b)(ab + ε) / (a² + b² + 2ε). One division serves three quotients.
  const T below_y = behind.y * behind.y + (ahead.y * ahead.y + 2 * vessel.smooth_pressure);
  const T below_u = behind.u * behind.u + (ahead.u * ahead.u + 2 * vessel.smooth_velocity);
  const T above_y = (behind.y + ahead.y) * (behind.y * ahead.y + vessel.smooth_pressure);
  const T above_u = (behind.u + ahead.u) * (behind.u * ahead.u + vessel.smooth_velocity);
  const T both = below_y * below_u;
  const T inverse = 1.0 / (both * p.area);
  const T dy = (above_y * below_u * p.area) * inverse;
  const T du = (above_u * below_y * p.area) * inverse;
  const T friction = (-vessel.friction * p.u * both) * inverse;
  // Hancock's predictor.
  const double ratio = lead * vessel.inverse_size;
  const T y = p.y - ratio * (p.speed_squared * du + p.u * dy);
  const T u = p.u + lead * friction - ratio * (p.u * du + m * dy);
  return {{y - 0.5 * dy, u - 0.5 * du}, {y + 0.5 * dy, u + 0.5 * du}, friction};
}

template <class T>
DLR_INLINE State<T> difference(const Point<T>& from, const Point<T>& to) {
  return {to.y - from.y, to.u - from.u};
}

// Local Lax-Friedrichs. The speed bounds c by its tangent at rest, which needs no square root.
template <class T, class G>
DLR_INLINE Flux<T> lax_friedrichs(State<T> left, State<T> right, T m, T root_m, G root, G softness,
                                  G speed, G gain) {
  const T s_left = root + softness * left.y, s_right = root + softness * right.y;
  const T a_left = s_left * s_left, a_right = s_right * s_right;
  const T y = left.y + right.y;
  const T fastest = root_m * (speed + gain * y) + 0.5 * lanes::magnitude(left.u + right.u);
  const T kinetic = left.u * left.u + right.u * right.u;
  return {0.5 * (a_left * (left.u + fastest) + a_right * (right.u - fastest)),
          0.5 * (0.5 * kinetic + m * y - fastest * (right.u - left.u))};
}

// A vessel's end as a function of its wave speed c, along the characteristic that arrives there.
template <class T>
struct Characteristic {
  T c, invariant, rest_squared, softness;  // the invariant is inflow + 4c; s = softness · c²

  DLR_INLINE T inflow() const { return invariant - 4.0 * c; }  // the velocity into the node
  DLR_INLINE T area() const { return (softness * c * c) * (softness * c * c); }
  DLR_INLINE T admittance() const { return softness * softness * c * c * c; }  // A / c
  DLR_INLINE T pressure() const { return 2.0 * (c * c - rest_squared); }
};

template <class T>
DLR_INLINE Characteristic<T> arriving(const End& end, State<T> face, T m) {
  const T rest_squared = (0.5 * end.stiffness * end.root) * m;
  const T c = lanes::root(rest_squared + 0.5 * m * face.y);
  return {c, end.sign * face.u + 4.0 * c, rest_squared, 2.0 / (end.stiffness * m)};
}

// Newton converges quadratically, so a last change of 1e-8 m/s leaves only rounding.
constexpr double SETTLED_SQUARED = 1e-16;
constexpr int MOST_ITERATIONS = 30;

// Equal pressure, static or total, and no loss of mass. Returns the last change, squared.
template <class T>
DLR_INLINE T solve_junction(Characteristic<T>* at, const End* ends, int count, double kinetic) {
  T change{};
  for (int iteration = 0; iteration < MOST_ITERATIONS; ++iteration) {
    T head[MOST_ENDS], give[MOST_ENDS], weights{}, weighted{};
    for (int e = 0; e < count; ++e) {
      const T v = at[e].inflow();
      head[e] = (ends[e].external - ends[0].external) + at[e].pressure() + (0.5 * kinetic) * v * v;
      give[e] = 0.25 / (at[e].c - kinetic * v);  // dc / d head
      const T weight = 4.0 * at[e].admittance() * (at[e].c - v) * give[e];
      weights += weight;
      weighted += weight * head[e] + at[e].area() * v;
    }
    const T common = weighted / weights;
    change = T{};
    for (int e = 0; e < count; ++e) {
      const T move = (common - head[e]) * give[e];
      at[e].c += move;
      change += move * move;
    }
    if (!(lanes::sum(change) > SETTLED_SQUARED)) break;
  }
  return change;
}

// Solves weight · pressure − resistance · flow = target. Returns the last change, squared.
template <class T>
DLR_INLINE T solve_end(Characteristic<T>& at, double weight, T resistance, T target) {
  T move{};
  for (int iteration = 0; iteration < MOST_ITERATIONS; ++iteration) {
    const T v = at.inflow();
    move = (target - weight * at.pressure() + resistance * at.area() * v) /
           (4.0 * (weight * at.c + resistance * at.admittance() * (at.c - v)));
    at.c += move;
    if (!(lanes::sum(move * move) > SETTLED_SQUARED)) break;
  }
  return move * move;
}

// Solves a node for the particles from `particle` on, given its ends' face values and its own
// `state`. Writes the ends' fluxes, and returns the state's rate of change.
template <class T>
DLR_INLINE T solve_node(const Network& net, int number, double inlet,
                        const Matrix<const double>& theta, Index particle, const State<T>* faces,
                        T state, Flux<T>* fluxes) {
  const Node& node = net.nodes[number];
  const End* ends = &net.ends[node.first_end];
  const Stretch& vessel = net.stretches[ends->stretch];
  Characteristic<T> at[MOST_ENDS];
  int e = 0;
  do {
    const T m = value_of<T>(net.stretches[ends[e].stretch].stiffness, theta, particle);
    at[e] = arriving(ends[e], faces[e], m);
  } while (++e < node.ends);

  T change{}, rate{};
  switch (node.kind) {
    case Kind::area_inlet:
      at->c = lanes::root(std::sqrt(inlet) / at->softness);
      break;
    case Kind::flow_inlet:
      change = solve_end(*at, 0.0, lanes::all<T>(1.0), lanes::all<T>(inlet));
      break;
    case Kind::total_junction:
    case Kind::static_junction:
      change = solve_junction(at, ends, node.ends, node.kind == Kind::total_junction ? 1.0 : 0.0);
      break;
    case Kind::reflection:
    case Kind::drift: {
      // The invariant u − 4c that enters the vessel. `state` is how far it has drifted from rest.
      const T rest = 4.0 * lanes::root(at->rest_squared);
      const T reflection = value_of<T>(node.reflection, theta, particle);
      at->c = 0.125 * (at->invariant + rest + reflection * (at->invariant - rest) - state);
      rate = -vessel.friction * at->inflow() / at->area();
      break;
    }
    case Kind::windkessel: {
      // Backward Euler, which holds for any compliance down to none.
      const T distal = value_of<T>(node.distal, theta, particle);
      const T slowness = 1.0 / (distal * value_of<T>(node.compliance, theta, particle) + net.step);
      const T stored = node.unit * state, drop = stored + (ends->external - node.venous);
      const T share = net.step * slowness;
      const T resistance = value_of<T>(node.proximal, theta, particle) + share * distal;
      change = solve_end(*at, 1.0, resistance, stored - share * drop);
      rate = (distal * at->area() * at->inflow() - drop) * slowness / node.unit;
      break;
    }
  }

  T doubt = lanes::all<T>(0.0);
  for (e = 0; e < node.ends; ++e) {
    const T v = at[e].inflow();
    fluxes[e] = {ends[e].sign * at[e].area() * v, 0.5 * v * v + at[e].pressure()};
    const T margin = at[e].c - lanes::magnitude(v);
    doubt += lanes::magnitude(margin) - margin;  // zero if the flow is subsonic
  }
  if (lanes::sum(doubt + change) <= SETTLED_SQUARED) return rate;

  for (int i = 0; i < lanes::width<T>; ++i) {
    for (e = 0; e < node.ends; ++e)
      if (!std::isfinite(lanes::lane(at[e].invariant, i)))
        throw Failure{net.stretches[ends[e].stretch].vessel, -1, particle + i};
  }
  for (int i = 0; i < lanes::width<T>; ++i)
    if (!(lanes::lane(doubt + change, i) <= SETTLED_SQUARED))
      throw Failure{vessel.vessel, number, particle + i};
  return rate;
}

}  // namespace artery
