// Passes over a dense matrix, a panel at a time and on several threads.
//
// Rows are summed plainly within a panel, panels plainly within a run, and runs with compensation
// and in their order. So a sum does not depend on the threads.
#pragma once

#include <optional>

#include "panels.h"
#include "small.h"
#include "sums.h"
#include "threads.h"

namespace jaxsketch {

inline constexpr Index run_rows = 16 * panel_rows;

template <typename T>
constexpr double nanoseconds_for_product(Index rows, Index inputs, Index outputs) {
  return static_cast<double>(rows) * (2 + static_cast<double>(inputs * outputs) / (12 * lanes<T>));
}

// A panel of `count` rows from row `first` on, with what its thread may write to.
template <typename T>
struct Piece {
  Strided<const T> rows;
  Index first, count;
  T* sums;
  T* spare;
  Prefetcher<T>* prefetch;

  const T* row(Index i) const { return rows.data + i * rows.stride; }
};

// Copies padded rows to the piece's own rows of an unpadded matrix.
template <typename T>
void write_piece(Strided<const T> rows, const Piece<T>& piece, Index width, T* matrix) {
  write_unpadded(rows, piece.count, width, matrix + piece.first * width);
}

// Keeps the caller's buffers from one pass to the next, which matters for small matrices.
template <typename T>
class Sweeps {
 public:
  // A visit gets `spare_panels` padded panels of its own.
  Sweeps(const Call& call, Index threads, Index inputs, Index outputs, bool transforms,
         Index spare_panels = 0)
      : call_(&call),
        threads_(threads),
        inputs_(inputs),
        outputs_(outputs),
        transforms_(transforms),
        spare_size_(spare_panels * panel_rows * stride_for<T>(outputs)),
        own_(*this) {}

  Index outputs() const { return outputs_; }

  void gather(const Rows<T>& rows, Index count, T* padded_rows) {
    own_.panel.gather(rows, 0, count, padded_rows);
  }

  // Runs `visit(piece)`, which must not throw, on the first `count` rows.
  template <typename Visit>
  void visit(const Rows<T>& rows, Index count, const Visit& visit) {
    sum(rows, count, 0, 0, visit);
  }

  // The same, where each visit adds to `size` sums and computes about `tiles` tiles. The total
  // lasts until the next pass.
  template <typename Visit>
  const T* sum(const Rows<T>& rows, Index count, Index size, Index tiles, const Visit& visit) {
    const auto read = [&](Buffers& buffers, Index first, Index end, Index horizon, T* sums) {
      for_each_panel(buffers.panel, rows, first, end, horizon, tiles,
                     [&](Strided<const T> read, Index at, Index height, Prefetcher<T>& prefetch) {
                       visit(Piece<T>{read, at, height, sums, buffers.spare.data(), &prefetch});
                     });
    };
    if (!sums_ || sums_->size() < size) sums_.emplace(size);
    std::fill_n(sums_->data(), size, T{0});
    const Index width = rows.transform || tiles > 0 ? outputs_ : 1;
    const double nanoseconds = nanoseconds_for_product<T>(1, inputs_, width);
    const bool shared = threads_ > 1 && nanoseconds * static_cast<double>(count) > 100e3;
    if (size > 0 ? count <= run_rows : !shared) {
      read(own_, 0, count, count, sums_->data());
      return sums_->data();
    }
    CompensatedSum<T>& total = total_.emplace(size);
    if (shared) side_by_side(count, size, nanoseconds, total, read);
    for (Index first = 0; !shared && first < count; first += run_rows) {
      read(own_, first, std::min(first + run_rows, count), count, sums_->data());
      total.absorb(sums_->data());
    }
    return total.data();
  }

 private:
  struct Buffers {
    explicit Buffers(const Sweeps& sweeps)
        : panel(sweeps.inputs_, sweeps.outputs_, sweeps.transforms_), spare(sweeps.spare_size_) {}

    Panel<T> panel;
    Scratch<T> spare;
  };

  // Threads sum runs apart, and add them up in the order that one thread would.
  void side_by_side(Index count, Index size, double nanoseconds_in_a_row, CompensatedSum<T>& total,
                    const std::function<void(Buffers&, Index, Index, Index, T*)>& read) {
    const Index run = size > 0 ? run_rows : panel_rows, runs = pieces(count, run);
    const double each = nanoseconds_in_a_row * static_cast<double>(run);
    const Index most = 1 + static_cast<Index>((size > 0 ? 500e3 : 50e3) / each);
    const Index in_a_task = pieces(runs, round_up(pieces(runs, most), threads_));
    Turns turns;
    share(*call_, threads_, pieces(runs, in_a_task), each * static_cast<double>(in_a_task),
          [&](Tasks& tasks) {
            Buffers buffers(*this);
            const Scratch<T> sums(in_a_task * size);
            for (Index task = 0; tasks.next(task);) {
              const Index end = std::min((task + 1) * in_a_task * run, count);
              Index done = 0;
              for (Index first = task * in_a_task * run; first < end; first += run) {
                read(buffers, first, std::min(first + run, end), end, sums.data() + size * done++);
              }
              if (size == 0) continue;
              turns.take(task, [&] {
                for (Index at = 0; at < done; ++at) total.absorb(&sums[size * at]);
              });
            }
          });
  }

  const Call* call_;
  Index threads_, inputs_, outputs_;
  bool transforms_;
  Index spare_size_;
  Buffers own_;
  std::optional<Scratch<T>> sums_;
  std::optional<CompensatedSum<T>> total_;
};

}  // namespace jaxsketch
