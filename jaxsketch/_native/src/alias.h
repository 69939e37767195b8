// Walker's alias table, bit for bit that of _samplers/alias.py, which explains the construction.
#pragma once

#include <cmath>
#include <cstdint>

#include "threads.h"
#include "vectors.h"

namespace jaxsketch {

// Fixed point, with 32 bits on either side.
using Fixed = std::uint64_t;
inline constexpr Fixed fixed_one = Fixed{1} << 32;

inline std::uint32_t high_word(Fixed number) { return static_cast<std::uint32_t>(number >> 32); }
inline std::uint32_t low_word(Fixed number) { return static_cast<std::uint32_t>(number); }

// Adds `whole`·p to the shares, rounded down, and returns the sum of what it added. Negative
// numbers and NaN give 0, and no share reaches 2³¹.
template <typename T>
Fixed add_shares(const T* probabilities, Index n, T whole, Fixed* shares) {
  constexpr Index at_once = lanes<Fixed>;
  using Floats [[gnu::vector_size(at_once * sizeof(T))]] = T;
  Vector<Fixed> totals{};
  const auto add = [&](Index at, Index count) {
    Floats some{};
    Vector<Fixed> held{};
    std::memcpy(&some, probabilities + at, count * sizeof(T));
    std::memcpy(&held, shares + at, count * sizeof(Fixed));
    some *= whole;
    some = some > 0 ? some : Floats{};
    some = some < T{0x1.fffffep30} ? some : Floats{} + T{0x1.fffffep30};
    const auto added = __builtin_convertvector(
        __builtin_convertvector(some * T{0x1p32}, Vector<std::int64_t>), Vector<Fixed>);
    totals += added;
    held += added;
    std::memcpy(shares + at, &held, count * sizeof(Fixed));
  };
  const Index end = n - n % at_once;
  for (Index at = 0; at < end; at += at_once) add(at, at_once);
  add(end, n - end);
  return sum_of_lanes<Fixed>(totals);
}

// Adds whole·p to `shares`, which start as zeros, so that they sum to exactly `whole`.
template <typename T>
void hand_out(const T* probabilities, Index n, Fixed whole, Fixed* shares) {
  Fixed left = whole;
  for (int round = 0; round < 4; ++round) {
    const T rounded = static_cast<T>(high_word(left)) + static_cast<T>(low_word(left)) * T{0x1p-32};
    left -= add_shares(probabilities, n, rounded * T{1 - 0x1p-12}, shares);
  }
  const Fixed positive = std::count_if(probabilities, probabilities + n, [](T p) { return p > 0; });
  if (positive == 0) return;
  const Fixed each = left % fixed_one / positive, with_one_more = left % fixed_one % positive;
  Fixed place = 0;
  for (Index i = 0; i < n; ++i) {
    const Fixed counts = probabilities[i] > 0 ? 1 : 0;
    place += counts;
    shares[i] += (each + (place <= with_one_more ? 1 : 0)) & -counts;
  }
}

// Merges the running totals of the light rows' deficits with those of the heavy rows' excesses.
// Either kind of row is as likely to come next, so nothing branches on it: each step writes for
// both, and what is premature is overwritten. `mass` has one spare entry, and is used up.
inline void pair_up(Fixed* mass, Index buckets, std::uint32_t* table) {
  // From sign bits, since a compiler turns a comparison into a branch.
  const auto lightness = [](Fixed own) { return (own - fixed_one) >> 63; };
  const auto heaviness = [](Fixed own) { return ((fixed_one - own) & ~(own - fixed_one)) >> 63; };
  const Index heavies = std::count_if(mass, mass + buckets, heaviness);
  const Scratch<std::uint32_t> rows(buckets + 2);
  const Scratch<Fixed> all_excesses(heavies + 1);
  std::uint32_t *heavy_rows = rows.data(), *light_rows = heavy_rows + heavies + 1;
  Fixed *deficits = mass, *excesses = all_excesses.data(), deficit = 0, excess = 0;
  Index lights = 0, heavy = 0;
  for (Index i = 0; i < buckets; ++i) {
    const Fixed own = mass[i], is_light = lightness(own), is_heavy = heaviness(own);
    table[2 * i] = low_word(own);
    table[2 * i + 1] = light_rows[lights] = heavy_rows[heavy] = static_cast<std::uint32_t>(i);
    deficits[lights] = deficit;
    deficit += (fixed_one - own) & -is_light;
    excesses[heavy] = excess += (own - fixed_one) & -is_heavy;
    lights += static_cast<Index>(is_light);
    heavy += static_cast<Index>(is_heavy);
  }
  deficits[lights] = deficit;

  const auto settle = [=](Index light, Index heavy) {
    const Index row = heavy_rows[heavy];
    const std::uint32_t kept = table[2 * row] = low_word(excesses[heavy] - deficits[light]);
    table[2 * row + 1] = heavy_rows[heavy + (kept != 0 ? 1 : 0)];
  };
  Index light = 0;
  for (heavy = 0; light < lights && heavy < heavies;) {
    table[2 * Index{light_rows[light]} + 1] = heavy_rows[heavy];
    settle(light, heavy);
    const Index served = deficits[light] < excesses[heavy] ? 1 : 0;
    light += served;
    heavy += 1 - served;
  }
  for (; heavy < heavies; ++heavy) settle(light, heavy);
}

// (probabilities) → for each bucket, the share that its own row keeps and the other row.
template <typename T>
void alias_table(const Call& call) {
  const auto probabilities = call.operand<T>(0, {any});
  const auto out = call.result<std::uint32_t>({any, 2});
  const Index n = probabilities.size(0), buckets = out.size(0);
  require(n <= buckets && buckets <= Index{1} << 30, "the table has a bad size");
  share(call, call.members, 10 * static_cast<double>(buckets), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) {
      const Scratch<Fixed> mass(buckets + 1);
      const T* own = probabilities.of(member);
      const Scratch<T> equal(n > 0 && std::isnan(own[0]) ? n : 0);
      std::fill_n(equal.data(), equal.size(), static_cast<T>(1 / static_cast<double>(n)));
      hand_out(equal.size() > 0 ? equal.data() : own, n, buckets * fixed_one, mass.data());
      pair_up(mass.data(), buckets, out.of(member));
    }
  });
}

// (probabilities, whole) → the high words and the low words of whole·p.
template <typename T>
void exact_shares(const Call& call) {
  const auto probabilities = call.operand<T>(0, {any});
  const auto whole = call.operand<std::uint32_t>(1, {});
  const Index n = probabilities.size(0);
  const auto out = call.result<std::uint32_t>({2, n});
  share(call, call.members, 10 * static_cast<double>(n), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) {
      const Scratch<Fixed> shares(n);
      hand_out(probabilities.of(member), n, *whole.of(member) * fixed_one, shares.data());
      std::uint32_t* words = out.of(member);
      for (Index i = 0; i < n; ++i) {
        words[i] = high_word(shares[i]);
        words[n + i] = low_word(shares[i]);
      }
    }
  });
}

}  // namespace jaxsketch
