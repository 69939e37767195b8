// Elimination without pivoting on batches of small symmetric matrices: definiteness, and solves.
//
// Both eliminators hold a d×width matrix [G | C] with entries `at(i, j)[lane]`. They read G's upper
// triangle, and leave an upper triangular system that has the same solution.
#pragma once

#include <cmath>

#include "small.h"
#include "threads.h"

namespace jaxsketch {

// Up to here, a matrix for each vector lane fits the first cache.
inline constexpr Index largest_side_by_side = 32;

// LDLᵀ of as many matrices as a vector has lanes.
template <typename T>
class SideBySide {
 public:
  static constexpr Index members = lanes<T>;

  SideBySide(Index d, Index width) : d_(d), width_(width), entries_(d * width * members) {}

  T* at(Index i, Index j) const { return &entries_[(i * width_ + j) * members]; }

  // Clears the flag of each member that is not positive definite.
  void eliminate(bool* definite) const {
    const Index d = d_, length = width_ * members;
    T* const entries = entries_.data();
    for (Index step = 0; step < d; ++step) {
      const T* pivot_row = entries + step * length;
      const Vector<T> inverse = 1 / load(pivot_row + step * members);
      for (Index i = step + 1; i < d; ++i) {
        const Vector<T> multiple = load(pivot_row + i * members) * inverse;
        T* row = entries + i * length;
        for (Index j = i * members; j < length; j += members) {
          store(row + j, load(row + j) - multiple * load(pivot_row + j));
        }
      }
    }
    for (Index step = 0; step < d; ++step) {
      for (Index lane = 0; lane < members; ++lane) definite[lane] &= at(step, step)[lane] > 0;
    }
  }

 private:
  Index d_, width_;
  Scratch<T> entries_;
};

// Left-looking Cholesky factorisation of one matrix, a tile's height at a time.
template <typename T>
class Blocked {
 public:
  static constexpr Index members = 1;

  Blocked(Index d, Index width)
      : d_(d), width_(width), stride_(stride_for<T>(width)), entries_(padded<T>(d) * stride_) {}

  T* at(Index i, Index j) const { return entries_.data() + i * stride_ + j; }

  void eliminate(bool* definite) const {
    for (Index top = 0; top < d_ && *definite; top += tile_rows) {
      const Index left = top / lanes<T> * lanes<T>;
      for (Index j = left; j < width_; j += tile_columns<T>) {
        tile_over<true, Update::subtract, T>(width_ - j, {at(0, top), stride_}, {at(0, j), stride_},
                                             top, {at(top, j), stride_});
      }
      for (Index i = top; i < std::min(top + tile_rows, d_); ++i) {
        for (Index above = top; above < i; ++above) combine(i, left, 1, above, *at(above, i));
        *definite &= *at(i, i) > 0;
        if (!*definite) return;
        combine(i, left, 1 / std::sqrt(*at(i, i)), i, 0);
      }
    }
  }

 private:
  // Row i becomes `own` times itself, less `multiple` times the other row.
  void combine(Index i, Index left, T own, Index other, T multiple) const {
    T* row = at(i, 0);
    const T* source = at(other, 0);
    for (Index j = left, end = width_; j < end; j += lanes<T>) {
      store(row + j, own * load(row + j) - multiple * load(source + j));
    }
  }

