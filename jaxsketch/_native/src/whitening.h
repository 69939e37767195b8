// Whitening a dense matrix by iterated CholeskyQR. _linalg/whitening.py defines and explains it.
#pragma once

#include <mutex>

#include "elimination.h"
#include "gram.h"

namespace jaxsketch {

// Up to here, what a whitening leaves of κ·ε needs no remedy.
inline constexpr int harmless_condition = 8;

// These two are as in _linalg/lost_rank.py.
template <typename T>
T default_rtol(Index d) {
  return 4 * std::sqrt(static_cast<T>(d)) * epsilon<T>;
}

template <typename T>
T rounding_level(Index d) {
  return (2 + std::sqrt(static_cast<T>(d))) * epsilon<T>;
}

// The rank that `without_faint_directions` in _linalg/whitening.py leaves.
template <typename T>
Index rank_without_faint_directions(const Estimate<T>& white) {
  const T least = 2 * default_rtol<T>(white.d);
  Index rank = 0;
  while (rank < white.rank && !(norm(white.d, white.directions[rank]) * least > 1)) ++rank;
  return rank;
}

template <typename T>
void drop_faint_directions(Estimate<T>& white) {
  for (const Index rank = rank_without_faint_directions(white); white.rank > rank;) {
    T* direction = white.directions[--white.rank];
    rescale(white.d, direction, 1 / norm(white.d, direction), direction);
  }
}

template <typename T>
constexpr double nanoseconds_for_whitening(Index count, Index d) {
  return nanoseconds_for_product<T>(count, d, d) + nanoseconds_for_elimination<T>(d);
}

// One thread's means of reading and whitening matrices of `count` rows, one after another.
template <typename T>
class Whitener {
 public:
  Whitener(const Call& call, Index threads, Index count, Index d, Index spare_panels = 1)
      : count_(count),
        d_(d),
        sweeps_(call, threads, d, d, true, spare_panels),
        elimination_(d),
        transform_(d, d),
        raw_(gram_size<T>(d)),
        highest_(d),
        lowest_(d),
        probe_(d) {
    require(count > 0 && d > 0, "a matrix is empty");
  }

  Sweeps<T>& sweeps() { return sweeps_; }
  const Rows<T>& rows() const { return rows_; }

  // Takes up a matrix, which may have indices and a row scale, and measures its Gram matrix.
  void read(const Rows<T>& given) {
    given_ = rows_ = given;
    const Index stride = stride_for<T>(d_);
    // Rows that cannot be read where they lie are copied only once, if they fit the cache.
    const bool copied = given.indices || given.row_scale || count_ <= panel_rows;
    if (copied && count_ * stride * bytes<T> <= Index{1} << 19) {
      const Index height = round_up(count_, tile_rows) + 1;
      const Table<T>& copy = copy_ ? *copy_ : copy_.emplace(height, d_);
      sweeps_.gather(given, count_, copy[0]);
      rows_ = {copy[0], height, d_};
      rows_.unread = stride - d_;
    }
    std::copy_n(lower_gram(sweeps_, rows_, count_), raw_.size(), raw_.data());
  }

  // A matrix that states its rounding gives no evidence of lost rank.
  void whiten(Estimate<T>& white, const T* ridge, const T* stated) {
    constexpr Index most_passes = 6;
    const Index stride = stride_for<T>(d_);
    const T rounding = stated ? *stated : rounding_level<T>(d_);
    white.restart();
    const T* measured = first_gram(white, ridge);
    elimination_.improve(white, {measured, stride}, ridge, rounding);
    while (!white.settled && white.passes < most_passes) {
      measured = lower_gram(sweeps_, in_directions(white, rows_, d_), count_);
      elimination_.improve(white, {measured, stride}, ridge, rounding);
    }
    white.lost_rank = !stated && white.rank < d_ && contradicts(white);
  }

  // These rows times the first `count` directions, and then zeros.
  Rows<T> in_directions(const Estimate<T>& white, Rows<T> rows, Index count) {
    // Unless that could overflow, the column scale joins the transform, which saves a copy.
    rows.column_scale = white.in_safe_range ? nullptr : white.column_scale.data();
    const T* scale = white.in_safe_range ? white.column_scale.data() : nullptr;
    transform_.set([=, directions = white.directions.read(0, 0)](Index i, Index j) {
      return j < count ? directions.data[j * directions.stride + i] * (scale ? scale[i] : 1) : 0;
    });
    rows.transform = &transform_;
    return rows;
  }

