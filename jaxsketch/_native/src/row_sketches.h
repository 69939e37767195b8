// Whole draws of the row samplers in _samplers, whose files explain them.
//
// Each gives row numbers and weights. The size k is an operand, and may be less than the slots.
#pragma once

#include <cmath>
#include <cstdint>

#include "alias.h"
#include "draws.h"
#include "inclusion.h"
#include "ordering.h"
#include "shares.h"
#include "subsets.h"

namespace jaxsketch {

// The results of a draw.
template <typename T>
class Sketches {
 public:
  explicit Sketches(const Call& call)
      : rows_(call.result<std::int32_t>(0, {any})), weights_(call.result<T>(1, {slots()})) {}

  Index slots() const { return rows_.size(0); }
  std::int32_t* rows(Index member) const { return rows_.of(member); }
  T* weights(Index member) const { return weights_.of(member); }

  Index size(const Array<const std::int32_t>& sizes, Index member) const {
    const Index k = *sizes.of(member);
    require(k > 0 && k <= slots(), "the size does not fit the slots");
    return k;
  }

  // Gives the first `used` rows the weights 1/√(scale·chance), or 1 for no chance.
  void weigh(Index member, Index used, const T* chances, Index n, T scale) const {
    const std::int32_t* chosen = rows(member);
    T* out = weights(member);
    for (Index at = 0; at < used; ++at) {
      const T chance = chosen[at] >= 0 && chosen[at] < n ? chances[chosen[at]] : not_a_number<T>;
      out[at] = chance == 0 ? 1 : scale * chance;
    }
    // A loop of constant length is vectorised.
    const Index whole = used - used % lanes<T>;
    for (T* some = out; some < out + whole; some += lanes<T>) {
      for (Index lane = 0; lane < lanes<T>; ++lane) some[lane] = 1 / std::sqrt(some[lane]);
    }
    for (Index at = whole; at < used; ++at) out[at] = 1 / std::sqrt(out[at]);
    pad(member, used, std::isnan(chances[n - 1]) ? not_a_number<T> : 0);
  }

  // As `padded_sketch` does.
  void pad(Index member, Index used, T weight) const {
    std::fill(rows(member) + used, rows(member) + slots(), used > 0 ? rows(member)[0] : 0);
    std::fill(weights(member) + used, weights(member) + slots(), weight);
  }

