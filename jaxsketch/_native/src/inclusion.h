// Inclusion chances, as in _samplers/chances.py, and their layout for _samplers/pivotal.py.
#pragma once

#include <cstdint>

#include "alias.h"
#include "threads.h"
#include "vectors.h"

namespace jaxsketch {

// (scores, the shares of those not yet certain, the certain rows, k) → `_cap`.
template <typename T>
void cap_chances(const Call& call) {
  const auto scores = call.operand<T>(0, {any});
  const Index n = scores.size(0);
  const auto open = call.operand<T>(1, {n});
  const auto before = call.operand<bool>(2, {n});
  const auto sizes = call.operand<std::int32_t>(3, {});
  const auto after = call.result<bool>(0, {n});
  const auto remaining = call.result<T>(1, {});
  const auto grew = call.result<bool>(2, {});
  const auto positive = [](T score) { return score >= std::numeric_limits<T>::min(); };
  share(call, call.members, 2 * static_cast<double>(n), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) {
      const T *own = scores.of(member), *p = open.of(member);
      const bool* certain = before.of(member);
      bool* wider = after.of(member);
      const Index k = *sizes.of(member), count = std::count(certain, certain + n, true);
      const auto left = static_cast<T>(k - count);
      for (Index i = 0; i < n; ++i) wider[i] = certain[i] || left * p[i] >= 1;
      const Index more = std::count(wider, wider + n, true);
      const bool too_few = std::count_if(own, own + n, positive) <= k;
      const bool grows = *grew.of(member) = !too_few && count < more && more < k;
      if (!grows) std::copy_n(certain, n, wider);
      if (too_few) std::transform(own, own + n, wider, positive);
      *remaining.of(member) = too_few ? 0 : left;
    }
  });
}

// (chances, k) → the rows that are certain, and the chances of the others.
template <typename T>
void open_chances(const Call& call) {
  const auto chances = call.operand<T>(0, {any});
  const auto sizes = call.operand<std::int32_t>(1, {});
  const Index n = chances.size(0);
  const auto certain = call.result<bool>(0, {n});
  const auto open = call.result<T>(1, {n});
  share(call, call.members, 2 * static_cast<double>(n), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) {
      const T* q = chances.of(member);
      const Index k = *sizes.of(member);
      const bool crowded = std::count(q, q + n, T{1}) >= k &&
                           std::count_if(q, q + n, [](T chance) { return chance > 0; }) > k;
      bool* flags = certain.of(member);
      T* others = open.of(member);
      for (Index i = 0; i < n; ++i) {
        flags[i] = q[i] == 1 && !crowded;
        others[i] = flags[i] ? 0 : q[i];
      }
    }
  });
}

// The length that stands for a chance of 1, as `_unit` gives it.
inline Fixed unit_for(Index k) {
  require(k > 0, "k must be positive");
  return fixed_one << (__builtin_clz(static_cast<std::uint32_t>(k)) - 1);
}

// (the open shares, the certain rows, k) → the high and the low words of the ends, and the closers.
template <typename T>
void lay_out(const Call& call) {
  const auto open = call.operand<T>(0, {any});
  const Index n = open.size(0);
  const auto flags = call.operand<bool>(1, {n});
  const auto sizes = call.operand<std::int32_t>(2, {});
  const auto highs = call.result<std::uint32_t>(0, {n}), lows = call.result<std::uint32_t>(1, {n});
  const auto all_closers = call.result<std::int32_t>(2, {any});
  const Index room = all_closers.size(0);
  share(call, call.members, 5 * static_cast<double>(n), [&](Tasks& tasks) {
    Scratch<Fixed> lengths(n);
    for (Index member = 0; tasks.next(member); lengths.clear()) {
      const bool* certain = flags.of(member);
      const Index k = *sizes.of(member), stretches = std::min(k, room);
      const Fixed one = unit_for(k), whole = (k - std::count(certain, certain + n, true)) * one;
      hand_out(open.of(member), n, whole, lengths.data());
      std::uint32_t *high = highs.of(member), *low = lows.of(member);
      std::int32_t* closers = all_closers.of(member);
      Fixed end = 0;
      Index closed = 0;
      for (Index i = 0; i < n; ++i) {
        end += certain[i] ? one : std::min(lengths[i], one);
        high[i] = high_word(end);
        low[i] = low_word(end);
        if (closed < stretches && end >= (closed + 1) * one) {
          closers[closed++] = static_cast<std::int32_t>(i);
        }
      }
      std::fill(closers + closed, closers + room, static_cast<std::int32_t>(n));
    }
  });
}

}  // namespace jaxsketch
