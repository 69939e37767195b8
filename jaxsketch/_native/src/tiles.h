// The inner loop of every dense product: a tile of the result that stays in registers.
#pragma once

#include "vectors.h"

namespace jaxsketch {

// Twelve sums, three vectors and a scalar fill the sixteen registers of AVX2.
inline constexpr Index tile_rows = 4;
inline constexpr Index tile_vectors = 3;
template <typename T>
static constexpr Index tile_columns = tile_vectors * lanes<T>;

enum class Update : std::uint8_t { assign, add, subtract };

// The width of a matrix once it is padded to whole tiles and whole vectors.
template <typename T>
constexpr Index padded(Index width) {
  return round_up(width, std::max(tile_rows, lanes<T>));
}

// The distance between padded rows. At a large power of two they would share a few cache sets.
template <typename T>
constexpr Index stride_for(Index width) {
  const Index size = padded<T>(width);
  return size * bytes<T> % (4 * line_bytes) == 0 ? size + line_bytes / bytes<T> : size;
}

template <typename T>
struct Strided {
  T* data;
  Index stride;
};

// Updates c with aᵀb, or with ab if a is not `Transposed`, summed over `depth` rows of b.
template <Index Rows, Index Vectors, bool Transposed, Update How, typename T>
inline void tile(Strided<const T> a, Strided<const T> b, Index depth, Strided<T> c) {
  Vector<T> sums[Rows][Vectors] = {};
#pragma GCC unroll 2
  for (Index step = 0; step < depth; ++step) {
    Vector<T> right[Vectors];
#pragma GCC unroll 3
    for (Index j = 0; j < Vectors; ++j) right[j] = load(b.data + step * b.stride + j * lanes<T>);
#pragma GCC unroll 8
    for (Index i = 0; i < Rows; ++i) {
      const T left = a.data[Transposed ? step * a.stride + i : i * a.stride + step];
#pragma GCC unroll 3
      for (Index j = 0; j < Vectors; ++j) sums[i][j] += left * right[j];
    }
  }
#pragma GCC unroll 8
  for (Index i = 0; i < Rows; ++i) {
#pragma GCC unroll 3
    for (Index j = 0; j < Vectors; ++j) {
      T* target = c.data + i * c.stride + j * lanes<T>;
      if constexpr (How == Update::assign) store(target, sums[i][j]);
      if constexpr (How == Update::add) store(target, load(target) + sums[i][j]);
      if constexpr (How == Update::subtract) store(target, load(target) - sums[i][j]);
    }
  }
}

// The narrowest tile that covers `columns`, or else the widest.
template <bool Transposed, Update How, typename T>
inline void tile_over(Index columns, Strided<const T> a, Strided<const T> b, Index depth,
                      Strided<T> c) {
  if (columns > 2 * lanes<T>) {
    tile<tile_rows, 3, Transposed, How>(a, b, depth, c);
  } else if (columns > lanes<T>) {
    tile<tile_rows, 2, Transposed, How>(a, b, depth, c);
  } else {
    tile<tile_rows, 1, Transposed, How>(a, b, depth, c);
  }
}

}  // namespace jaxsketch
