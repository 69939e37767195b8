// Gram matrices of dense rows. Only the lower triangle is computed.
#pragma once

#include <optional>

#include "panels.h"
#include "products.h"
#include "sweeps.h"
#include "threads.h"

namespace jaxsketch {

// Entries in a padded Gram matrix.
template <typename T>
constexpr Index gram_size(Index width) {
  return padded<T>(width) * stride_for<T>(width);
}

// Fills a square matrix from a lower triangle. Squares of 16 keep the transposed writes in cache.
template <typename RowOf, typename T>
void mirror(RowOf lower_row, Index width, T* out) {
  constexpr Index side = 16;
  for (Index left = 0; left < width; left += side) {
    for (Index i = left; i < width; ++i) {
      const T* row = lower_row(i);
      for (Index j = left, end = std::min(left + side, i + 1); j < end; ++j) {
        out[i * width + j] = out[j * width + i] = row[j];
      }
    }
  }
}

template <typename T>
void mirror_padded(const T* lower, Index width, T* out) {
  mirror([lower, stride = stride_for<T>(width)](Index i) { return lower + i * stride; }, width,
         out);
}

// Adds aᵀb to a padded lower triangle.
template <typename T>
void add_lower_triangle(Strided<const T> a, Strided<const T> b, Index count, Index width, T* sums,
                        Prefetcher<T>& prefetch) {
  const Index stride = stride_for<T>(width);
  for (Index j = 0; j < width; j += tile_columns<T>) {
    for (Index i = j / tile_rows * tile_rows; i < width; i += tile_rows) {
      prefetch();
      const Strided<const T> left{a.data + i, a.stride}, right{b.data + j, b.stride};
      const Strided<T> c{sums + i * stride + j, stride};
      // A tile of one vector has too few sums to keep the processor busy, unless it is twice as
      // tall.
      if (i + 2 * tile_rows - j <= lanes<T> && i + tile_rows < width) {
        tile<2 * tile_rows, 1, true, Update::add>(left, right, count, c);
        i += tile_rows;
      } else {
        tile_over<true, Update::add>(i + tile_rows - j, left, right, count, c);
      }
    }
  }
}

// About how many tiles that takes.
template <typename T>
constexpr Index tiles_in_triangle(Index width) {
  return pieces(pieces(width, tile_rows) * (pieces(width, tile_columns<T>) + 1), 3);
}

// Adds the outer products of rows to a padded lower triangle.
template <typename T>
class OuterProducts {
 public:
  OuterProducts(Index inputs, Index width, bool transforms)
      : width_(width), panel_(inputs, width, transforms) {}

  // Adds the rows from `first` to `end`. Those up to `horizon` may be read ahead.
  void add(const Rows<T>& rows, Index first, Index end, Index horizon, T* sums) {
    for_each_panel(panel_, rows, first, end, horizon, tiles_in_triangle<T>(width_),
                   [&](Strided<const T> read, Index, Index count, Prefetcher<T>& prefetch) {
                     add_lower_triangle(read, read, count, width_, sums, prefetch);
                   });
  }

 private:
  Index width_;
  Panel<T> panel_;
};

// The padded lower triangle of the first `count` rows' Gram matrix. It lasts until the next sweep.
template <typename T>
const T* lower_gram(Sweeps<T>& sweeps, const Rows<T>& rows, Index count) {
  const Index width = sweeps.outputs();
  return sweeps.sum(rows, count, gram_size<T>(width), tiles_in_triangle<T>(width),
                    [width](const Piece<T>& piece) {
                      add_lower_triangle(piece.rows, piece.rows, piece.count, width, piece.sums,
                                         *piece.prefetch);
                    });
}

// A sketch's unused slots repeat one row at weight 0, and the first of them stands for all.
template <typename T>
Index without_unused_slots(const Rows<T>& rows, Index count) {
  if (!rows.indices || !rows.row_scale) return count;
  const auto unused = [&rows, last = count - 1](Index slot) {
    return rows.row_scale[slot] == 0 && rows.indices[slot] == rows.indices[last];
  };
  while (count > 1 && unused(count - 1) && unused(count - 2)) --count;
  return count;
}

template <typename T>
void gram(const Call& call) {
  const DensePass<T> pass(call);
  const Index count = pass.count(), width = pass.outputs();
  const auto out = call.result<T>({width, width});
  share_members(call, pass.nanoseconds(count), [&](Tasks& members, Index threads) {
    Sweeps<T> sweeps(call, threads, pass.inputs(), width, pass.transforms());
    std::optional<Transform<T>> transform;
    for (Index member = 0; members.next(member);) {
      const Rows<T> rows = pass.rows(member, transform);
      const T* lower = lower_gram(sweeps, rows, without_unused_slots(rows, count));
      mirror_padded(lower, width, out.of(member));
    }
  });
}

}  // namespace jaxsketch
