// The gradient of a least-squares solution, from the three equations of _solvers/implicit.py.
//
// With G = AᵀA + λI, the projector P on the row space, and cotangents x̄ and r̄:
//     y = P·G⁺(P·x̄ − Aᵀr̄),   b̄ = r̄ + A·y,   Ā = r·yᵀ − b̄·xᵀ,   λ̄ = −xᵀy.
// The rest of x̄ either turns the row space, and adds (A·G⁺x)·restᵀ to Ā, or is held by the ridge
// alone, and adds rest/λ to y.
#pragma once

#include "least_squares.h"

namespace jaxsketch {

template <typename T>
class SolveGradient {
 public:
  SolveGradient(const Call& call, Index threads, const SolveOperands<T>& given)
      : k_(given.k),
        d_(given.d),
        p_(given.p),
        problem_(call, threads, given),
        left_(3 * p_, k_),
        right_(3 * p_, d_),
        panel_(panel_rows, d_),
        f_(k_),
        c_(d_),
        y_(d_),
        rest_(d_),
        norms_(p_) {}

  // A gradient that is null is not wanted.
  void find(Index member, const T* in_x, T in_norm, T* in_A, T* in_B, T* in_ridge) {
    const Index k = k_, d = d_, p = p_;
    problem_.take_up(member);
    const Index terms = problem_.white.rank < d ? 3 : 2;
    for (Index column = 0; column < p; ++column) solve(column, terms);
    const T residual_norm = norm<T>(p, norms_);
    T ridge_gradient = 0;
    for (Index column = 0; column < p; ++column) {
      const T *r = left_[column], *x = right_[p + column];
      T *y = right_[column], *in_b = left_[p + column];
      const T unit = power_of_two_scale(residual_norm);
      const T share = residual_norm == 0 ? 0 : in_norm / (unit * residual_norm);
      map<T>(k, f_, [=](auto entry) { return entry * unit * share; }, r);
      set_zero(d, y);
      for (Index c = 0; c < d; ++c) y[c] = in_x[c * p + column];
      pull_back(y, in_b, terms == 3 ? right_[2 * p + column] : nullptr);
      for (Index i = 0; in_B && i < k; ++i) in_B[i * p + column] = in_b[i];
      ridge_gradient += dot(d, x, y);
    }
    if (in_ridge) *in_ridge = ridge_gradient;
    for (Index first = 0; in_A && first < k; first += panel_rows) {
      const Index count = std::min(panel_rows, k - first);
      product<true, Update::assign>(left_.read(0, first), right_.read(0, 0), terms * p,
                                    panel_.at(0, 0), count, d);
      write_unpadded(panel_.read(0, 0), count, d, in_A + first * d);
    }
  }

 private:
  // Stores r and −x, and at a deficient rank A·G⁺x, of which `common_unit` is left to the other
  // side.
  void solve(Index column, Index terms) {
    LeastSquares<T>& problem = problem_;
    problem.solve(column);
    const T b_unit = problem.b_unit;
    const auto unscale = [=](auto entry) { return entry / b_unit; };
    problem.exact_residual(problem.b, nullptr, problem.x, left_[column]);
    map(k_, left_[column], unscale, left_[column]);
    norms_[column] = norm(k_, left_[column]);
    map(
        d_, right_[p_ + column], [=](auto x, auto scale) { return -unscale(scale * x); }, problem.x,
        problem.white.column_scale);
    if (terms == 2) return;
    set_zero<T>(k_, f_);
    map<T>(
        d_, c_, [](auto x, auto unit) { return -(unit * (unit * x)); }, problem.x, problem.units);
    T* image = left_[2 * p_ + column];
    solve_normal_equations(image);
    map(
        k_, image, [=, unit = problem.common_unit](auto entry) { return unscale(entry) / unit; },
        image);
  }

  // Replaces x̄ by y, given r̄ in f_. `turn` gets the rest of x̄, if it turns the row space.
  void pull_back(T* y, T* in_b, T* turn) {
    const LeastSquares<T>& problem = problem_;
    const T* scale = problem.white.column_scale;
    problem.null.part_of(y, rest_);
    problem.null.project_out(y);
    map<T>(d_, c_, [](auto entry, auto unit) { return -(entry * unit); }, y, scale);
    solve_normal_equations(in_b);
    map(d_, y, [](auto entry, auto unit) { return -(entry * unit); }, y_, scale);
    if (turn) rescale<T>(d_, turn, 1 / problem.common_unit, rest_);
    if (turn || problem.null.size() == 0) return;
    map(d_, y, [&](auto own, auto rest) { return own + rest / problem.ridge; }, y, rest_);
  }

  // y_ solves Ĝ·y = Âᵀf_ + c_ in the row space, or is NaN, and `residual` gets f_ − Â·y_.
  void solve_normal_equations(T* residual) {
    const T unit = power_of_two_scale(larger(magnitude<T>(k_, f_), magnitude<T>(d_, c_)));
    rescale<T>(k_, f_, unit, f_);
    rescale<T>(d_, c_, unit, c_);
    if (!problem_.refine(f_, c_, y_, residual).converged) y_[0] = not_a_number<T>;
    problem_.null.project_out(y_, problem_.units);
    problem_.exact_residual(f_, c_, y_, residual);
    const auto unscale = [=](auto entry) { return entry / unit; };
    map(k_, residual, unscale, residual);
    map<T>(d_, y_, unscale, y_);
  }

  Index k_, d_, p_;
  LeastSquares<T> problem_;
  // Ā = leftᵀ·right, with a row in each for each term and each column of B.
  Table<T> left_, right_, panel_;
  Row<T> f_, c_, y_, rest_, norms_;
};

// (the operands of `solve`, the cotangents of x, the residual's norm and the error estimate) →
// those of A, B and the ridge.
template <typename T>
void solve_pullback(const Call& call) {
  const SolveOperands<T> given(call);
  require(!given.indices.present() && !given.weights.present(), "the rows must be the sample's");
  const auto in_x = call.operand<T>(7, {given.d, given.p}), in_norm = call.operand<T>(8, {});
  const auto in_A = call.if_wanted<T>(0, {given.k, given.d});
  const auto in_B = call.if_wanted<T>(1, {given.k, given.p}), in_ridge = call.if_wanted<T>(2, {});
  share_members(call, 2 * given.nanoseconds(), [&](Tasks& members, Index threads) {
    SolveGradient<T> gradient(call, threads, given);
    for (Index member = 0; members.next(member);) {
      gradient.find(member, in_x.of(member), *in_norm.of(member), in_A.of(member), in_B.of(member),
                    in_ridge.of(member));
    }
  });
}

}  // namespace jaxsketch