 private:
  Array<std::int32_t> rows_;
  Array<T> weights_;
};

// Calls `visit(i, the i-th of random_wide(key, count))` for each i in turn.
template <typename Visit>
void for_each_random(const Word* key, Index count, Visit visit) {
  Word high[drawn_at_once], low[drawn_at_once];
  for (Index first = 0; first < count; first += drawn_at_once) {
    threefry(key, static_cast<Word>(first), high, low);
    for (Index at = 0, end = std::min(drawn_at_once, count - first); at < end; ++at) {
      visit(first + at, Fixed{high[at]} << 32 | low[at]);
    }
  }
}

inline Fixed random_at(const Word* key, Index place) {
  const auto [high, low] = block_of(key, static_cast<Word>(place));
  return Fixed{high} << 32 | low;
}

// As `alias_lookup`, in a table of `buckets` rows.
inline std::int32_t look_up(Fixed random, const Word* table, Index buckets) {
  const Fixed bucket = (random >> 32) * buckets >> 32;
  const Word own = -static_cast<Word>(low_word(random) < table[2 * bucket]);
  return static_cast<std::int32_t>((low_word(bucket) & own) | (table[2 * bucket + 1] & ~own));
}

// (probabilities, key, k, table, the slots of hybrid sampling or None) → `rows_by_table`.
template <typename T>
void rows_by_table(const Call& call) {
  const auto probabilities = call.operand<T>(0, {any});
  const auto keys = call.operand<Word>(1, {2});
  const auto sizes = call.operand<std::int32_t>(2, {});
  const auto tables = call.operand<Word>(3, {any, 2});
  const auto plans = call.optional<std::int32_t>(4, {any});
  const Sketches<T> out(call);
  const Index n = probabilities.size(0), buckets = tables.size(0);
  const Index room = plans.present() ? plans.size(0) : 0;
  require(n > 0 && buckets > 0, "there are no rows");
  share(call, call.members, 4 * static_cast<double>(out.slots()), [&](Tasks& tasks) {
    for (Index member = 0; tasks.next(member);) {
      const Index k = out.size(sizes, member), planned = std::min(k, room);
      const std::int32_t* plan = plans.of(member);
      const Word* table = tables.of(member);
      std::int32_t* rows = out.rows(member);
      Index fixed = 0;
      while (fixed < planned && plan[fixed] != drawn_slot && plan[fixed] != n) ++fixed;
      const Index used = fixed < planned && plan[fixed] == n ? fixed : k;
      for_each_random(keys.of(member), used,
                      [=](Index at, Fixed random) { rows[at] = look_up(random, table, buckets); });
      std::copy_n(plan, fixed, rows);
      out.weigh(member, used, probabilities.of(member), n, static_cast<T>(k - fixed));
    }
  });
}

template <typename T, bool distinct>
void draw_uniformly(const Call& call) {
  const auto keys = call.operand<Word>(1, {2});
  const auto sizes = call.operand<std::int32_t>(2, {}), heights = call.operand<std::int32_t>(3, {});
  const Sketches<T> out(call);
  share(call, call.members, (distinct ? 10 : 2) * static_cast<double>(out.slots()),
        [&](Tasks& tasks) {
          Members members(distinct ? out.slots() : 0);
          const Scratch<Word> spare(distinct ? out.slots() : 0);
          for (Index member = 0; tasks.next(member); members.clear()) {
            const Index k = out.size(sizes, member), n = *heights.of(member);
            auto* rows = reinterpret_cast<Word*>(out.rows(member));
            for_each_random(keys.of(member), k, [&](Index at, Fixed random) {
              const auto top = static_cast<Word>(distinct ? n - k + at : n - 1);
              const Word pick = below(high_word(random), low_word(random), top + Fixed{1});
              rows[at] = distinct ? members.add(pick, top) : pick;
            });
            if (distinct) sort_words(rows, spare.data(), k);
            const double weight = std::sqrt(static_cast<double>(n) / static_cast<double>(k));
            std::fill_n(out.weights(member), k, static_cast<T>(weight));
            out.pad(member, k, 0);
          }
        });
}

// (None, key, k, n) → uniform rows. No operand is a float, so the weights set the precision.
template <bool distinct>
void uniform_rows(const Call& call) {
  const bool doubles = call.results.at(1).type == Type::float64;
  (doubles ? draw_uniformly<double, distinct> : draw_uniformly<float, distinct>)(call);
}

// As `coins_from`.
template <typename T>
bool is_heads(Fixed random, T chance) {
  return chance >= 1 || random < static_cast<Fixed>(chance > 0 ? chance * T{0x1p64} : 0);
}

// (chances, key, and the arrays of `_Darts` or None) → Bernoulli rows, and whether any were lost.
template <typename T>
void bernoulli_rows(const Call& call) {
  const auto chances = call.operand<T>(0, {any});
  const auto keys = call.operand<Word>(1, {2});
  const auto likely_rows = call.optional<std::int32_t>(2, {any});
  const bool by_darts = likely_rows.present();
  const Index n = chances.size(0), room = by_darts ? likely_rows.size(0) : 0;
  const auto likely_chances = call.optional<T>(3, {room});
  const auto tables = call.optional<Word>(4, {any, 2});
  const auto highs = call.optional<Word>(5, {room + 1}), lows = call.optional<Word>(6, {room + 1});
  const auto most = call.optional<std::int32_t>(7, {});
  require(n > 0, "there are no rows");
  require(!by_darts || (likely_chances.present() && tables.present() && tables.size(0) > 0 &&
                        highs.present() && lows.present() && most.present()),
          "the darts are incomplete");
  const Sketches<T> out(call);
  const auto overflow = call.result<bool>(2, {});

  // Each writes the distinct rows that were hit, ascending, and returns their number.
  const auto flip = [&](Index member, Word* hits) {
    const T* own = chances.of(member);
    Index count = 0;
    for_each_random(keys.of(member), n, [&](Index row, Fixed random) {
      hits[std::min(count, out.slots())] = static_cast<Word>(row);
      count += is_heads(random, own[row]) ? 1 : 0;
    });
    return count;
  };
  const auto throw_darts = [&](Index member, Word* hits, bool& ran_out) -> Index {
    const Index darts = *most.of(member), buckets = tables.size(0);
    require(darts >= 0 && darts <= room, "there is no room for the darts");
    const std::int32_t* likely = likely_rows.of(member);
    const Word *table = tables.of(member), *high = highs.of(member), *low = lows.of(member);
    const Fixed last = random_at(keys.of(member), darts);
    Index coins = 0, count = 0;
    while (coins < darts && likely[coins] < n) ++coins;
    Index end = coins;
    for (Index at = 0; at <= darts; ++at) end += (Fixed{high[at]} << 32 | low[at]) <= last ? 1 : 0;
    ran_out = end > darts;
    for_each_random(keys.of(member), std::min(end, darts), [&](Index at, Fixed random) {
      hits[count] = at < coins ? likely[at] : look_up(random, table, buckets);
      count += at >= coins || is_heads(random, likely_chances.of(member)[at]) ? 1 : 0;
    });
    sort_words(hits, hits + room, count);
    return std::unique(hits, hits + count) - hits;
  };

  const auto nanoseconds = static_cast<double>(by_darts ? 10 * out.slots() : 3 * n);
  share(call, call.members, nanoseconds, [&](Tasks& tasks) {
    const Scratch<Word> hits(by_darts ? 2 * room : out.slots() + 1);
    for (Index member = 0; tasks.next(member);) {
      bool lost = false;
      const Index count =
          by_darts ? throw_darts(member, hits.data(), lost) : flip(member, hits.data());
      const Index used = std::min(count, out.slots());
      std::copy_n(hits.data(), used, out.rows(member));
      out.weigh(member, used, chances.of(member), n, 1);
      *overflow.of(member) = lost || count > used;
      if (*overflow.of(member)) std::fill_n(out.weights(member), out.slots(), not_a_number<T>);
    }
  });
}

// As `random_part`.
inline Fixed part_of(Fixed whole, Fixed random) {
  const Fixed leading = random >> 32, units = whole >> 32;
  return leading * units + (low_word(random) * units >> 32) + (leading * low_word(whole) >> 32);
}

// (chances, key, k, the high and the low words of the ends, the closers) → pivotal rows.
template <typename T>
void pivotal_rows(const Call& call) {
  const auto chances = call.operand<T>(0, {any});
  const auto keys = call.operand<Word>(1, {2});
  const auto sizes = call.operand<std::int32_t>(2, {});
  const Index n = chances.size(0);
  const auto highs = call.operand<Word>(3, {n}), lows = call.operand<Word>(4, {n});
  const auto all_closers = call.operand<std::int32_t>(5, {any});
  require(n > 0, "there are no rows");
  const Sketches<T> out(call);
  share(call, call.members, 20 * static_cast<double>(out.slots()), [&](Tasks& tasks) {
    const Scratch<Fixed> rolls(std::min(out.slots(), all_closers.size(0)));
    for (Index member = 0; tasks.next(member);) {
      const Index k = out.size(sizes, member), stretches = std::min(k, rolls.size());
      const Fixed one = unit_for(k);
      const auto end_of = [high = highs.of(member), low = lows.of(member)](Index row) {
        return Fixed{high[row]} << 32 | low[row];
      };
      const auto point_key = block_of(keys.of(member), 0), duel_key = block_of(keys.of(member), 1);
      for_each_random(duel_key.data(), stretches,
                      [&](Index at, Fixed random) { rolls[at] = random; });

      const std::int32_t* closers = all_closers.of(member);
      std::int32_t* rows = out.rows(member);
      Index used = 0, previous = -1, survivor = -1;
      for_each_random(point_key.data(), stretches, [&](Index at, Fixed random) {
        const Index closer = std::clamp<Index>(closers[at], 0, n), last = std::min(closer, n - 1);
        const Fixed start = at * one, closer_end = end_of(last);
        if (closer_end <= start) return;
        const Fixed closer_start = closer > 0 ? end_of(closer - 1) : 0;
        const Fixed point = start + part_of(closer_start - start, random);
        // The owner lies between the two closers.
        Index owner = std::clamp<Index>(previous, 0, last);
        for (Index span = last - owner + 1; span > 1; span -= span / 2) {
          owner += span / 2 & -static_cast<Index>(end_of(owner + span / 2 - 1) <= point);
        }
        const Index challenger = owner == previous ? survivor : owner;
        const Fixed roll = part_of(one - (closer_end - (start + one)), rolls[at]);
        const bool wins = one - (closer_end - closer_start) > roll || closer == n;
        const Index swap = (challenger ^ closer) & -static_cast<Index>(wins);
        rows[used++] = static_cast<std::int32_t>(closer ^ swap);
        survivor = challenger ^ swap;
        previous = closer;
      });
      out.weigh(member, used, chances.of(member), n, 1);
    }
  });
}

// An orthonormal set of rows that grows, and what lies outside their span.
template <typename T>
class GrowingSpan {
 public:
  explicit GrowingSpan(Index d) : d_(d) {}

