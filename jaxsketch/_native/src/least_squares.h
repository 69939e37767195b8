// A least-squares problem, whitened and then solved by iterative refinement.
// _solvers/implicit.py, normal_equations.py and ridge.py define and explain the steps.
#pragma once

#include "null_space.h"

namespace jaxsketch {

// The operands (A, B, ridge, indices, weights, stated rounding).
template <typename T>
struct SolveOperands {
  explicit SolveOperands(const Call& call)
      : A(call.operand<T>(0, {any, any})),
        B(call.operand<T>(1, {A.size(0), any})),
        ridge(call.optional<T>(2, {})),
        indices(call.optional<std::int32_t>(3, {any})),
        n(A.size(0)),
        d(A.size(1)),
        p(B.size(1)),
        k(indices.present() ? indices.size(0) : n),
        weights(call.optional<T>(4, {k})),
        stated(call.optional<T>(5, {})) {}

  double nanoseconds() const {
    return 2 * nanoseconds_for_whitening<T>(k, d) + 3 * nanoseconds_for_product<T>(k * p, d, 4);
  }

  Array<const T> A, B, ridge;
  Array<const std::int32_t> indices;
  Index n, d, p, k;
  Array<const T> weights, stated;
};

// `error` is ‖Â(x − x*)‖², if the steps did not converge.
template <typename T>
struct Progress {
  Index iterations;
  bool converged;
  T error;
};

// One thread's view of the members of a batch in turn. Vectors of d entries are in the units of Â.
template <typename T>
class LeastSquares {
 public:
  LeastSquares(const Call& call, Index threads, const SolveOperands<T>& given)
      : whitener(call, threads, given.k, given.d),
        white(given.d),
        null(given.d),
        units(given.d),
        b(given.k),
        r(given.k),
        x(given.d),
        given_(&given),
        k_(given.k),
        d_(given.d),
        unscaled_(d_),
        imbalance_(d_),
        gradient_(d_),
        step_(d_),
        moved_(d_) {}

  void take_up(Index member) {
    member_ = member;
    basis_is_known_ = false;
    const T *penalty = given_->ridge.of(member), *stated = given_->stated.of(member);
    ridge = penalty ? *penalty : 0;
    whitener.read({given_->A.of(member), given_->n, d_, given_->indices.of(member),
                   given_->weights.of(member)});
    whitener.whiten(white, penalty, stated);
    bare = &white;
    if (ridge > 0 && (white.rank < d_ || ridge_may_hide_a_null_space())) {
      Estimate<T>& without = without_ridge_ ? *without_ridge_ : without_ridge_.emplace(d_);
      whitener.whiten(without, nullptr, stated);
      if (without.rank < d_ && without.rank <= white.rank && !without.imprecise()) bare = &without;
    }
    common_unit = set_relative_units(*bare, units);
    null.find(*bare, units);
    if (bare != &white) {
      common_unit = set_relative_units(white, units);
      drop_faint_directions(white);
    }
    if (!white.valid) std::fill_n(white.directions[0], d_, not_a_number<T>);
    condition_ = white.condition;
    if (bare->rank >= white.rank) return;
    condition_ = std::min(condition_, std::max(bare->condition, epsilon<T> * square(condition_)));
    for (Index j = 0; j < white.rank; ++j) null.project_out(white.directions[j], units);
  }

  // Sets b to a column of the weighted targets, times `b_unit`, and x to the shortest solution.
  Progress<T> solve(Index column) {
    const T *B = given_->B.of(member_) + column, *weights = given_->weights.of(member_);
    const std::int32_t* indices = given_->indices.of(member_);
    const Index p = given_->p, n = given_->n;
    T* const targets = b;
    for (Index i = 0, k = k_; i < k; ++i) {
      const Index source = indices ? indices[i] : i;
      const T target = source >= 0 && source < n ? B[source * p] : not_a_number<T>;
      targets[i] = weights ? weights[i] * target : target;
    }
    b_size = magnitude<T>(k_, b);
    b_unit = power_of_two_scale(b_size);
    rescale<T>(k_, b, b_unit, b);
    const Progress<T> progress = refine(b, nullptr, x, r);
    null.project_out(x, units);
    subtract(b, x, r, false);
    return progress;
  }

