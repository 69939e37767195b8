// Passes over a dense matrix that treat each row on its own: products, and their row norms.
#pragma once

#include <optional>

#include "small.h"
#include "sweeps.h"
#include "threads.h"

namespace jaxsketch {

// The factors of a pass over a matrix of n rows and d columns, which are three operands in a row.
template <typename T>
struct Factors {
  Factors(const Call& call, std::size_t place, Index n, Index d)
      : row_scale(call.optional<T>(place, {n})),
        column_scale(call.optional<T>(place + 1, {d})),
        transform(call.optional<T>(place + 2, {d, any})),
        outputs(transform.present() ? transform.size(1) : d) {
    require(d > 0 && outputs > 0, "a matrix has no columns");
  }

  Array<const T> row_scale, column_scale, transform;
  Index outputs;
};

// The operands (matrix, indices, row_scale, column_scale, transform) of a pass over dense rows.
template <typename T>
class DensePass {
 public:
  explicit DensePass(const Call& call)
      : matrix_(call.operand<T>(0, {any, any})),
        indices_(call.optional<std::int32_t>(1, {any})),
        factors_(call, 2, count(), inputs()) {}

  Index count() const { return indices_.present() ? indices_.size(0) : matrix_.size(0); }
  Index inputs() const { return matrix_.size(1); }
  Index outputs() const { return factors_.outputs; }
  bool transforms() const { return factors_.transform.present(); }
  double nanoseconds(Index rows) const {
    return nanoseconds_for_product<T>(rows, inputs(), outputs());
  }

  // One member's rows, whose transform is kept in `storage`.
  Rows<T> rows(Index member, std::optional<Transform<T>>& storage) const {
    const Transform<T>* transform =
        transforms() ? &storage.emplace(factors_.transform.of(member), inputs(), outputs())
                     : nullptr;
    return {matrix_.of(member),
            matrix_.size(0),
            inputs(),
            indices_.of(member),
            factors_.row_scale.of(member),
            factors_.column_scale.of(member),
            transform};
  }

 private:
  Array<const T> matrix_;
  Array<const std::int32_t> indices_;
  Factors<T> factors_;
};

// Runs `visit(row_number, entries)` on each of the first `count` rows, on up to `threads` threads.
template <typename T, typename Visit>
void for_each_row(const Call& call, Index threads, const Rows<T>& rows, Index count, Visit visit) {
  const Index outputs = rows.transform ? rows.transform->outputs() : rows.width;
  Sweeps<T> sweeps(call, threads, rows.width, outputs, rows.transform != nullptr);
  sweeps.visit(rows, count, [&](const Piece<T>& piece) {
    for (Index i = 0; i < piece.count; ++i) visit(piece.first + i, piece.row(i));
  });
}

// out = left · right, for a `left` of this height and width.
template <typename T>
void multiply(const Call& call, Index threads, Rows<T> left, const Transform<T>& right, T* out,
              Wanted wanted = Wanted::everything) {
  left.transform = &right;
  left.wanted = wanted;
  const Index outputs = right.outputs();
  for_each_row(call, threads, left, left.height, [=](Index row, const T* entries) {
    std::copy_n(entries, outputs, out + row * outputs);
  });
}

template <typename T, typename Visit>
void for_each_row_of_the_batch(const Call& call, const DensePass<T>& pass, const Array<T>& out,
                               Visit visit) {
  for_each_member(call, pass.nanoseconds(pass.count()), [&](Index member, Index threads) {
    std::optional<Transform<T>> transform;
    T* own = out.of(member);
    for_each_row(call, threads, pass.rows(member, transform), pass.count(),
                 [=](Index row, const T* entries) { visit(own, row, entries); });
  });
}

// (entries) → the same as a matrix. XLA fuses its own reshape with what computes the entries, and
// then vectorises that only along a row.
template <typename T>
void as_rows(const Call& call) {
  const auto out = call.result<T>({any, any});
  const auto entries = call.operand<T>(0, {out.size(0) * out.size(1)});
  for (Index member = 0; member < call.members; ++member) {
    std::copy_n(entries.of(member), entries.size(0), out.of(member));
  }
}

template <typename T>
void transformed(const Call& call) {
  const DensePass<T> pass(call);
  const Index width = pass.outputs();
  for_each_row_of_the_batch(
      call, pass, call.result<T>({pass.count(), width}),
      [=](T* out, Index row, const T* entries) { std::copy_n(entries, width, out + row * width); });
}

// (whole, left, right, depth) → whole − left[:, :depth] · right[:depth].
template <typename T>
void less_product(const Call& call) {
  constexpr Index slab = 1024 / bytes<T>;  // The depth at which a panel still stays in cache.
  const auto whole = call.operand<T>(0, {any, any});
  const Index height = whole.size(0), width = whole.size(1);
  const auto left = call.operand<T>(1, {height, any});
  const auto right = call.operand<T>(2, {left.size(1), width});
  const auto depths = call.operand<std::int32_t>(3, {});
  const auto out = call.result<T>({height, width});
  const double nanoseconds = nanoseconds_for_product<T>(height, left.size(1), width);
  for_each_member(call, nanoseconds, [&](Index member, Index threads) {
    const Index depth = std::clamp<Index>(*depths.of(member), 0, left.size(1));
    const T* from = whole.of(member);
    T* to = out.of(member);
    if (depth == 0) std::copy_n(from, height * width, to);
    for (Index first = 0; first < depth; first += slab, from = to) {
      Rows<T> rows{left.of(member) + first, height, std::min(slab, depth - first)};
      const Transform<T> transform(right.of(member) + first * width, rows.width, width);
      rows.transform = &transform;
      rows.unread = left.size(1) - rows.width;
      for_each_row(call, threads, rows, height, [=](Index row, const T* product) {
        for (Index j = 0; j < width; ++j) to[row * width + j] = from[row * width + j] - product[j];
      });
    }
  });
}

template <typename T>
void squared_row_norms(const Call& call) {
  const DensePass<T> pass(call);
  const Index width = pass.outputs();
  for_each_row_of_the_batch(
      call, pass, call.result<T>({pass.count()}),
      [=](T* out, Index row, const T* entries) { out[row] = squared_norm(entries, width); });
}

}  // namespace jaxsketch