  // Takes a row, and returns its squared norm and its squared distance from the span.
  std::pair<T, T> consider(const T* row, Index found) {
    std::copy_n(row, d_, outside_.data());
    const T norm = squared_norm();
    for (int pass = 0; pass < 2; ++pass) {
      for (Index at = 0; at < found; at += lanes<T>) {
        store(&along_[at], combination(&columns_[at], outside_.data(), d_));
      }
      for (Index at = 0; at < stride_; at += lanes<T>) {
        store(&outside_[at], load(&outside_[at]) - combination(&rows_[at], along_.data(), found));
      }
    }
    return {norm, squared_norm()};
  }

  // Adds the direction of the row last considered.
  void accept(Index found, T distance) {
    const T scale = 1 / std::sqrt(distance);
    for (Index j = 0; j < d_; ++j) {
      rows_[found * stride_ + j] = columns_[j * stride_ + found] = outside_[j] * scale;
    }
  }

 private:
  Vector<T> combination(const T* vectors, const T* factors, Index count) const {
    Vector<T> total{};
    for (Index i = 0; i < count; ++i) total += load(vectors + i * stride_) * factors[i];
    return total;
  }

  T squared_norm() const {
    T total = 0;
    for (Index j = 0; j < d_; ++j) total += outside_[j] * outside_[j];
    return total;
  }

