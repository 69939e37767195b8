// Independent draws of rows, the same as those of `alias_draw` and `random_below`.
#pragma once

#include <cstdint>

#include "gram.h"
#include "threefry.h"

namespace jaxsketch {

// ⌊limit · (high·2³² + low) / 2⁶⁴⌋.
inline Word below(Word high, Word low, std::uint64_t limit) {
  return static_cast<Word>((high * limit + (low * limit >> 32)) >> 32);
}

// Up to `run_rows` draws among n rows, by an alias table or else uniformly.
class Draws {
 public:
  Draws(Index n, Index buckets) : n_(n) {
    while (buckets >> (33 - shift_) != 0) --shift_;
  }

  const std::int32_t* draw(const Word* key, const Word* table, Index first, Index count) {
    Word* high = high_.data();
    Word* low = low_.data();
    for (Index at = 0; at < count; at += drawn_at_once) {
      threefry(key, static_cast<Word>(first + at), high + at, low + at);
    }
    if (table) {
      for (Index at = 0, shift = shift_; at < count; ++at) {
        const std::uint64_t bucket = std::uint64_t{high[at]} >> shift;
        // A mask, since a branch here would be mispredicted half the time.
        const Word own = -static_cast<Word>(low[at] < table[2 * bucket]);
        high[at] = (static_cast<Word>(bucket) & own) | (table[2 * bucket + 1] & ~own);
      }
    } else {
      for (Index at = 0, n = n_; at < count; ++at) high[at] = below(high[at], low[at], n);
    }
    return reinterpret_cast<const std::int32_t*>(high);
  }

 private:
  static_assert(run_rows % drawn_at_once == 0);
  Index n_, shift_ = 32;
  Scratch<Word> high_{run_rows}, low_{run_rows};
};

// (matrix, chances) → each row over the root of its chance, or times 0 if it has none.
template <typename T>
void over_roots(const Call& call) {
  const auto matrix = call.operand<T>(0, {any, any});
  const Index n = matrix.size(0), d = matrix.size(1);
  const auto chances = call.operand<T>(1, {n});
  const auto out = call.result<T>({n, d});
  for_each_member(call, static_cast<double>(n * d), [&](Index member, Index threads) {
    const T* chance = chances.of(member);
    const Scratch<T> weights(n);
    for (Index i = 0; i < n; ++i) weights[i] = chance[i] == 0 ? 0 : 1 / std::sqrt(chance[i]);
    Sweeps<T> sweeps(call, threads, d, d, false);
    sweeps.visit({matrix.of(member), n, d, nullptr, weights.data()}, n,
                 [&](const Piece<T>& piece) { write_piece(piece.rows, piece, d, out.of(member)); });
  });
}

// (matrix, key, sizes, table) → for each size, the Gram matrix of that many first draws.
// A size that is negative, or less than an earlier one, gives NaN.
template <typename T>
void drawn_grams(const Call& call) {
  const auto matrix = call.operand<T>(0, {any, any});
  const auto keys = call.operand<Word>(1, {2});
  const auto sizes = call.operand<std::int32_t>(2, {any});
  const auto table = call.optional<Word>(3, {any, 2});
  const Index n = matrix.size(0), width = matrix.size(1), count = sizes.size(0);
  const Index buckets = table.present() ? table.size(0) : 1;
  require(buckets > 0 && buckets <= Index{1} << 31, "the table has a bad size");
  const auto out = call.result<T>({count, width, width});
  const auto most = [&](Index member) -> Index {
    return std::max(0, *std::max_element(sizes.of(member), sizes.of(member) + count));
  };

  const double nanoseconds = nanoseconds_for_product<T>(most(0) + 8 * count, width, width);
  share(call, call.members, nanoseconds, [&](Tasks& tasks) {
    Draws draws(n, buckets);
    OuterProducts<T> products(width, width, false);
    CompensatedSum<T> total(gram_size<T>(width));
    const Scratch<T> sums(gram_size<T>(width));
    for (Index member = 0; tasks.next(member); total.clear()) {
      Rows<T> rows{matrix.of(member), n, width};
      const Index last = most(member);
      Index done = 0, first = 0, drawn = 0;  // The draws from `first` to `drawn` are at hand.
      for (Index place = 0; place < count; ++place) {
        const Index size = sizes.of(member)[place];
        while (done < size) {
          if (done == drawn) {
            first = drawn;
            drawn = std::min(first + run_rows, last);
            rows.indices = draws.draw(keys.of(member), table.of(member), first, drawn - first);
          }
          const Index end = std::min(size, drawn);
          products.add(rows, done - first, end - first, drawn - first, sums.data());
          total.absorb(sums.data());
          done = end;
        }
        T* gram = out.of(member) + place * width * width;
        mirror_padded(total.data(), width, gram);
        if (size < done) std::fill_n(gram, width * width, not_a_number<T>);
      }
    }
  });
}

}  // namespace jaxsketch
