// The d×d step of iterated CholeskyQR. _linalg/elimination.py defines and explains it.
#pragma once

#include <cmath>
#include <utility>
#include <vector>

#include "small.h"
#include "threads.h"

namespace jaxsketch {

inline constexpr double precision_limit = 1.0 / 256;  // `LIMIT` in _core/lost_precision.py.

// Â = Â·directions·factor, but with each direction in a row.
template <typename T>
struct Estimate {
  explicit Estimate(Index width)
      : d(width), column_scale(d), norms(d), directions(d, d), factor(d, d) {
    std::fill_n(norms.data(), norms.size(), T{1});
  }

  // Before the first pass, the directions and the factor stand for the identity.
  void restart() {
    std::fill_n(column_scale.data(), d, T{1});
    std::fill_n(norms.data(), d, T{1});
    rank = passes = 0;
    settled = lost_rank = false;
    in_safe_range = true;
  }

  bool imprecise() const {
    return condition * epsilon<T> > precision_limit || !settled || lost_rank;
  }

  Index d;
  Row<T> column_scale, norms;
  Table<T> directions, factor;
  Index rank = 0, passes = 0;
  T condition = 1;
  bool valid = false, settled = false, lost_rank = false;
  bool in_safe_range = true;  // Whether no square of A itself overflows or underflows.
};

// Row i of the system is a row of the Gram matrix, and then its direction.
template <typename T>
class Elimination {
 public:
  explicit Elimination(Index d)
      : d_(d),
        half_(padded<T>(d)),
        system_(d, 2 * half_),
        spare_(d, d),
        squares_(d),
        pivots_(d),
        lengths_(d),
        waiting_(d),
        vector_(2 * half_),
        image_(2 * half_),
        order_(d) {}

  // `lower` is the lower triangle of the Gram matrix of Â·directions, without the ridge.
  void improve(Estimate<T>& estimate, Strided<const T> lower, const T* ridge, T rounding) {
    const bool first = estimate.passes++ == 0;
    set_up(estimate, first, lower, ridge);
    cutoff_ = square(rounding);
    lowered_cutoff_ = square(rounding / without_a_gap);
    kept_ = 0;
    keep_in_order(estimate, first);
    keep_largest_first(estimate.norms);
    conclude(estimate, first);
  }

 private:
  static constexpr T one_pass_condition = 8, resolved_ulps = 64, settled_share = 1.0 / 16,
                     confirmed = 1.0 / 4, without_a_gap = 4;

  T* direction(Index i) const { return system_[i] + half_; }

  void set_up(Estimate<T>& estimate, bool first, Strided<const T> lower, const T* ridge) {
    const Index d = d_;
    const Strided<T> G = system_.at(0, 0);
    for (Index i = 0; i < d; ++i) {
      set_zero(2 * half_, system_[i]);
      if (!first) map(d, direction(i), same, estimate.directions[i]);
      if (first) direction(i)[i] = 1;
      for (Index j = 0; j <= i; ++j) {
        G.data[i * G.stride + j] = G.data[j * G.stride + i] = lower.data[i * lower.stride + j];
      }
    }
    if (ridge && *ridge != 0) add_ridge(estimate, first, std::sqrt(*ridge));
    Vector<T> zeros{};
    for (Index i = 0; i < d; ++i) {
      for (Index at = 0; at < d; at += lanes<T>) zeros += load(system_[i] + at) * 0;
    }
    estimate.valid = sum_of_lanes<T>(zeros) == 0;
    for (Index i = 0; i < d; ++i) {
      if (!estimate.valid) set_zero(d, system_[i]);
      if (!estimate.valid) system_[i][i] = 1;
      squares_[i] = system_[i][i];
      waiting_[i] = 1;
    }
    if (first) normalise_columns(estimate);
  }

  void add_ridge(const Estimate<T>& estimate, bool first, T root) {
    for (Index c = 0; c < d_; ++c) {
      const T entry = root * estimate.column_scale[c];
      if (first) system_[c][c] += square(entry);
      for (Index j = 0; !first && j < d_; ++j) spare_[c][j] = entry * direction(j)[c];
    }
    if (first) return;
    product<true, Update::add>(spare_.read(0, 0), spare_.read(0, 0), d_, system_.at(0, 0), d_, d_);
  }

  void normalise_columns(Estimate<T>& estimate) {
    T* exact = vector_;
    set_zero(d_, exact);
    for (Index i = 0; i < d_; ++i) {
      const T size = std::sqrt(squares_[i]);
      exact[i] = power_of_two_scale(size);
      if (estimate.column_scale[i] * exact[i] < std::numeric_limits<T>::min()) exact[i] = 1;
      estimate.column_scale[i] *= exact[i];
      squares_[i] = squares_[i] * exact[i] * exact[i];
      if (squares_[i] > 0) estimate.norms[i] = size * exact[i];
    }
    for (Index i = 0; i < d_; ++i) {
      map(
          d_, system_[i], [own = exact[i]](auto entry, auto other) { return entry * other * own; },
          system_[i], exact);
    }
  }