  Index d_, stride_ = round_up(d_, lanes<T>);
  Scratch<T> rows_{d_ * stride_}, columns_{d_ * stride_}, outside_{stride_}, along_{stride_};
};

// (probabilities, key, k, table, the orthonormal basis, its rank) → rows by volume sampling.
template <typename T>
void volume_rows(const Call& call) {
  const auto probabilities = call.operand<T>(0, {any});
  const auto keys = call.operand<Word>(1, {2});
  const auto sizes = call.operand<std::int32_t>(2, {});
  const auto tables = call.operand<Word>(3, {any, 2});
  const Index n = probabilities.size(0), buckets = tables.size(0);
  const auto bases = call.operand<T>(4, {n, any});
  const auto ranks = call.operand<std::int32_t>(5, {});
  require(n > 0 && buckets > 0, "there are no rows");
  const Sketches<T> out(call);
  const Index d = bases.size(1);
  const T rounding = static_cast<T>(4 * d) * std::numeric_limits<T>::epsilon();
  share(
      call, call.members, static_cast<double>(4 * out.slots() + 300 * d + d * d * d),
      [&](Tasks& tasks) {
        GrowingSpan<T> span(d);
        for (Index member = 0; tasks.next(member);) {
          const Index k = out.size(sizes, member), rank = *ranks.of(member);
          const T* chances = probabilities.of(member);
          const Word* table = tables.of(member);
          std::int32_t* rows = out.rows(member);
          for_each_random(block_of(keys.of(member), 1).data(), k, [=](Index at, Fixed random) {
            rows[at] = look_up(random, table, buckets);
          });
          const Index wanted = std::isnan(chances[0]) ? 0 : std::min({rank, k, d});
          auto key = block_of(keys.of(member), 0);
          for (Index found = 0; found < wanted; key = block_of(key.data(), 0)) {
            const Fixed coin = random_at(block_of(key.data(), 2).data(), 0);
            rows[found] = look_up(random_at(block_of(key.data(), 1).data(), 0), table, buckets);
            require(rows[found] >= 0 && rows[found] < n, "the table names a row that is not there");
            const auto [norm, distance] = span.consider(bases.of(member) + rows[found] * d, found);
            if (is_heads(coin, distance / norm) && distance > rounding * rounding * norm) {
              span.accept(found++, distance);
            }
          }
          out.weigh(member, k, chances, n, static_cast<T>(k));
          if (rank > k) std::fill_n(out.weights(member), out.slots(), not_a_number<T>);
        }
      });
}

}  // namespace jaxsketch
