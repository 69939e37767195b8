// Leverage scores and their gradient. _scores/exact.py and _scores/derivatives.py define them.
#pragma once

#include "null_space.h"

namespace jaxsketch {

// The operands (A, weights, ridge).
template <typename T>
struct ScoreOperands {
  explicit ScoreOperands(const Call& call)
      : A(call.operand<T>(0, {any, any})),
        n(A.size(0)),
        d(A.size(1)),
        weights(call.optional<T>(1, {n})),
        ridge(call.optional<T>(2, {})) {}

  // One member's weighted rows. The roots of the weights are kept in `roots`.
  Rows<T> rows(Index member, T* roots) const {
    const T* own = weights.of(member);
    for (Index i = 0; own && i < n; ++i) roots[i] = std::sqrt(own[i]);
    return {A.of(member), n, d, nullptr, own ? roots : nullptr};
  }

  Array<const T> A;
  Index n, d;
  Array<const T> weights, ridge;
};

// Whether the scores are imprecise. A tiny ridge leaves an exact dependency ill conditioned, but no
// row has a part in it. So a doubt is settled without the ridge.
template <typename T>
bool settle_doubt(Whitener<T>& whitener, Estimate<T>& white, const T* ridge,
                  std::optional<Estimate<T>>& storage) {
  if (!(white.imprecise() && ridge && *ridge > 0)) return white.imprecise();
  Estimate<T>& bare = storage ? *storage : storage.emplace(white.d);
  whitener.whiten(bare, nullptr, nullptr);
  if (!bare.imprecise()) drop_faint_directions(white);
  return bare.imprecise();
}

// (A, weights, ridge) → (scores, valid, rank, condition, imprecise).
template <typename T>
void scores(const Call& call) {
  const ScoreOperands<T> given(call);
  const Index n = given.n, d = given.d;
  const auto out = call.result<T>({n});
  share_members(call, 2 * nanoseconds_for_whitening<T>(n, d), [&](Tasks& members, Index threads) {
    Whitener<T> whitener(call, threads, n, d);
    Estimate<T> white(d);
    std::optional<Estimate<T>> bare;
    for (Index member = 0; members.next(member);) {
      // A panel is read before its scores are written, so they can take the place of its weights.
      T* values = out.of(member);
      const T* ridge = given.ridge.of(member);
      whitener.read(given.rows(member, values));
      whitener.whiten(white, ridge, nullptr);
      const bool imprecise = settle_doubt(whitener, white, ridge, bare);
      call.put<bool>(1, member, white.valid);
      call.put<std::int32_t>(2, member, white.rank);
      call.put<T>(3, member, white.valid ? white.condition : not_a_number<T>);
      call.put<bool>(4, member, imprecise || !white.valid);
      const Rows<T> basis = whitener.in_directions(white, whitener.rows(), white.rank);
      whitener.sweeps().visit(basis, n, [=](const Piece<T>& piece) {
        T* own = values + piece.first;
        row_products(piece.rows, piece.rows, piece.count, d, own, own,
                     [](auto, auto score) { return score > 1 ? 1 : score; });
      });
      if (!white.valid) std::fill_n(values, n, not_a_number<T>);
    }
  });
}

// With whitened rows bᵢ = aᵢ·T, cotangents g and M = Σ gᵢ·wᵢ·bᵢᵀbᵢ, the gradients are
//     2·wᵢ·(gᵢ·bᵢ − bᵢ·M)·Tᵀ in aᵢ,   (gᵢ·bᵢ − bᵢ·M)·bᵢᵀ in wᵢ,   and −tr(M·TᵀT) in the ridge.
template <typename T>
class ScoreGradient {
 public:
  ScoreGradient(const Call& call, Index threads, const ScoreOperands<T>& given)
      : given_(&given),
        n_(given.n),
        d_(given.d),
        whitener_(call, threads, n_, d_, 2),
        white_(d_),
        null_(d_),
        units_(d_),
        M_(d_, d_),
        back_(d_, d_),
        roots_(given.weights.present() ? n_ : 0) {}

