// The pattern of a sparse Cholesky factor, as a tree of dense fronts (Liu 1992).
#pragma once

#include <numeric>
#include <vector>

#include "matrix.hpp"

using Indices = std::vector<std::int32_t>;

// Lists of numbers, one after another.
struct Lists {
  std::vector<Index> starts;
  Indices items;

  // List j holds the i with keys[i] = j, in order. Negative keys are left out.
  Lists(const Indices& keys, Index count) : starts(count + 1) {
    for (const Index key : keys)
      if (key >= 0) ++starts[key + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    items.resize(starts.back());
    std::vector<Index> next(starts);
    for (std::size_t i = 0; i < keys.size(); ++i)
      if (keys[i] >= 0) items[next[keys[i]]++] = i;
  }

  struct Range {
    const std::int32_t *first, *last;
    const std::int32_t* begin() const { return first; }
    const std::int32_t* end() const { return last; }
  };
  Range operator[](Index j) const { return {items.data() + starts[j], items.data() + starts[j + 1]}; }
};

// It eliminates `pivots` unknowns from `first` on, which are the first of its `size` rows.
struct Front {
  Index first, pivots, size, children, rows_at, entries_at;

  // Its columns are stored from the diagonal down. Row i of column j is at this place plus i.
  Index column_at(Index j) const { return entries_at + j * size - j * (j + 1) / 2; }
};

// Of `size` unknowns, the first `eliminated` are. All numbers but the arguments' are turns.
struct Tree {
  // A front may hold this share of zeros and so many more, if that saves another front.
  static constexpr double spare_share = 0.08, spare_zeros = 6;

  Index size, eliminated, entries = 0;
  Indices turn;
  std::vector<Front> fronts;
  Indices rows;

  // The matrix has its lower triangle's entries at `below` and `beside`, which become turns too.
  Tree(Index size, Index eliminated, Indices& below, Indices& beside) : size(size), eliminated(eliminated) {
    const Lists by_row(below, size);
    Indices parent = parents(by_row, beside), count = counts(by_row, beside, parent);
    order_by_subtrees(parent, count);
    for (Indices* places : {&below, &beside})
      for (std::int32_t& place : *places)
        if (place >= 0) place = turn[place];
    make_fronts(parent, count);
    find_rows(Lists(beside, eliminated), below);
  }

 private:
  // The first row under each column's diagonal, or `eliminated` for a root.
  Indices parents(const Lists& by_row, const Indices& beside) const {
    Indices parent(eliminated, eliminated), ancestor(eliminated, eliminated);
    for (Index i = 0; i < eliminated; ++i)
      for (const Index entry : by_row[i])
        for (Index j = beside[entry], next; j < i; j = next) {
          next = ancestor[j], ancestor[j] = i;
          if (next == eliminated) parent[j] = i;
        }
    return parent;
  }

  // Of each column's entries.
  Indices counts(const Lists& by_row, const Indices& beside, const Indices& parent) const {
    Indices count(eliminated, 1), seen(eliminated, -1);
    for (Index i = 0; i < size; ++i)
      for (const Index entry : by_row[i])
        for (Index j = beside[entry]; j < std::min(i, eliminated) && seen[j] != i; j = parent[j])
          seen[j] = i, ++count[j];
    return count;
  }

  // Each subtree gets successive turns, so that what a front leaves can wait on a stack.
  void order_by_subtrees(Indices& parent, Indices& count) {
    Indices members(eliminated + 1, 1), end(eliminated + 1, eliminated);
    for (Index j = 0; j < eliminated; ++j) members[parent[j]] += members[j];
    turn.resize(size);
    std::iota(turn.begin(), turn.end(), 0);
    for (Index j = eliminated - 1; j >= 0; --j) {
      turn[j] = end[j] = end[parent[j]] - 1;
      end[parent[j]] -= members[j];
    }
    const Indices old_parent = parent, old_count = count;
    for (Index j = 0; j < eliminated; ++j) {
      parent[turn[j]] = old_parent[j] < eliminated ? turn[old_parent[j]] : eliminated;
      count[turn[j]] = old_count[j];
    }
  }

  void make_fronts(const Indices& parent, const Indices& count) {
    for (Index first = 0, last; first < eliminated; first = last + 1) {
      Index needed = count[last = first];
      for (; last + 1 < eliminated && parent[last] == last + 1; needed += count[++last]) {
        const Index pivots = last + 2 - first, stored = pivots * count[last + 1] + pivots * (pivots - 1) / 2;
        if (stored > (1 + spare_share) * (needed + count[last + 1]) + spare_zeros) break;
      }
      const Index pivots = last + 1 - first, height = pivots + count[last] - 1;
      fronts.push_back({first, pivots, height, 0, 0, entries});
      entries += pivots * height - pivots * (pivots - 1) / 2;
    }
  }

  void find_rows(const Lists& by_column, const Indices& below) {
    Indices seen(size, -1), waiting;
    for (std::size_t number = 0; number < fronts.size(); ++number) {
      Front& front = fronts[number];
      const Index end = front.first + front.pivots;
      const auto add = [&](std::int32_t row) {
        if (seen[row] != front.first) seen[row] = front.first, rows.push_back(row);
      };
      front.rows_at = rows.size();
      for (Index j = front.first; j < end; ++j) add(j);
      for (Index j = front.first; j < end; ++j)
        for (const Index entry : by_column[j]) add(below[entry]);
      for (; !waiting.empty() && next_row(fronts[waiting.back()]) < end; waiting.pop_back(), ++front.children) {
        const Front& child = fronts[waiting.back()];
        for (Index i = child.pivots; i < child.size; ++i) add(rows[child.rows_at + i]);
      }
      std::sort(rows.begin() + front.rows_at + front.pivots, rows.end());
      if (next_row(front) < eliminated) waiting.push_back(number);
    }
  }

 public:
  // The first that it does not eliminate, if there is one.
  Index next_row(const Front& front) const {
    return front.size > front.pivots ? rows[front.rows_at + front.pivots] : size;
  }
};
