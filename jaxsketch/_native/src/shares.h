// Scores over their sum, as in _samplers/probabilities.py, and the fixed rows of hybrid sampling.
//
// The last bit of a share shapes the alias table, and so the draws. These round as XLA does.
#pragma once

#include <cmath>
#include <cstdint>

#include "threads.h"
#include "vectors.h"

namespace jaxsketch {

// Writes the scores times the `power_of_two_scale` of the largest. True if they can be sampled
// from.
template <typename T>
bool scale_scores(const T* scores, Index n, T* scaled) {
  using Limits = std::numeric_limits<T>;
  const Index whole = n - n % lanes<T>;
  Vector<T> highest{}, faults{};
  const auto read = [&](Vector<T> some) {
    highest = some > highest ? some : highest;
    faults = ((some >= 0) & (some <= Limits::max())) ? faults : Vector<T>{} + 1;
  };
  for (Index at = 0; at < whole; at += lanes<T>) read(load(scores + at));
  for (Index at = whole; at < n; ++at) read(Vector<T>{} + scores[at]);
  T largest = 0;
  for (Index lane = 0; lane < lanes<T>; ++lane) largest = std::max<T>(largest, highest[lane]);

  const bool ordinary = largest >= Limits::min() && largest <= Limits::max();
  const int exponent = ordinary ? std::max(-1 - std::ilogb(largest), Limits::min_exponent - 1) : 0;
  const T scale = std::ldexp(T{1}, exponent);
  for (Index at = 0; at < whole; at += lanes<T>) store(scaled + at, load(scores + at) * scale);
  for (Index at = whole; at < n; ++at) scaled[at] = scores[at] * scale;
  return ordinary && sum_of_lanes<T>(faults) == 0;
}

// XLA's order for a short sum: windows of 32 terms, with the spare places split between both ends.
template <typename T>
T sum_by_windows(const T* terms, Index n, T* spare) {
  constexpr Index window = 32;
  for (; n > 1; terms = spare, n = pieces(n, window)) {
    const Index before = (round_up(n, window) - n) / 2;
    for (Index place = 0, at = 0; at < n; ++place) {
      T total = 0;
      for (const Index end = std::min(n, (place + 1) * window - before); at < end; ++at) {
        total += terms[at];
      }
      spare[place] = total;
    }
  }
  return terms[0];
}

// (scores) → the same, scaled.
template <typename T>
void scaled_scores(const Call& call) {
  const auto scores = call.operand<T>(0, {any});
  const Index n = scores.size(0);
  const auto out = call.result<T>({n});
  share(call, call.members, 0.3 * static_cast<double>(n), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) scale_scores(scores.of(member), n, out.of(member));
  });
}

// (scores, the sum of the scaled scores or None, whether to multiply by its reciprocal, whether bad
// scores give NaN) → their shares, and whether they can be sampled from.
template <typename T>
void shares(const Call& call) {
  const auto scores = call.operand<T>(0, {any});
  const auto totals = call.optional<T>(1, {});
  const auto by_reciprocal = call.operand<bool>(2, {}), strict = call.operand<bool>(3, {});
  const Index n = scores.size(0), whole = n - n % lanes<T>;
  require(n > 0, "there are no scores");
  const auto out = call.result<T>(0, {n});
  const auto usable = call.result<bool>(1, {});
  share(call, call.members, static_cast<double>(n), [&](Tasks& tasks) {
    const Scratch<T> spare(totals.present() ? 0 : pieces(n, 32));
    for (Index member = 0; tasks.next(member);) {
      T* scaled = out.of(member);
      const bool good = *usable.of(member) = scale_scores(scores.of(member), n, scaled);
      T total = totals.present() ? *totals.of(member) : sum_by_windows(scaled, n, spare.data());
      if (total == 0) total = 1;
      if (!good && *strict.of(member)) total = not_a_number<T>;
      const auto divide = [&, times = *by_reciprocal.of(member), reciprocal = 1 / total](
                              auto some) { return times ? some * reciprocal : some / total; };
      for (Index at = 0; at < whole; at += lanes<T>) store(scaled + at, divide(load(scaled + at)));
      for (Index at = whole; at < n; ++at) scaled[at] = divide(scaled[at]);
    }
  });
}

// (scores) → the same, or ones if all are 0.
template <typename T>
void or_uniform(const Call& call) {
  const auto scores = call.operand<T>(0, {any});
  const Index n = scores.size(0);
  const auto out = call.result<T>({n});
  for (Index member = 0; member < call.members; ++member) {
    const T* own = scores.of(member);
    std::copy_n(own, n, out.of(member));
    if (std::all_of(own, own + n, [](T s) { return s == 0; })) std::fill_n(out.of(member), n, 1);
  }
}

// (scores, chances) → `largest_ratio`.
template <typename T>
void largest_ratio(const Call& call) {
  const auto scores = call.operand<T>(0, {any});
  const Index n = scores.size(0);
  const auto chances = call.operand<T>(1, {n});
  const auto out = call.result<T>({});
  share(call, call.members, 2 * static_cast<double>(n), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) {
      const T *own = scores.of(member), *p = chances.of(member);
      T largest = -std::numeric_limits<T>::infinity();
      for (Index i = 0; i < n; ++i) {
        const T ratio = own[i] == 0 && p[i] == 0 ? 0 : own[i] / p[i];
        if (ratio > largest || std::isnan(ratio)) largest = ratio;
      }
      *out.of(member) = largest;
    }
  });
}

// In a list of slots, the mark of one that is filled by a draw.
inline constexpr std::int32_t drawn_slot = -1;

// (scores, their shares, the threshold, its margin, k) → `_set_apart` of _samplers/hybrid.py.
template <typename T>
void set_apart(const Call& call) {
  const auto scores = call.operand<T>(0, {any});
  const Index n = scores.size(0);
  const auto overall = call.operand<T>(1, {n});
  const auto threshold = call.operand<T>(2, {}), margin = call.operand<T>(3, {});
  const auto k = call.operand<std::int32_t>(4, {});
  const auto fixed = call.result<bool>(0, {n});
  const auto rest = call.result<T>(1, {n});
  const auto slots = call.result<std::int32_t>(2, {any});
  const auto fits = call.result<bool>(3, {});
  require(n > 0, "there are no scores");
  const Index room = slots.size(0);
  share(call, call.members, static_cast<double>(n), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) {
      const T *own = scores.of(member), *p = overall.of(member);
      const T limit = *threshold.of(member) * *margin.of(member);
      bool* kept = fixed.of(member);
      T* others = rest.of(member);
      std::int32_t* rows = slots.of(member);
      Index count = 0;
      bool any_left = false;
      for (Index i = 0; i < n; ++i) {
        kept[i] = p[i] > limit;
        others[i] = kept[i] ? 0 : own[i];
        any_left |= others[i] != 0;
        if (kept[i] && count++ < room) rows[count - 1] = static_cast<std::int32_t>(i);
      }
      *fits.of(member) = count + (any_left ? 1 : 0) <= *k.of(member);
      const bool valid = *fits.of(member) && limit >= 0 && !std::isnan(p[0]);
      if (!valid) std::fill_n(others, n, not_a_number<T>);
      const auto filler = static_cast<std::int32_t>(any_left || !valid ? drawn_slot : n);
      std::fill(rows + std::min(count, room), rows + room, filler);
    }
  });
}

}  // namespace jaxsketch