  // A gradient that is null is not wanted.
  void find(Index member, const T* g, T* in_A, T* in_weights, T* in_ridge) {
    const Index n = n_, d = d_;
    const T *w = given_->weights.of(member), *ridge = given_->ridge.of(member);
    whitener_.read(given_->rows(member, roots_.data()));
    whitener_.whiten(white_, ridge, nullptr);
    if (ridge && rank_without_faint_directions(white_) < white_.rank) {
      settle_doubt(whitener_, white_, ridge, bare_);
    }
    if (!white_.valid) std::fill_n(white_.directions[0], d, not_a_number<T>);
    if (ridge && white_.rank < d) shorten_directions();
    const Rows<T> basis =
        whitener_.in_directions(white_, {given_->A.of(member), n, d}, white_.rank);
    for (Index j = 0; j < d; ++j) {
      map(d, back_[j], times, white_.directions[j], white_.column_scale);
      if (j >= white_.rank) set_zero(d, back_[j]);
    }
    sum_outer_products(basis, g, w, M_);
    if (white_.condition > harmless_condition) divide_by_gram(basis, w, ridge ? *ridge : 0);
    if (in_ridge) *in_ridge = ridge_gradient();
    if (!in_A && !in_weights) return;
    whitener_.sweeps().visit(basis, n, [&](const Piece<T>& piece) {
      const Index stride = piece.rows.stride, count = piece.count;
      const Strided<T> inner{piece.spare, stride}, outer{piece.spare + panel_rows * stride, stride};
      product<false, Update::assign>(piece.rows, M_.read(0, 0), d, inner, count, d);
      for (Index i = 0, row = piece.first; i < count; ++i, ++row) {
        T* own = inner.data + i * stride;
        const auto difference = [g = g[row]](auto b, auto bM) { return g * b - bM; };
        map(d, own, difference, piece.row(i), own);
        if (in_weights) in_weights[row] = dot(d, own, piece.row(i));
        rescale(d, own, w ? 2 * w[row] : 2, own);
      }
      if (!in_A) return;
      product<false, Update::assign, T>({inner.data, stride}, back_.read(0, 0), d, outer, count, d);
      write_piece<T>({outer.data, stride}, piece, d, in_A);
    });
  }

 private:
  // Any ridge would remove their parts in A's null space.
  void shorten_directions() {
    set_relative_units(white_, units_);
    null_.find(white_, units_);
    for (Index j = 0; j < white_.rank; ++j) null_.project_out(white_.directions[j], units_);
  }

  // Σ gᵢ·wᵢ·bᵢᵀbᵢ, where null stands for ones.
  void sum_outer_products(const Rows<T>& basis, const T* g, const T* w, const Table<T>& out) {
    const Index d = d_, stride = stride_for<T>(d);
    const T* lower = whitener_.sweeps().sum(
        basis, n_, gram_size<T>(d), tiles_in_triangle<T>(d), [=](const Piece<T>& piece) {
          for (Index i = 0, row = piece.first; i < piece.count; ++i, ++row) {
            const T weight = (g ? g[row] : 1) * (w ? w[row] : 1);
            rescale(d, piece.spare + i * stride, weight, piece.row(i));
          }
          add_lower_triangle<T>({piece.spare, stride}, piece.rows, piece.count, d, piece.sums,
                                *piece.prefetch);
        });
    for (Index i = 0; i < d; ++i) {
      set_zero(d, out[i]);
      for (Index j = 0; j <= i; ++j) out[i][j] = out[j][i] = lower[i * stride + j];
    }
  }

  // As `_inverse_gram`. For a Gram matrix I − E, Newton's two steps give I + E + E² + E³.
  void divide_by_gram(const Rows<T>& basis, const T* w, T ridge) {
    const Index d = d_;
    const Table<T> excess(d, d), next(d, d), term(d, d);
    sum_outer_products(basis, nullptr, w, excess);
    for (Index i = 0; i < d; ++i) {
      for (Index j = 0; ridge > 0 && j < d; ++j) excess[i][j] += ridge * dot(d, back_[i], back_[j]);
      excess[i][i] -= 1;
      map(d, term[i], same, M_[i]);
    }
    for (int power = 1; power <= 3; ++power) {
      product<false, Update::assign>(excess.read(0, 0), term.read(0, 0), d, next.at(0, 0), d, d);
      for (Index i = 0; i < d; ++i) {
        rescale<T>(d, term[i], -1, next[i]);
        add_multiple<T>(d, M_[i], 1, term[i]);
      }
    }
  }

  T ridge_gradient() {
    T total = 0;
    for (Index j = 0; j < white_.rank; ++j) {
      combine_rows<T>(back_.read(0, 0), M_[j], white_.rank, d_, units_);
      total -= dot<T>(d_, units_, back_[j]);
    }
    return total;
  }

  const ScoreOperands<T>* given_;
  Index n_, d_;
  Whitener<T> whitener_;
  Estimate<T> white_;
  std::optional<Estimate<T>> bare_;
  NullSpace<T> null_;
  Row<T> units_;
  Table<T> M_, back_;
  Scratch<T> roots_;
};

// (A, weights, ridge, the cotangents of the scores and the condition) → those of the first three.
template <typename T>
void scores_pullback(const Call& call) {
  const ScoreOperands<T> given(call);
  const Index n = given.n, d = given.d;
  const auto g = call.operand<T>(3, {n});
  const auto in_A = call.if_wanted<T>(0, {n, d}), in_weights = call.if_wanted<T>(1, {n});
  const auto in_ridge = call.if_wanted<T>(2, {});
  share_members(call, 6 * nanoseconds_for_whitening<T>(n, d), [&](Tasks& members, Index threads) {
    ScoreGradient<T> gradient(call, threads, given);
    for (Index member = 0; members.next(member);) {
      gradient.find(member, g.of(member), in_A.of(member), in_weights.of(member),
                    in_ridge.of(member));
    }
  });
}

}  // namespace jaxsketch
