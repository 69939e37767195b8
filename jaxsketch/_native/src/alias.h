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

// Rounded down. Negative numbers and NaN give 0, and no share reaches 2³¹.
template <typename T>
Fixed to_fixed(T value) {
  const T bounded = value > 0 ? std::min(value, T{0x1.fffffep30}) : 0;
  return static_cast<std::int64_t>(bounded * T{0x1p32});
}

// Adds whole·p to `shares`, which start as zeros, so that they sum to exactly `whole`.
template <typename T>
void hand_out(const T* probabilities, Index n, Fixed whole, Fixed* shares) {
  Fixed left = whole;
  for (int round = 0; round < 4; ++round) {
    const T rounded = static_cast<T>(static_cast<std::uint32_t>(left >> 32)) +
                      static_cast<T>(static_cast<std::uint32_t>(left)) * T{0x1p-32};
    const T held_back = rounded * T{1 - 0x1p-12};
    for (Index i = 0; i < n; ++i) {
      const Fixed share = to_fixed(probabilities[i] * held_back);
      shares[i] += share;
      left -= share;
    }
  }
  const Fixed positive = std::count_if(probabilities, probabilities + n, [](T p) { return p > 0; });
  if (positive == 0) return;
  const Fixed each = left % fixed_one / positive, with_one_more = left % fixed_one % positive;
  Fixed place = 0;
  for (Index i = 0; i < n; ++i) {
    if (probabilities[i] > 0) shares[i] += each + (++place <= with_one_more ? 1 : 0);
  }
}

// The first position that holds more than a query, or else the last. Queries must not descend.
class FirstAbove {
 public:
  explicit FirstAbove(const Scratch<Fixed>& ascending) : ascending_(&ascending) {}

  Index operator()(Fixed query) {
    while (at_ + 1 < ascending_->size() && (*ascending_)[at_] <= query) ++at_;
    return at_;
  }

 private:
  const Scratch<Fixed>* ascending_;
  Index at_ = 0;
};

inline void pair_up(const Scratch<Fixed>& mass, std::uint32_t* table) {
  const Index buckets = mass.size();
  const auto light = [&](Index i) { return mass[i] < fixed_one; };
  const Scratch<Fixed> excesses(buckets);
  Fixed total = 0;
  for (Index i = 0; i < buckets; ++i) excesses[i] = total += light(i) ? 0 : mass[i] - fixed_one;

  FirstAbove donor(excesses), next_heavy(excesses);
  total = 0;
  for (Index i = 0; i < buckets; ++i) {
    if (!light(i)) continue;
    table[2 * i] = static_cast<std::uint32_t>(mass[i]);
    table[2 * i + 1] = static_cast<std::uint32_t>(donor(total));
    total += fixed_one - mass[i];
  }

  // The deficits of the light rows served so far. Row 0 counts as served from the start.
  Fixed served = light(0) ? fixed_one - mass[0] : 0;
  for (Index i = 0, waiting = 1; i < buckets; ++i) {
    if (light(i)) continue;
    for (; waiting < buckets && (!light(waiting) || table[2 * waiting + 1] <= i); ++waiting) {
      if (light(waiting)) served += fixed_one - mass[waiting];
    }
    const auto kept = static_cast<std::uint32_t>(excesses[i] - served);
    const bool full = kept == 0 || mass[i] == fixed_one;
    table[2 * i] = kept;
    table[2 * i + 1] = static_cast<std::uint32_t>(full ? i : next_heavy(excesses[i]));
  }
}

// (probabilities) → for each bucket, the share that its own row keeps and the other row.
template <typename T>
void alias_table(const Call& call) {
  const auto probabilities = call.operand<T>(0, {any});
  const auto out = call.result<std::uint32_t>({any, 2});
  const Index n = probabilities.size(0), buckets = out.size(0);
  require(n <= buckets && buckets <= Index{1} << 30, "the table has a bad size");
  share(call, call.members, 20 * static_cast<double>(buckets), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) {
      const Scratch<Fixed> mass(buckets);
      const T* own = probabilities.of(member);
      const Scratch<T> equal(n > 0 && std::isnan(own[0]) ? n : 0);
      std::fill_n(equal.data(), equal.size(), static_cast<T>(1 / static_cast<double>(n)));
      hand_out(equal.size() > 0 ? equal.data() : own, n, buckets * fixed_one, mass.data());
      pair_up(mass, out.of(member));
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
        words[i] = static_cast<std::uint32_t>(shares[i] >> 32);
        words[n + i] = static_cast<std::uint32_t>(shares[i]);
      }
    }
  });
}

}  // namespace jaxsketch