  Index d_, width_, stride_;
  Scratch<T> entries_;
};

// Puts sign·(G − shift·I) in one lane, with G padded beyond its rank as by `pad_spectrum`.
template <typename Eliminator, typename T>
void place_shifted(const Eliminator& system, Index lane, const T* G, Index d, Index rank, T shift,
                   T sign) {
  const T padding = rank > 0 ? G[0] : 1;
  for (Index i = 0; i < d; ++i) {
    T* row = system.at(i, 0) + lane;
    row[i * Eliminator::members] = sign * (G[i * d + i] + (i < rank ? 0 : padding) - shift);
    for (Index j = i + 1; j < d; ++j) row[j * Eliminator::members] = sign * G[i * d + j];
  }
}

// Runs `work(system, first, count)` on each group of members that the system holds at once.
template <typename Eliminator, typename Work>
void in_groups_of(const Call& call, Index d, Index width, const Work& work) {
  constexpr Index members = Eliminator::members;
  const auto nanoseconds = static_cast<double>(d * width) * (members + static_cast<double>(d) / 32);
  share(call, pieces(call.members, members), nanoseconds, [&](Tasks& tasks) {
    const Eliminator system(d, width);
    for (Index task = 0; tasks.next(task);) {
      work(system, task * members, std::min(members, call.members - task * members));
    }
  });
}

template <typename T, typename Work>
void in_groups(const Call& call, Index d, Index width, const Work& work) {
  if (d <= largest_side_by_side) {
    in_groups_of<SideBySide<T>>(call, d, width, work);
  } else {
    in_groups_of<Blocked<T>>(call, d, width, work);
  }
}

// (G, low, high, rank) → whether G is finite, and G − low·I and high·I − G are positive definite.
template <typename T>
void eigenvalues_between(const Call& call) {
  const Index d = call.operand<T>(0, {any, any}).size(0);
  const auto G = call.operand<T>(0, {d, d});
  const Array<const T> limits[2] = {call.operand<T>(1, {}), call.optional<T>(2, {})};
  const auto ranks = call.optional<std::int32_t>(3, {});
  const auto out = call.result<bool>({});
  in_groups<T>(call, d, d, [&](const auto& system, Index first, Index count) {
    bool inside[lanes<T>] = {};
    for (Index lane = 0; lane < count; ++lane) inside[lane] = all_finite(G.of(first + lane), d * d);
    for (const int side : {0, 1}) {
      if (!limits[side].present()) continue;
      const T sign = side == 0 ? 1 : -1;
      bool tested[lanes<T>] = {}, definite[lanes<T>] = {};
      for (Index lane = 0; lane < count; ++lane) {
        const T limit = *limits[side].of(first + lane);
        const bool unbounded = sign * limit == -std::numeric_limits<T>::infinity();
        definite[lane] = tested[lane] = inside[lane] && !unbounded;
        const Index rank = ranks.present() ? *ranks.of(first + lane) : d;
        if (tested[lane]) place_shifted(system, lane, G.of(first + lane), d, rank, limit, sign);
      }
      if (std::count(tested, tested + count, true) > 0) system.eliminate(definite);
      for (Index lane = 0; lane < count; ++lane) inside[lane] &= definite[lane] || !tested[lane];
    }
    for (Index lane = 0; lane < count; ++lane) *out.of(first + lane) = inside[lane];
  });
}

// Replaces one right-hand side of a triangular system by its solution.
template <typename Eliminator>
void substitute_back(const Eliminator& system, Index d, Index column) {
  for (Index j = d - 1; j >= 0; --j) {
    auto* known = system.at(j, column);
    if constexpr (Eliminator::members == 1) {
      *known /= *system.at(j, j);
      for (Index i = 0; i < j; ++i) *system.at(i, column) -= *system.at(i, j) * *known;
    } else {
      const auto value = load(known) / load(system.at(j, j));
      store(known, value);
      for (Index i = 0; i < j; ++i) {
        store(system.at(i, column), load(system.at(i, column)) - load(system.at(i, j)) * value);
      }
    }
  }
}

// (G, C) → G⁻¹C, or NaN unless G is finite and positive definite.
template <typename T>
void solve_positive_definite(const Call& call) {
  const auto C = call.operand<T>(1, {any, any});
  const Index d = C.size(0), sides = C.size(1);
  const auto G = call.operand<T>(0, {d, d});
  const auto out = call.result<T>({d, sides});
  in_groups<T>(call, d, d + sides, [&](const auto& system, Index first, Index count) {
    bool definite[lanes<T>] = {};
    for (Index lane = 0; lane < count; ++lane) {
      definite[lane] = all_finite(G.of(first + lane), d * d);
      place_shifted(system, lane, G.of(first + lane), d, d, T{0}, T{1});
      const T* given = C.of(first + lane);
      for (Index i = 0; i < d; ++i) {
        for (Index j = 0; j < sides; ++j) system.at(i, d + j)[lane] = given[i * sides + j];
      }
    }
    system.eliminate(definite);
    for (Index j = 0; j < sides; ++j) substitute_back(system, d, d + j);
    for (Index lane = 0; lane < count; ++lane) {
      T* solution = out.of(first + lane);
      for (Index i = 0; i < d; ++i) {
        for (Index j = 0; j < sides; ++j) {
          solution[i * sides + j] = definite[lane] ? system.at(i, d + j)[lane] : not_a_number<T>;
        }
      }
    }
  });
}

}  // namespace jaxsketch