  // Writes Â·transform, and whitens that once more where it lies. This uses the estimate up.
  void write_basis(Estimate<T>& white, T* U) {
    const Index d = d_, rank = white.rank;
    const auto write = [=](const Piece<T>& piece) { write_piece(piece.rows, piece, d, U); };
    const T* measured = sweeps_.sum(in_directions(white, rows_, rank), count_, gram_size<T>(d),
                                    tiles_in_triangle<T>(d), [&](const Piece<T>& piece) {
                                      write(piece);
                                      add_lower_triangle(piece.rows, piece.rows, piece.count, d,
                                                         piece.sums, *piece.prefetch);
                                    });
    white.restart();
    white.directions.clear();
    for (Index i = 0; i < d; ++i) white.directions[i][i] = 1;
    white.rank = rank;
    white.passes = 1;
    elimination_.improve(white, {measured, stride_for<T>(d)}, nullptr, rounding_level<T>(d));
    sweeps_.visit(in_directions(white, {U, count_, d}, rank), count_, write);
  }

  // The largest absolute entry of each column. It lasts until the next call.
  const T* magnitudes() {
    find_extremes(rows_, nullptr, [](const T*, T*) { return T{0}; });
    map(
        d_, highest_.data(), [](auto high, auto low) { return larger(high, -low); }, highest_,
        lowest_);
    std::fill(highest_ + d_, highest_ + highest_.size(), T{0});
    return highest_;
  }

 private:
  // The Gram matrix as it was read, unless a square that matters overflowed or underflowed.
  const T* first_gram(Estimate<T>& white, const T* ridge) {
    const T limit = std::sqrt(std::numeric_limits<T>::max());
    const T* sizes = nullptr;
    for (Index i = 0; i < d_; ++i) {
      const T squares = raw_[i * stride_for<T>(d_) + i] + (ridge ? *ridge : 0);
      if (squares > 1 / limit && squares < limit) continue;
      if (!sizes) sizes = magnitudes();
      white.in_safe_range &= squares == 0 && sizes[i] == 0;
    }
    if (white.in_safe_range || !sizes) return raw_.data();
    for (Index i = 0; i < d_; ++i) {
      white.column_scale[i] = power_of_two_scale(larger(sizes[i], ridge ? std::sqrt(*ridge) : 0));
    }
    Rows<T> rows = rows_;
    rows.column_scale = white.column_scale;
    return lower_gram(sweeps_, rows, count_);
  }

  // Each column's extremes over the rows that are counted, and the largest `judge(row, spare)`.
  template <typename Judge>
  T find_extremes(const Rows<T>& rows, const T* counted, Judge judge) {
    const Index d = d_, size = highest_.size();
    std::fill_n(highest_.data(), size, -infinity<T>);
    std::fill_n(lowest_.data(), size, infinity<T>);
    T worst = 0;
    std::mutex mutex;
    sweeps_.visit(rows, count_, [&](const Piece<T>& piece) {
      T *high = piece.spare, *low = high + size, own = 0;
      const auto is_counted = [&](Index i) { return !counted || counted[piece.first + i] != 0; };
      for (Index at = 0; at < d; at += lanes<T>) {
        Vector<T> most = Vector<T>{} - infinity<T>, least = -most;
        for (Index i = 0; i < piece.count; ++i) {
          if (!is_counted(i)) continue;
          most = larger(most, load(piece.row(i) + at));
          least = smaller(least, load(piece.row(i) + at));
        }
        store(high + at, most);
        store(low + at, least);
      }
      for (Index i = 0; i < piece.count; ++i) {
        if (is_counted(i)) own = larger(own, judge(piece.row(i), low + size));
      }
      const std::lock_guard lock(mutex);
      map(d, highest_.data(), larger, highest_, high);
      map(d, lowest_.data(), smaller, lowest_, low);
      worst = larger(worst, own);
    });
    return worst;
  }