  void measure(Index i, const T* norms) {
    pivots_[i] = system_[i][i];
    lengths_[i] =
        sum<T>(d_, [](auto entry, auto unit) { return square(entry * unit); }, direction(i), norms);
  }

  // How strong a waiting direction's claim to be next is. It is negative unless it is real.
  T claim(Index i, Index old_rank) const {
    const T pivot = pivots_[i], length = lengths_[i];
    if (!(pivot > resolved_ulps * epsilon<T> * squares_[i] && pivot > cutoff_ * length)) return -1;
    const bool far_from_dependent = pivot * square(one_pass_condition) >= length;
    return far_from_dependent || (i < old_rank && pivot >= confirmed) ? 1 : pivot / length;
  }

  // Scales row i to a row of the Cholesky factor, and a direction of size 1.
  void keep(Index i) {
    const T unit = std::sqrt(pivots_[i]), inverse = 1 / unit;
    if (pivots_[i] < square(epsilon<T> / T{precision_limit}) * lengths_[i]) {
      cutoff_ = lowered_cutoff_;
    }
    map(
        d_, system_[i], [=](auto entry, auto waits) { return entry * waits * inverse; }, system_[i],
        waiting_);
    rescale(d_, direction(i), inverse, direction(i));
    waiting_[i] = 0;
    order_[kept_++] = i;
  }

  // Row i loses its part along a direction that was kept.
  void reduce(Index i, Index kept, Index left, Index end) {
    add_multiple(end - left, system_[i] + left, -system_[kept][i], system_[kept] + left);
  }

  // Left-looking and in tiles, for as long as no pivoting is called for.
  void keep_in_order(const Estimate<T>& estimate, bool first) {
    old_rank_ = estimate.rank;
    for (Index top = 0; top < d_; top += tile_rows) {
      // In the first pass, the directions that were kept are triangular.
      const Index left = top / lanes<T> * lanes<T>, depth = kept_;
      const Index end = half_ + (first ? std::min(d_, depth + tile_rows) : d_);
      if (depth > 0) {
        const Index from = depth / lanes<T> * lanes<T>;
        product<true, Update::subtract>(system_.read(0, top), system_.read(0, from), depth,
                                        system_.at(top, from), tile_rows, end - from);
      }
      for (Index i = top; i < std::min(top + tile_rows, d_); ++i) {
        for (Index above = depth; above < kept_; ++above) reduce(i, above, left, end);
        measure(i, estimate.norms);
        if (kept_ == i && claim(i, old_rank_) == 1) keep(i);
      }
    }
  }

  void keep_largest_first(const T* norms) {
    const Index left = kept_ / lanes<T> * lanes<T>, start = kept_;
    while (kept_ < d_) {
      Index chosen = -1;
      T strongest = 0;
      for (Index i = start; i < d_ && strongest < 1; ++i) {
        const T own = waiting_[i] == 0 ? -1 : claim(i, old_rank_);
        if (own > strongest) std::tie(chosen, strongest) = std::pair(i, own);
      }
      if (chosen < 0) return;
      keep(chosen);
      for (Index i = start; i < d_; ++i) {
        if (waiting_[i] != 0) reduce(i, chosen, left, half_ + d_);
      }
      for (Index i = start; i < d_; ++i) {
        if (waiting_[i] != 0) measure(i, norms);
      }
    }
  }

  void conclude(Estimate<T>& estimate, bool first) {
    bool trusted = true;
    for (Index i = 0, turn = kept_; i < d_; ++i) {
      if (waiting_[i] == 0) {
        trusted &= first || pivots_[i] >= settled_share * squares_[i];
        continue;
      }
      trusted &= resolved_ulps * epsilon<T> * squares_[i] <= cutoff_ * lengths_[i];
      set_zero(d_, system_[i]);
      system_[i][i] = std::sqrt(lengths_[i]);
      rescale(d_, direction(i), 1 / system_[i][i], direction(i));
      order_[turn++] = i;
    }
    Table<T>& step = first ? estimate.factor : spare_;
    for (Index turn = 0; turn < d_; ++turn) {
      map(d_, estimate.directions[turn], same, direction(order_[turn]));
      map(d_, step[turn], same, system_[order_[turn]]);
    }
    if (!first) {
      product<false, Update::assign>(spare_.read(0, 0), estimate.factor.read(0, 0), d_,
                                     system_.at(0, 0), d_, d_);
      for (Index i = 0; i < d_; ++i) map(d_, estimate.factor[i], same, system_[i]);
    }
    estimate.rank = kept_;
    estimate.condition = kept_ == 0 ? 1 : larger(condition(estimate), T{1});
    trusted &= !first || estimate.condition <= one_pass_condition;
    estimate.settled = trusted || !estimate.valid;
  }

