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
  T y, u, area;
};

// The changes from a cell's centre to its distal face, and the friction there.
template <class T>
struct Slopes {
  T y, u, friction;
};

template <class T>
struct Sides {
  State<T> proximal, distal;
  T friction;
};

// Twice the fluxes of area and velocity. Multiplications limit the speed, and this saves two.
template <class T>
struct Flux {
  T area, velocity;
};

// G is T if the lanes are cells, and double if they are particles.
template <class T, class G>
DLR_INLINE Point<T> point(T area, T u, G root, G stiffness) {
  return {stiffness * (lanes::root(area) - root), u, area};
}

template <class T>
DLR_INLINE State<T> difference(const Point<T>& from, const Point<T>& to) {
  return {to.y - from.y, to.u - from.u};
}

// Van Albada's slope (a + b)(ab + ε) / (a² + b² + 2ε), from the differences behind and ahead.
// Limiting pressure instead of area keeps a tapered vessel at rest.
template <class T>
DLR_INLINE Slopes<T> limit(const Point<T>& p, State<T> behind, State<T> ahead,
                           const Stretch& vessel) {
  const T product_y = behind.y * ahead.y + vessel.smooth_pressure, bend_y = ahead.y - behind.y;
  const T product_u = behind.u * ahead.u + vessel.smooth_velocity, bend_u = ahead.u - behind.u;
  const T below_y = bend_y * bend_y + (product_y + product_y);
  const T below_u = bend_u * bend_u + (product_u + product_u);
  const T shared = 0.5 / (below_u * p.area);  // one division for the slope of u and the friction
  return {(behind.y + ahead.y) * product_y / (below_y + below_y),
          (behind.u + ahead.u) * product_u * p.area * shared,
          (-2 * vessel.friction * p.u * below_u) * shared};
}

// What the predictor needs of a cell's wall; see Network.
template <class G>
struct Wall {
  G rest, widening, softening;
};

template <class G>
DLR_INLINE Wall<G> wall_at(const Network& net, int cell) {
  using lanes::load;
  return {load<G>(&net.rest[cell]), load<G>(&net.widening[cell]), load<G>(&net.softening[cell])};
}

// MUSCL: a cell's values at its two faces, `lead` ahead in time (Hancock's predictor).
template <bool TAPER = true, class T, class G>
DLR_INLINE Sides<T> reconstruct(const Point<T>& p, const Slopes<T>& d, T m, Wall<G> wall,
                                const Stretch& vessel, double lead) {
  const double ratio = lead * vessel.inverse_size;
  // b times the change of s.
  const T swelling = TAPER ? d.y + (wall.widening + wall.softening * p.y) : d.y;
  const T y = p.y - ratio * ((wall.rest + p.y) * d.u + (p.u + p.u) * swelling);
  const T u = p.u + lead * d.friction - (2 * ratio) * (p.u * d.u + m * d.y);
  return {{y - d.y, u - d.u}, {y + d.y, u + d.u}, d.friction};
}

// Local Lax-Friedrichs. The speed bounds c by its tangent at rest, which needs no square root.
template <class T, class G>
DLR_INLINE Flux<T> lax_friedrichs(State<T> left, State<T> right, T m, T root_m, G root, G softness,
                                  G speed, G gain) {
  const T s_left = root + softness * left.y, s_right = root + softness * right.y;
  const T y = left.y + right.y;
  const T fastest = root_m * (speed + gain * y) + 0.5 * lanes::magnitude(left.u + right.u);
  const T kinetic = left.u * left.u + right.u * right.u;
  return {s_left * s_left * (left.u + fastest) + s_right * s_right * (right.u - fastest),
          0.5 * kinetic + m * y - fastest * (right.u - left.u)};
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
      // An implicit step of second order that holds for any compliance down to none: the stored
      // pressure relaxes by 1 / (1 + z + z²/2), where z is the step over the time constant.
      const T distal = value_of<T>(node.distal, theta, particle);
      const T constant = distal * value_of<T>(node.compliance, theta, particle);
      const double half = 0.5 * net.step;
      const T slowness = (constant + half) / (constant * (constant + net.step) + half * net.step);
      const T stored = node.unit * state, drop = stored + (ends->external - node.venous);
      const T share = 1.0 - constant * slowness;  // how far it has relaxed, on average
      const T resistance = value_of<T>(node.proximal, theta, particle) + share * distal;
      change = solve_end(*at, 1.0, resistance, stored - share * drop);
      rate = (distal * at->area() * at->inflow() - drop) * slowness / node.unit;
      break;
    }
  }

  T doubt = lanes::all<T>(0.0);
  for (e = 0; e < node.ends; ++e) {
    const T v = at[e].inflow();
    fluxes[e] = {2 * ends[e].sign * at[e].area() * v, v * v + 2.0 * at[e].pressure()};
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