  // As `contradicts_null_space` in _linalg/lost_rank.py.
  bool contradicts(const Estimate<T>& white) {
    constexpr T stray_cutoffs = 8, involved = 0.01, limit = precision_limit, eps = epsilon<T>;
    const Index d = d_;
    T* probe = probe_;
    set_zero(d, probe);
    for (Index j = white.rank; j < d; ++j) {
      const double irregular = 1.5 + std::sin(static_cast<double>(j * j + 1)) / 2;
      add_multiple(d, probe, static_cast<T>(irregular), white.directions[j]);
    }
    rescale(d, probe, 1 / norm(d, probe), probe);
    Rows<T> unweighted = given_;
    unweighted.row_scale = nullptr;
    const T* scale = white.column_scale;
    const T cosine = find_extremes(unweighted, given_.row_scale, [=](const T* row, T* scaled) {
      map(d, scaled, times, row, scale);
      rescale(d, scaled, 1 / larger(magnitude(d, scaled), std::numeric_limits<T>::min()), scaled);
      return square(dot(d, scaled, probe)) / larger(dot(d, scaled, scaled), T{1});
    });
    const T rtol = default_rtol<T>(d);
    if (cosine > square(stray_cutoffs * rtol * white.condition) && cosine > eps / 4) return true;
    for (Index c = 0; c < d; ++c) {
      const T spread = highest_[c] - lowest_[c], size = std::abs(highest_[c]);
      const bool varies = spread > rtol * size || (size * eps > limit && spread > T{0.5});
      if (!(varies && spread * limit < eps * size)) continue;
      T share = 0;
      for (Index j = white.rank; j < d; ++j) share += square(white.directions[j][c]);
      if (share > square(involved)) return true;
    }
    return false;
  }

  Index count_, d_;
  Sweeps<T> sweeps_;
  Elimination<T> elimination_;
  Transform<T> transform_;
  Scratch<T> raw_;
  Row<T> highest_, lowest_, probe_;
  std::optional<Table<T>> copy_;
  Rows<T> given_, rows_;
};

// Writes the fields of a `Whitening`, from result `place` on.
template <typename T>
void write_whitening(const Estimate<T>& white, const Call& call, std::size_t place, Index member) {
  const Index d = white.d;
  const auto matrix = [&](std::size_t at) { return call.result<T>(at, {d, d}).of(member); };
  std::copy_n(white.column_scale.data(), d, call.result<T>(place, {d}).of(member));
  write_as_columns(white.directions, 0, white.rank, d, matrix(place + 1));
  if (!white.valid) std::fill_n(matrix(place + 1), d * d, not_a_number<T>);
  write_rows(white.factor, white.rank, d, matrix(place + 2));
  write_as_columns(white.directions, white.rank, d, d, matrix(place + 3));
  call.put<std::int32_t>(place + 4, member, white.rank);
  call.put<T>(place + 5, member, white.condition);
  call.put<bool>(place + 6, member, white.valid);
  call.put<bool>(place + 7, member, white.lost_rank);
  call.put<bool>(place + 8, member, white.imprecise());
}

// (A, row_scale, ridge, stated rounding) → a whitening.
template <typename T>
void whiten(const Call& call) {
  const auto A = call.operand<T>(0, {any, any});
  const Index n = A.size(0), d = A.size(1);
  const auto row_scale = call.optional<T>(1, {n});
  const auto ridge = call.optional<T>(2, {}), stated = call.optional<T>(3, {});
  share_members(call, nanoseconds_for_whitening<T>(n, d), [&](Tasks& members, Index threads) {
    Whitener<T> whitener(call, threads, n, d);
    Estimate<T> white(d);
    for (Index member = 0; members.next(member);) {
      whitener.read({A.of(member), n, d, nullptr, row_scale.of(member)});
      whitener.whiten(white, ridge.of(member), stated.of(member));
      write_whitening(white, call, 0, member);
    }
  });
}

// (A) → a basis that is orthonormal to rounding, and A's whitening.
template <typename T>
void orthonormal_basis(const Call& call) {
  const auto A = call.operand<T>(0, {any, any});
  const Index n = A.size(0), d = A.size(1);
  const auto out = call.result<T>({n, d});
  share_members(call, 3 * nanoseconds_for_whitening<T>(n, d), [&](Tasks& members, Index threads) {
    Whitener<T> whitener(call, threads, n, d);
    Estimate<T> white(d);
    for (Index member = 0; members.next(member);) {
      whitener.read({A.of(member), n, d});
      whitener.whiten(white, nullptr, nullptr);
      write_whitening(white, call, 1, member);
      T* U = out.of(member);
      if (white.valid) whitener.write_basis(white, U);
      if (!white.valid) std::fill_n(U, n * d, not_a_number<T>);
    }
  });
}

}  // namespace jaxsketch