  // ‖directions‖·‖factor‖ for unit columns. The two power iterations run side by side, in the
  // halves of the system, since each waits on its own sums.
  T condition(const Estimate<T>& estimate) {
    const Index d = d_, half = half_;
    T *vectors = vector_, *images = image_;
    map(d, images, [](auto unit) { return 1 / unit; }, estimate.norms);
    T largest[2] = {}, squares[2][2] = {};
    Index longest[2] = {};
    for (Index i = 0; i < kept_; ++i) {
#pragma GCC unroll 2
      for (int side = 0; side < 2; ++side) {
        T* row = system_[i] + side * half;
        if (side == 0) map(d, row, times, estimate.directions[i], estimate.norms);
        if (side == 1) map(d, row, times, estimate.factor[i], images);
        const T own = dot(d, row, row);
        longest[side] = own > largest[side] ? i : longest[side];
        largest[side] = larger(largest[side], own);
      }
    }
    // A power of two for each step keeps the iterates near 1.
    const T units[2] = {power_of_two_scale(largest[0]), power_of_two_scale(largest[1])};
    for (const int side : {0, 1}) {
      rescale(d, vectors + side * half, units[side], system_[longest[side]] + side * half);
    }
    for (int step = 0; step < 2; ++step, std::swap(vectors, images)) {
      set_zero(2 * half, images);
      for (Index i = 0; i < kept_; ++i) {
#pragma GCC unroll 2
        for (int side = 0; side < 2; ++side) {
          const T* row = system_[i] + side * half;
          const T along = dot(d, row, vectors + side * half) * units[side];
          add_multiple(d, images + side * half, along, row);
        }
      }
      for (const int side : {0, 1}) {
        squares[step][side] = dot(d, images + side * half, images + side * half);
      }
    }
    const T growth = (squares[1][0] / squares[0][0]) * (squares[1][1] / squares[0][1]);
    return std::sqrt(std::sqrt(growth) / units[0] / units[1]);
  }

  Index d_, half_;
  Table<T> system_, spare_;
  Row<T> squares_, pivots_, lengths_, waiting_, vector_, image_;
  std::vector<Index> order_;
  Index kept_ = 0, old_rank_ = 0;
  T cutoff_ = 0, lowered_cutoff_ = 0;
};

template <typename T>
constexpr double nanoseconds_for_elimination(Index d) {
  return static_cast<double>(d) * (60 + static_cast<double>(d * d) / (4 * lanes<T>));
}

// (G, ridge, rounding, the first six fields of an estimate) → the next estimate.
template <typename T>
void improved(const Call& call) {
  const Index d = call.operand<T>(0, {any, any}).size(0);
  const auto G = call.operand<T>(0, {d, d}), ridge = call.optional<T>(1, {});
  const auto rounding = call.operand<T>(2, {});
  const auto scale = call.operand<T>(3, {d}), norms = call.operand<T>(4, {d});
  const auto directions = call.operand<T>(5, {d, d}), factor = call.operand<T>(6, {d, d});
  const auto rank = call.operand<std::int32_t>(7, {}), passes = call.operand<std::int32_t>(8, {});
  share(call, call.members, nanoseconds_for_elimination<T>(d), [&](Tasks& members) {
    Elimination<T> elimination(d);
    Estimate<T> estimate(d);
    for (Index member = 0; members.next(member);) {
      std::copy_n(scale.of(member), d, estimate.column_scale.data());
      std::copy_n(norms.of(member), d, estimate.norms.data());
      copy_columns(directions.of(member), d, 0, d, estimate.directions);
      for (Index i = 0; i < d; ++i) std::copy_n(factor.of(member) + i * d, d, estimate.factor[i]);
      estimate.rank = *rank.of(member);
      estimate.passes = *passes.of(member);
      elimination.improve(estimate, {G.of(member), d}, ridge.of(member), *rounding.of(member));
      std::copy_n(estimate.column_scale.data(), d, call.result<T>(0, {d}).of(member));
      std::copy_n(estimate.norms.data(), d, call.result<T>(1, {d}).of(member));
      write_as_columns(estimate.directions, 0, d, d, call.result<T>(2, {d, d}).of(member));
      write_rows(estimate.factor, d, d, call.result<T>(3, {d, d}).of(member));
      call.put<std::int32_t>(4, member, estimate.rank);
      call.put<std::int32_t>(5, member, estimate.passes);
      call.put<T>(6, member, estimate.condition);
      call.put<bool>(7, member, estimate.valid);
      call.put<bool>(8, member, estimate.settled);
    }
  });
}

}  // namespace jaxsketch
