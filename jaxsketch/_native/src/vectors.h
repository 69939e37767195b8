// Vectors as wide as the instruction set of this build, through the extension of GCC and Clang.
#pragma once

#include <algorithm>
#include <cstring>
#include <limits>
#include <memory>
#include <new>
#include <utility>

#include "call.h"

namespace jaxsketch {

#if defined(__AVX512F__)
inline constexpr Index vector_bytes = 64;
#elif defined(__AVX2__)
inline constexpr Index vector_bytes = 32;
#elif defined(JAXSKETCH_PORTABLE_BYTES)  // Lets any processor test the widths of AVX-512.
inline constexpr Index vector_bytes = JAXSKETCH_PORTABLE_BYTES;
#else
inline constexpr Index vector_bytes = 16;
#endif
inline constexpr Index line_bytes = 64;

template <typename T, Index Bytes = vector_bytes>
struct VectorOf {
  using type [[gnu::vector_size(Bytes)]] = T;
};
template <typename T>
using Vector = typename VectorOf<T>::type;

template <typename T>
inline constexpr Index bytes = sizeof(T);
// What depends on the level is static: GCC would share an inline one among the loaded libraries.
template <typename T>
static constexpr Index lanes = vector_bytes / bytes<T>;
template <typename T>
inline constexpr T not_a_number = std::numeric_limits<T>::quiet_NaN();
template <typename T>
inline constexpr T infinity = std::numeric_limits<T>::infinity();
template <typename T>
inline constexpr T epsilon = std::numeric_limits<T>::epsilon();

template <typename T>
[[gnu::always_inline]] inline Vector<T> load(const T* source) {
  Vector<T> vector;
  std::memcpy(&vector, source, sizeof vector);
  return vector;
}

template <typename T>
[[gnu::always_inline]] inline void store(T* target, Vector<T> vector) {
  std::memcpy(target, &vector, sizeof vector);
}

// Combines a vector's halves until one number is left.
template <typename T, Index Bytes = vector_bytes, typename Combine>
[[gnu::always_inline]] inline T fold_lanes(typename VectorOf<T, Bytes>::type vector,
                                           Combine combine) {
  if constexpr (Bytes > 16) {
    typename VectorOf<T, Bytes / 2>::type halves[2];
    std::memcpy(halves, &vector, Bytes);
    return fold_lanes<T, Bytes / 2>(combine(halves[0], halves[1]), combine);
  } else if constexpr (bytes<T> == 4) {
    const auto pairs =
        combine(vector, decltype(vector){vector[2], vector[3], vector[2], vector[3]});
    return combine(pairs[0], pairs[1]);
  } else {
    return combine(vector[0], vector[1]);
  }
}

template <typename T>
[[gnu::always_inline]] inline T sum_of_lanes(Vector<T> vector) {
  return fold_lanes<T>(vector, [](auto a, auto b) { return a + b; });
}

// The sums of neighbouring lanes, first of a and then of b.
template <typename V, std::size_t... Lane>
[[gnu::always_inline]] inline V pair_sums(V a, V b, std::index_sequence<Lane...>) {
  constexpr std::size_t count = sizeof...(Lane);
  return V{(2 * Lane < count ? a : b)[2 * Lane % count]...} +
         V{(2 * Lane < count ? a : b)[(2 * Lane + 1) % count]...};
}

// Lane i is the sum of the lanes of `vector(first + i)`, at a third of the cost of one at a time.
template <typename T, Index Count = lanes<T>, typename VectorAt>
[[gnu::always_inline]] inline Vector<T> sums_of_lanes(VectorAt vector, Index first) {
  if constexpr (Count == 1) {
    return vector(first);
  } else {
    return pair_sums(sums_of_lanes<T, Count / 2>(vector, first),
                     sums_of_lanes<T, Count / 2>(vector, first + Count / 2),
                     std::make_index_sequence<lanes<T>>());
  }
}

// The first `count` lanes of a vector, and then zeros.
template <typename T>
[[gnu::always_inline]] inline Vector<T> first_lanes(Vector<T> vector, Index count) {
  static constexpr T places[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(places) < static_cast<T>(count) ? vector : Vector<T>{};
}

constexpr Index pieces(Index count, Index piece) { return (count + piece - 1) / piece; }
constexpr Index round_up(Index count, Index piece) { return pieces(count, piece) * piece; }

// Memory that starts on a cache line, and as zeros.
template <typename T>
class Scratch {
 public:
  explicit Scratch(Index size)
      : size_(size), data_(static_cast<T*>(::operator new(size * sizeof(T), alignment))) {
    clear();
  }

  void clear() { std::memset(data(), 0, size_ * sizeof(T)); }
  Index size() const { return size_; }
  T* data() const { return data_.get(); }
  T& operator[](Index place) const { return data()[place]; }

 private:
  static constexpr std::align_val_t alignment{line_bytes};
  struct Release {
    void operator()(T* data) const { ::operator delete(data, alignment); }
  };

  Index size_;
  std::unique_ptr<T, Release> data_;
};

}  // namespace jaxsketch
