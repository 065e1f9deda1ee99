// Several sparse matrices applied to one matrix in a single pass. They are PETSc's own arrays. Those
// that share a pattern form a group, for which each entry of the input is loaded once.
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include <vector>

#include "lanes.hpp"
#include "lazy.hpp"

namespace {

using namespace lanes;

template <class T>
using List = nb::ndarray<const T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;

constexpr int most_in_group = 8;

using Arrays = std::tuple<List<std::int32_t>, List<std::int32_t>, std::vector<List<double>>>;

// Compressed rows, with the values of several matrices.
struct Block {
  Arrays kept;
  const std::int32_t *starts, *places;
  const double* values[most_in_group] = {};
  Index size;

  Block(Arrays arrays, Index rows, Index inputs) : kept(std::move(arrays)) {
    const auto& [first, columns, entries] = kept;
    starts = first.data(), places = columns.data(), size = columns.size();
    require(entries.size() <= most_in_group && Index(first.size()) == rows + 1 && starts[0] == 0 &&
                starts[rows] == size && std::is_sorted(starts, starts + rows + 1) &&
                std::all_of(places, places + size, [&](Index j) { return 0 <= j && j < inputs; }),
            "these are not compressed rows");
    for (std::size_t i = 0; i < entries.size(); ++i) {
      require(Index(entries[i].size()) == size, "there must be a value for each place");
      values[i] = entries[i].data();
    }
  }
};

// The columns that this process owns, and those of its ghosts.
struct Group {
  Block own, other;
  int count;
};

struct Operators {
  Index rows, inputs, count = 0;
  std::vector<Group> groups;

  Operators(Index rows, Index inputs) : rows(rows), inputs(inputs) {}

  void add(Arrays own, Arrays other) {
    const int some = std::get<2>(own).size();
    require(some && some == int(std::get<2>(other).size()), "both blocks must have every matrix");
    groups.push_back({Block(own, rows, inputs), Block(other, rows, inputs), some});
    count += some;
  }
};

template <class T, int N, int V, class Rows>
DLR_INLINE void accumulate(const Block& block, Index row, Rows input, T (&sums)[N][V]) {
  for (Index at = block.starts[row], end = block.starts[row + 1]; at < end; ++at) {
    const double* x = input(block.places[at]);
#pragma GCC unroll 8
    for (int i = 0; i < N; ++i)
#pragma GCC unroll 4
      for (int v = 0; v < V; ++v) sums[i][v] += block.values[i][at] * load<T>(x + v * width<T>);
  }
}

// sums[i][v] = the row of matrix i, times the vector v of the rows that `input` points to.
template <class T, int N, int V, class Rows>
DLR_INLINE void multiply(const Group& group, Index row, Rows input, T (&sums)[N][V]) {
  for (int i = 0; i < N; ++i)
    for (int v = 0; v < V; ++v) sums[i][v] = T{};
  accumulate(group.own, row, input, sums);
  if (group.other.size) accumulate(group.other, row, input, sums);
}

// Calls work.group<T, N> with the group's count as N, so that the sums stay in registers.
template <class T, int N = most_in_group, class Work>
DLR_INLINE void with_count(Work& work, const Group& group, Index before) {
  if (group.count == N) work.template apply<T, N>(group, before);
  else if constexpr (N > 1) with_count<T, N - 1>(work, group, before);
}

template <class T, class Work>
DLR_INLINE void each_group(Work& work, const Operators& operators) {
  Index before = 0;
  for (const Group& group : operators.groups) with_count<T>(work, group, before), before += group.count;
}

// The columns A_i V_j, with j running fastest. It keeps a row-major copy of V and its ghost rows.
struct Images : LazyMatrix {
  const Operators& operators;
  Scratch memory;
  Output V;

  Images(const Operators& operators, Input local, Input ghosts) : operators(operators) {
    const Index k = local.columns, size = operators.inputs * k;
    require(local.rows + ghosts.rows == operators.inputs, "the rows do not fit");
    V = {memory(size + slack), operators.inputs, k, k, 1};
    std::fill_n(V.data + size, slack, 0.0);
    copy(local, V.from_row(0, local.rows));
    if (ghosts.rows) copy(ghosts, V.from_row(local.rows, ghosts.rows));
    end = operators.rows, columns = operators.count * k;
  }

  struct Fill {
    const Images& of;
    Index first;
    Output out;

