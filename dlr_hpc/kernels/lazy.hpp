// Tall matrices that are never stored. Their rows are made a block at a time, in the cache.
#pragma once

#include "matrix.hpp"

struct LazyMatrix {
  // Entries past a row's end, and past the block's, that `fill` may overwrite.
  static constexpr Index slack = 8;
  static constexpr Index block = 32;

  // It has the rows from `begin` to `end`.
  Index begin = 0, end = 0, columns = 0;

  virtual ~LazyMatrix() = default;
  // Write out.rows rows, at most a block, from the row `first`. Each row of `out` is contiguous.
  virtual void fill(Index first, Output out) const = 0;
};
