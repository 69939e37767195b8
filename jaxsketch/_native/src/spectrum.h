// The extreme eigenvalues of symmetric matrices: Householder's reduction to tridiagonal form, and
// then bisection on Sturm sequences, with a matrix in each vector lane.
#pragma once

#include <cmath>

#include "small.h"
#include "threads.h"

namespace jaxsketch {

template <typename T>
class Extremes {
 public:
  explicit Extremes(Index d)
      : d_(d),
        matrix_(d, d),
        reflector_(d),
        image_(d),
        diagonal_(d * lanes<T>),
        couplings_((d + 1) * lanes<T>) {}

  // Puts the first `rank` dimensions of G in a lane. The others get an eigenvalue among theirs.
  void place(Index lane, const T* G, Index rank) {
    const Index d = d_;
    const bool finite = all_finite(G, d * d);
    T largest = 0;
    for (Index i = 0; i < rank; ++i) {
      T* row = matrix_[i];
      set_zero(d, row);
      for (Index j = 0; j < rank; ++j) row[j] = G[i * d + j] / 2 + G[j * d + i] / 2;
    }
    for (Index i = 0; i < rank; ++i) largest = larger(largest, magnitude(rank, matrix_[i]));
    const T unit = power_of_two_scale(largest);
    for (Index i = 0; i < rank; ++i) rescale(rank, matrix_[i], unit, matrix_[i]);
    unit_[lane] = finite ? unit : not_a_number<T>;
    for (Index i = d - 1; i >= 0; --i) {
      couplings_[i * lanes<T> + lane] = i < rank ? reduce_row(i) : 0;
      if (i < rank) diagonal_[i * lanes<T> + lane] = matrix_[i][i];
    }
    for (Index i = rank; i < d; ++i) diagonal_[i * lanes<T> + lane] = rank > 0 ? matrix_[0][0] : 1;
  }

  // The least and the largest eigenvalue in each lane, exact for a diagonal matrix.
  std::pair<Vector<T>, Vector<T>> find() const {
    // The least eigenvalue of ±G lies between Gershgorin's bound and the least diagonal entry.
    constexpr T signs[2] = {1, -1};
    Vector<T> below[2], above[2];
    for (const int side : {0, 1}) {
      below[side] = above[side] = Vector<T>{} + infinity<T>;
      for (Index i = 0; i < d_; ++i) {
        const Vector<T> entry = signs[side] * at(diagonal_, i);
        above[side] = smaller(above[side], entry);
        below[side] = smaller(below[side], entry - at(couplings_, i) - at(couplings_, i + 1));
      }
    }
    for (int step = 0; step < std::numeric_limits<T>::digits + 3; ++step) {
      Vector<T> shift[2], pivot[2], least[2];
#pragma GCC unroll 2
      for (int side = 0; side < 2; ++side) {
        shift[side] = (below[side] + above[side]) / 2;
        least[side] = pivot[side] = signs[side] * at(diagonal_, 0) - shift[side];
      }
      for (Index i = 1; i < d_; ++i) {
#pragma GCC unroll 2
        for (int side = 0; side < 2; ++side) {
          pivot[side] = signs[side] * at(diagonal_, i) - shift[side] -
                        square(at(couplings_, i)) / pivot[side];
          least[side] = smaller(least[side], pivot[side]);
        }
      }
#pragma GCC unroll 2
      for (int side = 0; side < 2; ++side) {
        below[side] = least[side] > 0 ? shift[side] : below[side];
        above[side] = least[side] > 0 ? above[side] : shift[side];
      }
    }
    return {above[0] / load(unit_), -above[1] / load(unit_)};
  }

 private:
  static Vector<T> at(const Scratch<T>& values, Index i) { return load(&values[i * lanes<T>]); }

  // Reflects the leading i×i block so that row i couples only to row i − 1, and returns by how
  // much.
  T reduce_row(Index i) {
    if (i <= 1) return i == 0 ? 0 : std::abs(matrix_[1][0]);
    T *v = reflector_, *image = image_;
    const T last = matrix_[i][i - 1];
    const auto leading = [=](Index at, const T* row) {
      return first_lanes<T>(load(row + at), i - at);
    };
    for (Index at = 0; at < i; at += lanes<T>) store(v + at, leading(at, matrix_[i]));
    const T squares = dot(i, v, v), length = std::sqrt(squares);
    if (!(length > square(epsilon<T>))) return length;
    v[i - 1] += std::copysign(length, last);
    const T weight = 1 / (squares + length * std::abs(last));
    combine_rows(matrix_.read(0, 0), v, i, i, image);
    const T along = dot(i, v, image) * weight / 2;
    for (Index at = 0; at < i; at += lanes<T>) {
      store(image + at, weight * (leading(at, image) - along * load(v + at)));
    }
    for (Index j = 0; j < i; ++j) {
      const auto update = [a = v[j], b = image[j]](auto entry, auto w, auto own) {
        return entry - a * w - b * own;
      };
      map(i, matrix_[j], update, matrix_[j], image, v);
    }
    return length;
  }

  Index d_;
  Table<T> matrix_;
  Row<T> reflector_, image_;
  Scratch<T> diagonal_, couplings_;
  T unit_[lanes<T>] = {};
};

// Runs `report(member, least, largest)` for the operands (G, rank). Both are NaN unless G is
// finite.
template <typename T, typename Report>
void for_each_spectrum(const Call& call, Report report) {
  const Index d = call.operand<T>(0, {any, any}).size(0);
  const auto G = call.operand<T>(0, {d, d});
  const auto ranks = call.optional<std::int32_t>(1, {});
  require(d > 0, "a matrix is empty");
  const Index group = std::min(lanes<T>, pieces(call.members, call.threads));
  const auto nanoseconds = static_cast<double>(group * d * (40 + d + pieces(d * d, 4 * lanes<T>)));
  share(call, pieces(call.members, group), nanoseconds, [&](Tasks& tasks) {
    Extremes<T> extremes(d);
    for (Index task = 0; tasks.next(task);) {
      const Index first = task * group, count = std::min(group, call.members - first);
      for (Index lane = 0; lane < count; ++lane) {
        const Index rank = ranks.present() ? std::clamp<Index>(*ranks.of(first + lane), 0, d) : d;
        extremes.place(lane, G.of(first + lane), rank);
      }
      const auto [least, largest] = extremes.find();
      for (Index lane = 0; lane < count; ++lane) report(first + lane, least[lane], largest[lane]);
    }
  });
}

// (G, rank) → (λ_min, λ_max).
template <typename T>
void extreme_eigenvalues(const Call& call) {
  const auto out = call.result<T>({2});
  for_each_spectrum<T>(call, [&](Index member, T least, T largest) {
    out.of(member)[0] = least;
    out.of(member)[1] = largest;
  });
}

// (G, rank) → ‖G − I‖₂.
template <typename T>
void distortion(const Call& call) {
  const auto out = call.result<T>({});
  for_each_spectrum<T>(call, [&](Index member, T least, T largest) {
    *out.of(member) = larger(1 - least, largest - 1);
  });
}

}  // namespace jaxsketch