  // Solves (ÂᵀÂ + ridge)·y = Âᵀf + c, where a null c is 0. It overwrites the k entries of `spare`.
  Progress<T> refine(const T* f, const T* c, T* y, T* spare) {
    constexpr Index most_steps = 60;
    const Index d = d_;
    const T f_squared = dot(k_, f, f);
    set_zero(d, y);
    Progress<T> progress{0, f_squared + (c ? dot(d, c, c) : 0) == 0, infinity<T>};
    while (!progress.converged && progress.iterations < most_steps) {
      const bool first = progress.iterations++ == 0;
      const T size = set_gradient(subtract(f, first ? nullptr : y, spare, true), y, c);
      combine_rows<T>(white.directions.read(0, 0), gradient_, white.rank, d, step_);
      add_multiple<T>(d, y, 1, step_);
      const T scale = dot(d, y, y) + f_squared;
      const bool negligible = square(8 * condition_) * size <= scale;
      const bool stalled = !(4 * size < progress.error) && !(dot<T>(d, step_, step_) > 4 * scale);
      progress = {progress.iterations, negligible || stalled, size};
    }
    return progress;
  }

  // out = f − Â·y for the exact solution, as in `Direct.residual`.
  void exact_residual(const T* f, const T* c, const T* y, T* out) {
    const Index k = k_, d = d_, rank = white.rank;
    subtract(f, y, out, false);
    if (white.condition <= harmless_condition) return;
    const Table<T>& U = basis();
    map<T>(d, moved_, same, y);
    for (int steps = 0; steps < 2; ++steps) {
      set_zero<T>(d, gradient_);
      set_gradient(gradient_, moved_, c);
      for (Index first = 0; first < k; first += panel_rows) {
        combine_rows<T>(U.read(first, 0), out + first, std::min(panel_rows, k - first), d, step_);
        add_multiple<T>(d, gradient_, 1, step_);
      }
      subtract_products<T>(out, U.read(0, 0), gradient_, k, d, out);
      combine_rows<T>(white.directions.read(0, 0), gradient_, rank, d, step_);
      add_multiple<T>(d, moved_, 1, step_);
    }
  }

  Whitener<T> whitener;
  Estimate<T> white;
  const Estimate<T>* bare = nullptr;  // The whitening whose null space the solution avoids.
  NullSpace<T> null;
  Row<T> units, b, r, x;
  T ridge = 0, common_unit = 1, b_size = 0, b_unit = 1;

 private:
  const Table<T>& basis() {
    const Table<T>& U = basis_ ? *basis_ : basis_.emplace(k_, d_);
    if (std::exchange(basis_is_known_, true)) return U;
    const Rows<T> rows = whitener.in_directions(white, whitener.rows(), white.rank);
    whitener.sweeps().visit(rows, k_, [&](const Piece<T>& piece) {
      std::copy_n(piece.rows.data, piece.count * piece.rows.stride, U[piece.first]);
    });
    return U;
  }

  bool ridge_may_hide_a_null_space() {
    if (!(white.condition > harmless_condition)) return false;
    rescale<T>(d_, unscaled_, std::sqrt(ridge), white.column_scale);
    T held = 0;
    for (Index j = 0; j < white.rank; ++j) {
      held +=
          sum<T>(d_, [](auto a, auto b) { return square(a * b); }, unscaled_, white.directions[j]);
    }
    return held > T{0.5};
  }

  // out = f − Â·y, where a null y leaves `out` alone. Returns Aᵀ(f − Â·y) if that is `wanted`.
  const T* subtract(const T* f, const T* y, T* out, bool wanted) {
    const Index d = d_;
    const T* unscaled = unscaled_;
    if (y) map<T>(d, unscaled_, times, y, white.column_scale);
    const auto visit = [=](const Piece<T>& piece) {
      const T* residual = f + piece.first;
      if (y) {
        subtract_products(residual, piece.rows, unscaled, piece.count, d, out + piece.first);
        residual = out + piece.first;
      }
      if (!wanted) return;
      combine_rows(piece.rows, residual, piece.count, d, piece.spare);
      add_multiple<T>(d, piece.sums, 1, piece.spare);
    };
    return whitener.sweeps().sum(whitener.rows(), k_, wanted ? padded<T>(d) : 0, 0, visit);
  }

  // Tᵀ times the imbalance of the normal equations at y, given Aᵀr. Returns its squared norm.
  T set_gradient(const T* through_A, const T* y, const T* c) {
    const Index d = d_;
    const auto imbalance = [ridge = ridge](auto scale, auto pull, auto own) {
      return scale * pull - scale * (ridge * (scale * own));
    };
    map<T>(d, imbalance_, imbalance, white.column_scale, through_A, y);
    if (c) add_multiple<T>(d, imbalance_, 1, c);
    T size = 0;
    for (Index j = 0; j < white.rank; ++j) {
      size += square(gradient_[j] = dot<T>(d, white.directions[j], imbalance_));
    }
    return size;
  }

  const SolveOperands<T>* given_;
  Index k_, d_, member_ = 0;
  std::optional<Estimate<T>> without_ridge_;
  std::optional<Table<T>> basis_;
  bool basis_is_known_ = false;
  T condition_ = 1;
  Row<T> unscaled_, imbalance_, gradient_, step_, moved_;
};

}  // namespace jaxsketch
