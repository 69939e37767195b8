// The Gram matrix of a sparse A, or of A·T, without forming dense rows unless they are cheaper.
//
// Tᵀ(AᵀA)T squares the condition number, but only in the columns of T along which A is small. Those
// few are measured on the rows themselves, so the cost is that of the entries for redundant
// dummies, and the error stays of order κ·ε however many there are.
#pragma once

#include <vector>

#include "gram.h"
#include "sparse_rows.h"

namespace jaxsketch {

template <typename T>
[[gnu::always_inline]] inline void add_pairs(const Entries<T> entries, ScatteredSum<T>& table) {
  in_blocks(entries.count, [&](auto size, Index first) __attribute__((always_inline)) {
    Index columns[size];
    T *rows[size], values[size];
#pragma GCC unroll 4
    for (Index i = 0; i < size.value; ++i) {
      columns[i] = entries.columns[first + i];
      values[i] = entries.values[first + i];
      rows[i] = table.row(columns[i]);
#pragma GCC unroll 4
      for (Index j = 0; j <= i; ++j) rows[i][columns[j]] += values[i] * values[j];
    }
    for (Index j = 0; j < first; ++j) {
      const Index column = entries.columns[j];
      const T value = entries.values[j];
#pragma GCC unroll 4
      for (Index i = 0; i < size.value; ++i) rows[i][column] += values[i] * value;
    }
  });
}

// AᵀA from the pairs of entries in each row, in a packed lower triangle.
template <typename T>
void gram_by_pairs(const Call& call, Index threads, const Csr<T>& matrix, double nanoseconds,
                   T* G) {
  const Index d = matrix.width;
  std::vector<Index> starts(d + 1);
  for (Index i = 0; i < d; ++i) starts[i + 1] = starts[i] + round_up(i + 1, lanes<T>);
  CompensatedSum<T> total(starts.back());
  Parts(matrix.height, nanoseconds, starts.back()).add_to(total, call, threads, [&] {
    // The slack keeps a row whose columns do not ascend inside the table.
    return [A = matrix, table = ScatteredSum<T>(starts, d), values = Scratch<T>(d)](
               Index first, Index end) mutable {
      for (Index row = first; row < end; ++row) {
        add_pairs(A.read(row, values.data()), table);
      }
      return table.finish();
    };
  });
  mirror([&](Index i) { return total.data() + starts[i]; }, d, G);
}

// With Y = A·right, or A itself if `right` is null: YᵀY, and AᵀY after it if there is a `right`.
template <typename T>
class DenseRowSums {
 public:
  DenseRowSums(const Csr<T>& matrix, const PaddedMatrix<T>* right, Index width,
               const std::vector<Index>& starts)
      : matrix_(matrix),
        right_(right),
        stride_(round_up(width, lanes<T>)),
        gram_size_(gram_size<T>(width)),
        products_(stride_, stride_, false),
        gram_(gram_size_),
        cross_(starts, 0),
        values_(matrix.width),
        panel_(panel_rows * stride_),
        sums_(gram_size_ + starts.back()) {}

  T* operator()(Index first, Index end) {
    for (Index panels = 1; first < end; first += panel_rows, ++panels) {
      const Index count = std::min(panel_rows, end - first);
      if (!right_) panel_.clear();
      for (Index i = 0; i < count; ++i)
        fill(matrix_.read(first + i, values_.data()), &panel_[i * stride_]);
      products_.add({panel_.data(), panel_rows, stride_}, 0, count, count, sums_.data());
      if (panels % (run_rows / panel_rows) == 0) gram_.absorb(sums_.data());
    }
    gram_.absorb(sums_.data());
    std::copy_n(gram_.data(), gram_size_, sums_.data());
    gram_.clear();
    T* cross = cross_.finish();
    std::swap_ranges(cross, cross + sums_.size() - gram_size_, sums_.data() + gram_size_);
    return sums_.data();
  }

 private:
  void fill(const Entries<T>& entries, T* row) {
    if (right_) {
      right_->combine(entries, row);
      add_outer_product(entries, row, stride_, cross_);
    } else {
      for (Index at = 0; at < entries.count; ++at) row[entries.columns[at]] = entries.values[at];
    }
  }

