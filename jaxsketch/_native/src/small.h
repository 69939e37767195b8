// Small dense algebra, on rows that zeros pad to whole vectors.
#pragma once

#include <cmath>
#include <cstdint>
#include <type_traits>

#include "tiles.h"

namespace jaxsketch {

// A matrix with padded rows, and with whole tiles of them. It starts as zeros.
template <typename T>
class Table {
 public:
  Table(Index height, Index width)
      : stride_(stride_for<T>(width)), entries_(round_up(height, tile_rows) * stride_) {}

  T* operator[](Index row) const { return entries_.data() + row * stride_; }
  Strided<T> at(Index i, Index j) const { return {(*this)[i] + j, stride_}; }
  Strided<const T> read(Index i, Index j) const { return {(*this)[i] + j, stride_}; }
  void clear() { entries_.clear(); }

 private:
  Index stride_;
  Scratch<T> entries_;
};

// One padded row.
template <typename T>
class Row : public Scratch<T> {
 public:
  explicit Row(Index width) : Scratch<T>(padded<T>(width)) {}
  operator T*() const { return this->data(); }
};

// out = function(inputs...), a vector at a time.
template <typename T, typename Function, typename... Inputs>
[[gnu::always_inline]] inline void map(Index count, T* out, Function function,
                                       const Inputs&... inputs) {
  for (Index at = 0; at < count; at += lanes<T>) {
    store(out + at, function(load<T>(static_cast<const T*>(inputs) + at)...));
  }
}

// The sum of function(inputs...), which must be 0 in the padding.
template <typename T, typename Function, typename... Inputs>
[[gnu::always_inline]] inline T sum(Index count, Function function, const Inputs&... inputs) {
  Vector<T> total{};
  for (Index at = 0; at < count; at += lanes<T>) {
    total += function(load<T>(static_cast<const T*>(inputs) + at)...);
  }
  return sum_of_lanes<T>(total);
}

// Functions of numbers and of vectors alike.
inline constexpr auto same = [](auto a) { return a; };
inline constexpr auto square = [](auto a) { return a * a; };
inline constexpr auto times = [](auto a, auto b) { return a * b; };
inline constexpr auto over = [](auto a, auto b) { return a / b; };
inline constexpr auto larger = [](auto a, auto b) { return b > a ? b : a; };
inline constexpr auto smaller = [](auto a, auto b) { return b < a ? b : a; };

template <typename T>
[[gnu::always_inline]] inline T dot(Index count, const T* a, const T* b) {
  return sum<T>(count, times, a, b);
}

template <typename T>
[[gnu::always_inline]] inline void add_multiple(Index count, T* out, T multiple, const T* row) {
  map(count, out, [=](auto own, auto other) { return own + multiple * other; }, out, row);
}

template <typename T>
[[gnu::always_inline]] inline void rescale(Index count, T* out, T factor, const T* row) {
  map(count, out, [=](auto value) { return factor * value; }, row);
}

template <typename T>
[[gnu::always_inline]] inline void set_zero(Index count, T* out) {
  map(count, out, [] { return Vector<T>{}; });
}

// The largest absolute value that is not NaN.
template <typename T>
T magnitude(Index count, const T* row) {
  Vector<T> most{};
  for (Index at = 0; at < count; at += lanes<T>) {
    most = larger(most, larger(load(row + at), -load(row + at)));
  }
  return fold_lanes<T>(most, larger);
}

// As `power_of_two_scale` in _core/precision.py.
template <typename T>
T power_of_two_scale(T size) {
  using Bits = std::conditional_t<bytes<T> == 4, std::int32_t, std::int64_t>;
  constexpr Bits fraction = std::numeric_limits<T>::digits - 1;
  constexpr Bits bias = std::numeric_limits<T>::max_exponent - 1, top = 2 * bias + 1;
  Bits bits = 0;
  std::memcpy(&bits, &size, sizeof bits);
  const Bits exponent = (bits >> fraction) & top;
  if (exponent == 0 || exponent == top) return 1;
  bits = std::max<Bits>(2 * bias - 1 - exponent, 1) << fraction;
  std::memcpy(&size, &bits, sizeof bits);
  return size;
}

// A norm whose squares neither overflow nor underflow.
template <typename T>
T norm(Index count, const T* row) {
  const T squares = dot(count, row, row);
  if (squares * square(epsilon<T>) > std::numeric_limits<T>::min() && squares < infinity<T>) {
    return std::sqrt(squares);
  }
  const T unit = power_of_two_scale(magnitude(count, row));
  return std::sqrt(sum<T>(count, [=](auto value) { return square(value * unit); }, row)) / unit;
}

// The next two need no padding.
template <typename T>
T squared_norm(const T* entries, Index count) {
  Vector<T> squares{};
  Index at = 0;
  for (; at + lanes<T> <= count; at += lanes<T>) squares += square(load(entries + at));
  T total = sum_of_lanes<T>(squares);
  for (; at < count; ++at) total += entries[at] * entries[at];
  return total;
}

template <typename T>
bool all_finite(const T* values, Index count) {
  Vector<T> zeros{};
  Index at = 0;
  for (; at + lanes<T> <= count; at += lanes<T>) zeros += load(values + at) * 0;
  T zero = sum_of_lanes<T>(zeros);
  for (; at < count; ++at) zero += values[at] * 0;
  return zero == 0;
}

// Updates c, of this height and width, with aᵀb, or with ab if a is not `Transposed`.
template <bool Transposed, Update How, typename T>
void product(Strided<const T> a, Strided<const T> b, Index depth, Strided<T> c, Index height,
             Index width) {
  for (Index j = 0; j < width; j += tile_columns<T>) {
    for (Index i = 0; i < height; i += tile_rows) {
      tile_over<Transposed, How, T>(width - j, {a.data + (Transposed ? i : i * a.stride), a.stride},
                                    {b.data + j, b.stride}, depth,
                                    {c.data + i * c.stride + j, c.stride});
    }
  }
}

// out = Σ multiples[i]·rows[i].
template <typename T>
void combine_rows(Strided<const T> rows, const T* multiples, Index count, Index width, T* out) {
  for (Index at = 0; at < width; at += lanes<T>) {
    Vector<T> sums[4] = {};
    const T* row = rows.data + at;
    Index i = 0;
    for (; i + 4 <= count; i += 4) {
#pragma GCC unroll 4
      for (Index j = 0; j < 4; ++j) sums[j] += multiples[i + j] * load(row + (i + j) * rows.stride);
    }
    for (; i < count; ++i) sums[0] += multiples[i] * load(row + i * rows.stride);
    store(out + at, (sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
}

// out[i] = finish(from[i], rows[i]·others[i]). With a stride of 0, the others are one vector.
template <typename T, typename Finish>
void row_products(Strided<const T> rows, Strided<const T> others, Index count, Index width,
                  const T* from, T* out, Finish finish) {
  const auto row = [=](Index i) { return rows.data + i * rows.stride; };
  const auto other = [=](Index i) { return others.data + i * others.stride; };
  const auto terms = [=](Index i) { return load(row(i)) * load(other(i)); };
  Index i = 0;
  for (; width <= lanes<T> && i + lanes<T> <= count; i += lanes<T>) {
    store(out + i, finish(load(from + i), sums_of_lanes<T>(terms, i)));
  }
  for (; i < count; ++i) out[i] = finish(from[i], dot(width, row(i), other(i)));
}

// out = from − rows·x.
template <typename T>
void subtract_products(const T* from, Strided<const T> rows, const T* x, Index count, Index width,
                       T* out) {
  row_products(rows, {x, 0}, count, width, from, out, [](auto a, auto b) { return a - b; });
}

template <typename T>
void write_unpadded(Strided<const T> rows, Index count, Index width, T* out) {
  // Whole vectors run on into rows that are written later, so the last few are copied exactly.
  const Index whole = count + 1 - pieces(round_up(width, lanes<T>), width);
  for (Index i = 0; i < count; ++i) {
    if (i < whole) map(width, out + i * width, same, rows.data + i * rows.stride);
    if (i >= whole) std::copy_n(rows.data + i * rows.stride, width, out + i * width);
  }
}

// The next three go between tables and the d×d matrices of a call, which are zero elsewhere.
template <typename T>
void copy_columns(const T* matrix, Index d, Index first, Index end, const Table<T>& rows) {
  for (Index j = first; j < end; ++j) {
    for (Index i = 0; i < d; ++i) rows[j][i] = matrix[i * d + j];
  }
}

template <typename T>
void write_as_columns(const Table<T>& rows, Index first, Index end, Index d, T* matrix) {
  for (Index i = 0; i < d; ++i) {
    for (Index j = 0; j < d; ++j) matrix[i * d + j] = first <= j && j < end ? rows[j][i] : 0;
  }
}

template <typename T>
void write_rows(const Table<T>& rows, Index end, Index d, T* matrix) {
  write_unpadded(rows.read(0, 0), end, d, matrix);
  std::fill(matrix + end * d, matrix + d * d, T{0});
}

}  // namespace jaxsketch
