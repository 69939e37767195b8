// A least-squares solution with its claims. _solvers/forward_error.py and accuracy.py define them.
#pragma once

#include "least_squares.h"

namespace jaxsketch {

// The larger, or NaN if either is.
template <typename T>
T worse(T a, T b) {
  return std::isnan(b) ? b : larger(a, b);
}

// Bounds on ‖δx‖/‖x‖: from rounding alone, and with the steps not taken.
template <typename T>
class ForwardErrors {
 public:
  ForwardErrors(Index k, Index d)
      : k_(k), d_(d), inverse_(d, d), products_(d, d), by_column_(d), lengths_(d), spare_(d) {}

  // What the columns of B share.
  void take_up(LeastSquares<T>& problem) {
    const Index d = d_, rank = problem.white.rank;
    const T* units = problem.units;
    const auto add_squares = [](auto total, auto entry) { return total + entry * entry; };
    const auto root = [d](T* values) {
      for (Index c = 0; c < d; ++c) values[c] = std::sqrt(values[c]);
    };
    set_zero<T>(d, spare_);
    for (Index j = 0; j < rank; ++j) {
      map(d, inverse_[j], same, problem.white.directions[j]);
      problem.null.project_out(inverse_[j], units);
      map<T>(d, spare_, add_squares, spare_, inverse_[j]);
    }
    root(spare_);
    map<T>(d, spare_, times, spare_, units);
    reach_ = norm<T>(d, spare_);
    product<true, Update::assign>(inverse_.read(0, 0), inverse_.read(0, 0), rank,
                                  products_.at(0, 0), d, d);
    set_zero<T>(d, by_column_);
    for (Index c = 0; c < d; ++c) {
      const T share = reach_ > 0 ? units[c] / reach_ : 0;
      const auto add = [=](auto total, auto entry) { return total + square(share * entry); };
      map<T>(d, by_column_, add, by_column_, products_[c]);
    }
    root(by_column_);
    std::fill_n(lengths_.data(), d, T{1});
    if (problem.ridge > 0) {
      const T *sizes = problem.whitener.magnitudes(), most = std::sqrt(static_cast<T>(k_));
      for (Index c = 0; c < d; ++c) {
        lengths_[c] = std::min<T>(most * sizes[c] * problem.white.column_scale[c], 1);
      }
    }
    least_unit_ = *std::min_element(units, units + d);
  }

  // For the column that was solved last.
  std::pair<T, T> of(const LeastSquares<T>& problem, const Progress<T>& progress, T r_norm) {
    constexpr T partial_sums = 1.0 / 16, limit = precision_limit;
    const Index d = d_;
    const T b_norm = std::sqrt(dot<T>(k_, problem.b, problem.b));
    const T r_size = larger(magnitude<T>(k_, problem.r), partial_sums * r_norm);
    const auto through = [](auto column, auto length) { return square(column * length); };
    const auto through_r = [=](auto column, auto length) {
      return square(column * smaller(length * r_norm, Vector<T>{} + r_size));
    };
    const T in_b = smaller(problem.b_size * problem.b_unit,
                           std::sqrt(sum<T>(d, through, by_column_, lengths_)) * b_norm);
    const T in_fit = std::sqrt(dot<T>(d, problem.x, problem.x) / static_cast<T>(d));
    const T in_residual = std::sqrt(sum<T>(d, through_r, by_column_, lengths_));
    const T rounding = epsilon<T> * reach_ * (in_b + in_fit + in_residual);
    map<T>(d, spare_, times, problem.x, problem.units);
    const T size = norm<T>(d, spare_), natural = b_norm * least_unit_;
    const auto relative = [=](T error) -> T {
      const bool is_zero = size <= 2 * error && error <= limit * natural;
      return error == 0 ? 0 : error / (is_zero ? natural : larger(size - error, T{0}));
    };
    const T unfinished = progress.converged ? 0 : reach_ * std::sqrt(progress.error);
    return {relative(rounding), relative(rounding + unfinished)};
  }