  Csr<T> matrix_;
  const PaddedMatrix<T>* right_;
  Index stride_, gram_size_;
  OuterProducts<T> products_;
  CompensatedSum<T> gram_;
  ScatteredSum<T> cross_;
  Scratch<T> values_, panel_, sums_;
};

// Writes YᵀY, and returns the sums of `DenseRowSums`.
template <typename T>
CompensatedSum<T> gram_of_dense_rows(const Call& call, Index threads, const Csr<T>& A,
                                     const PaddedMatrix<T>* right, Index width, T* G) {
  const std::vector<Index> starts = equal_rows(right ? A.width : 0, right ? right->stride() : 0);
  const Index size = gram_size<T>(width) + starts.back();
  const double nanoseconds = nanoseconds_for_product<T>(A.height, width, width) +
                             static_cast<double>(A.stored * (right ? 1 + width / lanes<T> : 1));
  CompensatedSum<T> total(size);
  Parts(A.height, nanoseconds, size).add_to(total, call, threads, [&] {
    return DenseRowSums<T>(A, right, width, starts);
  });
  mirror_padded(total.data(), width, G);
  return total;
}

template <typename T>
void plain_sparse_gram(const Call& call, Index threads, const Csr<T>& A, T* G) {
  const double by_pairs = A.pairs() + static_cast<double>(A.stored + 2 * A.height);
  if (by_pairs <
      nanoseconds_for_product<T>(A.height, A.width, A.width) + static_cast<double>(A.stored)) {
    gram_by_pairs(call, threads, A, by_pairs, G);
  } else {
    gram_of_dense_rows<T>(call, threads, A, nullptr, A.width, G);
  }
}

// The columns t of T in which tᵀGt is far less than its terms. `images` has the rows (Gt)ᵀ.
template <typename T>
std::vector<Index> cancelling_columns(const T* G, const T* transform, const T* images, Index d,
                                      Index outputs) {
  // Sums of equal terms are off by some ulps, and the cancellation multiplies that.
  constexpr T most_cancellation = 16;
  const Scratch<T> terms(outputs), sums(outputs);
  for (Index i = 0; i < d; ++i) {
    for (Index j = 0; j < outputs; ++j) {
      const T entry = transform[i * outputs + j];
      terms[j] += entry * G[i * d + i] * entry;
      sums[j] += entry * images[j * d + i];
    }
  }
  std::vector<Index> columns;
  for (Index j = 0; j < outputs; ++j) {
    if (terms[j] > most_cancellation * sums[j]) columns.push_back(j);
  }
  return columns;
}

template <typename T>
void transformed_sparse_gram(const Call& call, Index threads, const Csr<T>& A, const T* transform,
                             Index outputs, T* out) {
  const Index d = A.width;
  const Scratch<T> G(d * d), product(d * outputs);
  const Transform<T> right(transform, d, outputs);
  plain_sparse_gram(call, threads, A, G.data());
  multiply<T>(call, threads, {G.data(), d, d}, right, product.data());
  const Scratch<T> images = transposed(product.data(), d, outputs);

  const std::vector<Index> small =
      cancelling_columns(G.data(), transform, images.data(), d, outputs);
  const auto count = static_cast<Index>(small.size());
  const Scratch<T> among_small(count * count), small_images(count * d);
  if (count > 0) {
    const PaddedMatrix<T> directions(d, count);
    for (Index i = 0; i < d; ++i) {
      for (Index j = 0; j < count; ++j) directions.row(i)[j] = transform[i * outputs + small[j]];
    }
    const auto sums = gram_of_dense_rows(call, threads, A, &directions, count, among_small.data());
    const T* cross = sums.data() + gram_size<T>(count);
    for (Index i = 0; i < d; ++i) {
      for (Index j = 0; j < count; ++j)
        small_images[j * d + i] = cross[i * directions.stride() + j];
    }
  }

  multiply<T>(call, threads, {images.data(), outputs, d}, right, out, Wanted::lower_triangle);
  // A small direction's row is accurate, and its column is not.
  const Scratch<T> rows(count * outputs);
  multiply<T>(call, threads, {small_images.data(), count, d}, right, rows.data());
  for (Index i = 0; i < count; ++i) {
    for (Index j = 0; j < outputs; ++j) {
      out[j * outputs + small[i]] = out[small[i] * outputs + j] = rows[i * outputs + j];
    }
  }
  for (Index i = 0; i < count; ++i) {
    for (Index j = 0; j < count; ++j)
      out[small[i] * outputs + small[j]] = among_small[i * count + j];
  }
  mirror([=](Index i) { return out + i * outputs; }, outputs, out);
}

// (A, row_scale, column_scale, transform) → the Gram matrix of the product.
template <typename T>
void sparse_gram(const Call& call) {
  CsrOperands<T> A(call);
  const Factors<T> factors(call, A.count, A.height(), A.width());
  const auto out = call.result<T>({factors.outputs, factors.outputs});
  for_each_member(call, A.nanoseconds(A.width()), [&](Index member, Index threads) {
    Csr<T> matrix = A.of(member);
    matrix.row_scale = factors.row_scale.of(member);
    matrix.column_scale = factors.column_scale.of(member);
    if (const T* transform = factors.transform.of(member)) {
      transformed_sparse_gram(call, threads, matrix, transform, factors.outputs, out.of(member));
    } else {
      plain_sparse_gram(call, threads, matrix, out.of(member));
    }
  });
  A.require_intact();
}

}  // namespace jaxsketch