    struct Rows {
      const double* data;
      Index stride;
      DLR_INLINE const double* operator()(Index j) const { return data + j * stride; }
    };

    template <class T, int N, int V>
    DLR_INLINE void part(const Group& group, double* to, Index j) {
      const Index k = of.V.columns, count = out.rows, stride = out.down;
      for (Index r = 0; r < count; ++r, to += stride) {
        T sums[N][V];
        multiply(group, first + r, Rows{of.V.data + j, k}, sums);
        for (int i = 0; i < N; ++i)
          for (int v = 0; v < V; ++v) store(to + i * k + j + v * width<T>, sums[i][v]);
      }
    }

    // The last vector steps back to end with the row. One that is too long anyway writes past
    // its end, and the next overwrites that.
    template <class T, int N>
    DLR_INLINE void apply(const Group& group, Index before) {
      constexpr int w = width<T>;
      const Index k = of.V.columns;
      double* to = out.data + before * k;
      Index j = 0;
      if constexpr (N <= 2)
        for (; j + 2 * w <= k; j += 2 * w) part<T, N, 2>(group, to, j);
      for (; j < k; j += w) part<T, N, 1>(group, to, std::max<Index>(0, std::min(j, k - w)));
    }

    template <class T>
    DLR_INLINE void run() {
      each_group<T>(*this, of.operators);
    }
  };

  void fill(Index first, Output out) const override { dispatch(8, Fill{*this, first, out}); }
};

// out = sum_i (A_i X) diag(g_i), for row-major X and out, and column-major g.
struct Combine {
  const Operators& operators;
  Input X, ghosts, g;
  Output out;
  Index top = 0;

  struct Rows {
    const double *local, *ghosts;
    Index count, stride, ghost_stride;
    DLR_INLINE const double* operator()(Index j) const {
      return j < count ? local + j * stride : ghosts + (j - count) * ghost_stride;
    }
  };

  template <class T, int N, int V>
  DLR_INLINE void part(const Group& group, Index before, Index row, Index p) {
    T sums[N][V];
    multiply(group, row, Rows{X.data + p, ghosts.data + p, X.rows, X.down, ghosts.down}, sums);
    for (int v = 0; v < V; ++v, p += width<T>) {
      T total = before ? load<T>(&out(row) + p) : T{};
      for (int i = 0; i < N; ++i) total += sums[i][v] * load<T>(&g(0, before + i) + p);
      store(&out(row) + p, total);
    }
  }

  template <class T, int N>
  DLR_INLINE void apply(const Group& group, Index before) {
    constexpr int w = width<T>, V = w == 8 || N <= 4 ? 3 : 1;
    for (Index row = top; row < std::min(top + LazyMatrix::block, out.rows); ++row) {
      Index p = 0;
      for (; p + V * w <= X.columns; p += V * w) part<T, N, V>(group, before, row, p);
      for (; p + w <= X.columns; p += w) part<T, N, 1>(group, before, row, p);
      if constexpr (w > 2)
        for (; p + 2 <= X.columns; p += 2) part<Two, N, 1>(group, before, row, p);
      if (p < X.columns) part<double, N, 1>(group, before, row, p);
    }
  }

  template <class T>
  DLR_INLINE void run() {
    for (; top < out.rows; top += LazyMatrix::block) each_group<T>(*this, operators);
  }
};

void combine(const Operators& operators, Input X, Input ghosts, Input g, Output out) {
  require(X.by_rows() && ghosts.by_rows() && out.by_rows() && g.by_columns(), "wrong memory order");
  require(X.rows + ghosts.rows == operators.inputs && out.rows == operators.rows && g.rows == X.columns &&
              out.columns == X.columns && (!ghosts.rows || ghosts.columns == X.columns) &&
              g.columns == operators.count && operators.count,
          "the shapes do not fit");
  dispatch(8, Combine{operators, X, ghosts, g, out});
}

}  // namespace

void bind_operators(nb::module_& module) {
  nb::class_<Images, LazyMatrix>(module, "Images");
  nb::class_<Operators>(module, "Operators")
      .def(nb::init<Index, Index>())
      .def("add", &Operators::add)
      .def("combine", &combine)
      .def(
          "images", [](const Operators& operators, Input V, Input ghosts) { return new Images(operators, V, ghosts); },
          nb::keep_alive<0, 1>());
  module.attr("MOST_IN_GROUP") = most_in_group;
}
