// A null space in the user's units. _solvers/null_space.py defines and explains it.
#pragma once

#include "whitening.h"

namespace jaxsketch {

// The column scale up to a common factor, and ones in the padding. Returns that factor.
template <typename T>
T set_relative_units(const Estimate<T>& white, const Row<T>& units) {
  const T* scale = white.column_scale;
  const auto [least, most] = std::minmax_element(scale, scale + white.d);
  const T common = power_of_two_scale(std::sqrt(*most) * std::sqrt(*least));
  std::fill_n(units.data(), units.size(), T{1});
  for (Index i = 0; i < white.d; ++i) units[i] = scale[i] * common;
  return common;
}

// Orthonormal rows that span a null space. At full rank it holds no memory.
template <typename T>
class NullSpace {
 public:
  explicit NullSpace(Index d) : d_(d) {}

  Index size() const { return size_; }

  void find(const Estimate<T>& white, const T* units) {
    size_ = 0;
    if (white.rank < d_) extract(white, units);
  }

  void write(T* matrix) const {
    if (basis_) write_as_columns(*basis_, 0, size_, d_, matrix);
    if (!basis_) std::fill_n(matrix, d_ * d_, T{0});
  }

  // x loses its part in the null space. Twice, since the first may cancel most of x.
  void project_out(T* x) const {
    for (Index j = 0; basis_ && j < 2 * size_; ++j) {
      const T* vector = (*basis_)[j % size_];
      add_multiple(d_, x, -dot(d_, vector, x), vector);
    }
  }

  // The same for the x that is `units` times this one.
  void project_out(T* scaled, const T* units) const {
    if (size_ == 0) return;
    map(d_, scaled, times, scaled, units);
    project_out(scaled);
    map(d_, scaled, over, scaled, units);
  }

  void part_of(const T* x, T* part) const {
    set_zero(d_, part);
    for (Index j = 0; basis_ && j < size_; ++j) {
      add_multiple(d_, part, dot(d_, (*basis_)[j], x), (*basis_)[j]);
    }
  }

 private:
  void extract(const Estimate<T>& white, const T* units) {
    const Index d = d_, count = d - white.rank;
    const Table<T>& basis = basis_.emplace(count, d);
    const Table<T> rest(count, d);
    const Row<T> noise(d), squares(d), mixture(d), found(d);
    const auto add_squares = [](auto total, auto entry) { return total + entry * entry; };
    for (Index j = 0; j < white.rank; ++j) {
      map(d, squares.data(), add_squares, squares, white.directions[j]);
    }
    const T rtol = default_rtol<T>(d), most_noise = T{0.1} / std::sqrt(static_cast<T>(d));
    const T negligible = std::min(2 * rtol, T{0.25} / std::sqrt(sum<T>(d, same, squares)));
    for (Index c = 0; c < d; ++c) noise[c] = std::min(rtol * std::sqrt(squares[c]), most_noise);
    for (Index j = 0; j < count; ++j) map(d, rest[j], same, white.directions[white.rank + j]);

    for (; size_ < count; ++size_) {
      set_zero(d, squares.data());
      for (Index j = 0; j < count; ++j) map(d, squares.data(), add_squares, squares, rest[j]);
      Index pivot = 0;
      T largest = 0;
      for (Index c = 0; c < d; ++c) {
        const T involvement = std::sqrt(squares[c]);
        if (!(involvement > noise[c] && units[c] * involvement > largest)) continue;
        pivot = c;
        largest = units[c] * involvement;
      }
      for (Index j = 0; j < count; ++j) mixture[j] = rest[j][pivot] / std::sqrt(squares[pivot]);
      combine_rows<T>(rest.read(0, 0), mixture, count, d, found);
      for (Index j = 0; j < count; ++j) add_multiple<T>(d, rest[j], -mixture[j], found);

      T* vector = basis[size_];
      for (Index c = 0; c < d; ++c) vector[c] = std::abs(found[c]) > noise[c] ? found[c] : 0;
      T leak = 0;
      for (Index j = 0; j < white.rank; ++j) leak += square(dot(d, white.factor[j], vector));
      map(d, vector, times, std::sqrt(leak) <= negligible ? vector : found.data(), units);
      rescale(d, vector, power_of_two_scale(magnitude(d, vector)), vector);
      project_out(vector);
      const T length = norm(d, vector);
      map(d, vector, [=](auto entry) { return entry / length; }, vector);
    }
  }

  Index d_, size_ = 0;
  std::optional<Table<T>> basis_;
};

// (null_space, transform, factor, units, rank) → orthonormal columns, and then zeros.
template <typename T>
void null_basis(const Call& call) {
  const Index d = call.operand<T>(0, {any, any}).size(0);
  const auto null = call.operand<T>(0, {d, d}), transform = call.operand<T>(1, {d, d});
  const auto factor = call.operand<T>(2, {d, d}), units = call.operand<T>(3, {d, 1});
  const auto ranks = call.operand<std::int32_t>(4, {});
  const auto out = call.result<T>({d, d});
  share(call, call.members, static_cast<double>(d * d), [&](Tasks& members) {
    Estimate<T> white(d);
    NullSpace<T> space(d);
    for (Index member = 0; members.next(member);) {
      white.rank = std::clamp<Index>(*ranks.of(member), 0, d);
      if (white.rank < d) {
        copy_columns(transform.of(member), d, 0, white.rank, white.directions);
        copy_columns(null.of(member), d, white.rank, d, white.directions);
        for (Index i = 0; i < d; ++i) std::copy_n(factor.of(member) + i * d, d, white.factor[i]);
        std::copy_n(units.of(member), d, white.norms.data());
      }
      space.find(white, white.norms);
      space.write(out.of(member));
    }
  });
}

}  // namespace jaxsketch