 private:
  Index k_, d_;
  Table<T> inverse_, products_;
  Row<T> by_column_, lengths_, spare_;
  T reach_ = 0, least_unit_ = 1;
};

// As `is_swamped` in _core/lost_precision.py.
template <typename T>
bool is_swamped(const T* values, Index height, Index width) {
  constexpr T same_ulps = 16, limit = precision_limit;
  // A whole number of rows and of vectors, so that each lane stays with one column.
  const Index period = width * lanes<T>, size = height * width;
  std::vector<T> highest(period, -infinity<T>), lowest(period, infinity<T>);
  Index at = 0;
  for (; at + period <= size; at += period) {
    map(period, highest.data(), larger, highest.data(), values + at);
    map(period, lowest.data(), smaller, lowest.data(), values + at);
  }
  for (Index column = 0; column < width; ++column) {
    T high = -infinity<T>, low = infinity<T>;
    for (Index i = column; i < period; i += width) {
      high = larger(larger(high, highest[i]), at + i < size ? values[at + i] : high);
      low = smaller(smaller(low, lowest[i]), at + i < size ? values[at + i] : low);
    }
    const T spread = high - low, ulp = std::abs(high) * epsilon<T>;
    if ((spread > same_ulps * ulp || ulp > limit) && spread * limit < ulp / 4) return true;
  }
  return false;
}

// (A, B, ridge, indices, weights, stated rounding, whole) → the fields of `Judged`.
template <typename T>
void solve(const Call& call) {
  constexpr T one_digit = 0.1, limit = precision_limit;
  const SolveOperands<T> given(call);
  const Index k = given.k, d = given.d, p = given.p;
  const auto whole = call.optional<T>(6, {any, any});
  const auto targets = whole.present() ? whole : given.B;
  const auto out = call.result<T>({d, p});
  share_members(call, given.nanoseconds(), [&](Tasks& members, Index threads) {
    LeastSquares<T> problem(call, threads, given);
    ForwardErrors<T> errors(k, d);
    const Row<T> residual_norms(p);
    const T* judged_targets = nullptr;  // Members often share their targets.
    bool swamped = false;
    for (Index member = 0; members.next(member);) {
      problem.take_up(member);
      errors.take_up(problem);
      const Estimate<T>&white = problem.white, &bare = *problem.bare;
      T* x = out.of(member);
      T rounding = 0, estimate = 0, b_size = 0;
      Index iterations = 0;
      bool valid = white.valid, converged = true;
      for (Index column = 0; column < p; ++column) {
        const Progress<T> progress = problem.solve(column);
        const T r_norm = norm<T>(k, problem.r);
        const auto [alone, in_all] = errors.of(problem, progress, r_norm);
        for (Index c = 0; c < d; ++c) {
          x[c * p + column] = white.column_scale[c] * problem.x[c] / problem.b_unit;
        }
        residual_norms[column] = r_norm / problem.b_unit;
        rounding = worse(rounding, alone);
        estimate = worse(estimate, in_all);
        b_size = larger(b_size, problem.b_size);
        iterations = std::max(iterations, progress.iterations);
        valid &= all_finite<T>(problem.b, problem.b.size());
        converged &= progress.converged;
      }
      const T residual_norm = norm<T>(p, residual_norms);
      const bool offset_fitted =
          bare.rank > 1 && residual_norm < limit * std::sqrt(static_cast<T>(k * p)) * b_size;
      if (offset_fitted && judged_targets != targets.of(member)) {
        judged_targets = targets.of(member);
        swamped = is_swamped(judged_targets, targets.size(0), targets.size(1));
      }
      const bool spoilt = (offset_fitted && swamped) || bare.lost_rank;
      call.put<T>(1, member, residual_norm);
      call.put<T>(2, member, bare.lost_rank ? infinity<T> : estimate);
      call.put<std::int32_t>(3, member, white.rank);
      call.put<std::int32_t>(4, member, iterations);
      call.put<bool>(5, member, valid);
      call.put<bool>(6, member,
                     converged && all_finite(x, d * p) && estimate < one_digit && !spoilt);
      call.put<bool>(7, member, (bare.rank < d && bare.imprecise()) || rounding > limit || spoilt);
    }
  });
}

}  // namespace jaxsketch
