// Threefry-2×32 with 20 rounds (Salmon et al., 2011), which is JAX's default generator.
// The block of the counter (0, i) is `fold_in(key, i)`, and also key number i of a `split`.
#pragma once

#include <array>
#include <cstdint>

#include "threads.h"
#include "vectors.h"

namespace jaxsketch {

using Word = std::uint32_t;

inline constexpr int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
inline constexpr Word parity = 0x1BD11BDAU;

// Enough independent vectors to hide the latency of a round.
inline constexpr Index vectors_drawn_at_once = 4;
inline constexpr Index drawn_at_once = vectors_drawn_at_once * lanes<Word>;

// `key_word(word, i)` and `counters(i)` give the operands of vector i.
template <typename KeyWord, typename Counters>
[[gnu::always_inline]] inline void threefry_rounds(KeyWord key_word, Counters counters, Word* high,
                                                   Word* low) {
  const auto schedule = [&](Word place, Index i) {
    return place % 3 < 2 ? key_word(place % 3, i) : key_word(0, i) ^ key_word(1, i) ^ parity;
  };
  Vector<Word> x[vectors_drawn_at_once], y[vectors_drawn_at_once];
#pragma GCC unroll 4
  for (Index i = 0; i < vectors_drawn_at_once; ++i) {
    x[i] = Vector<Word>{} + key_word(0, i);
    y[i] = counters(i) + key_word(1, i);
  }
#pragma GCC unroll 20
  for (Word round = 0; round < 20; ++round) {
    const int rotation = rotations[round % 8];
    const Word injection = round / 4 + 1;
#pragma GCC unroll 4
    for (Index i = 0; i < vectors_drawn_at_once; ++i) {
      x[i] += y[i];
      y[i] = ((y[i] << rotation) | (y[i] >> (32 - rotation))) ^ x[i];
      if (round % 4 != 3) continue;
      x[i] += schedule(injection, i);
      y[i] += schedule(injection + 1, i) + injection;
    }
  }
#pragma GCC unroll 4
  for (Index i = 0; i < vectors_drawn_at_once; ++i) {
    store(high + i * lanes<Word>, x[i]);
    store(low + i * lanes<Word>, y[i]);
  }
}

// The blocks of `drawn_at_once` counters in a row.
inline void threefry(const Word* key, Word first, Word* high, Word* low) {
  Vector<Word> places{};
#pragma GCC unroll 16
  for (Index lane = 0; lane < lanes<Word>; ++lane) places[lane] = static_cast<Word>(lane);
  threefry_rounds([=](Word word, Index) { return key[word]; },
                  [=](Index i) { return places + (first + static_cast<Word>(i * lanes<Word>)); },
                  high, low);
}

// One block, which is also a key. For a few of them, vectors would be slower.
inline std::array<Word, 2> block_of(const Word* key, Word counter) {
  const Word schedule[3] = {key[0], key[1], key[0] ^ key[1] ^ parity};
  Word x = key[0], y = counter + key[1];
#pragma GCC unroll 20
  for (Word round = 0; round < 20; ++round) {
    const int rotation = rotations[round % 8];
    const Word injection = round / 4 + 1;
    x += y;
    y = ((y << rotation) | (y >> (32 - rotation))) ^ x;
    if (round % 4 != 3) continue;
    x += schedule[injection % 3];
    y += schedule[(injection + 1) % 3] + injection;
  }
  return {x, y};
}

// The blocks of some of a batch's counters, numbered through all its members. Each lane has its own
// key, so that many keys with a few counters each fill the vectors too.
class BlockStream {
 public:
  static constexpr Index length = 8 * drawn_at_once;

  explicit BlockStream(const Call& call)
      : keys_(call.operand<Word>(0, {2})),
        counters_(call.operand<Word>(1, {any})),
        count_(counters_.size(0)),
        out_(call.result<Word>({2, count_})) {}

  void operator()(Index first, Index end) {
    for_each_stretch(first, end, [&](Index member, Index from, Index count, Index at) {
      const Word* key = keys_.of(member);
      for (const Index word : {0, 1}) fill(&key_[word][at], count, key[word]);
      std::copy_n(counters_.of(member) + from, count, &words_[1][at]);
    });
    for (Index at = 0; at < end - first; at += drawn_at_once) {
      threefry_rounds([&](Word word, Index i) { return load(&key_[word][at + i * lanes<Word>]); },
                      [&](Index i) { return load(&words_[1][at + i * lanes<Word>]); },
                      &words_[0][at], &words_[1][at]);
    }
    for_each_stretch(first, end, [&](Index member, Index from, Index count, Index at) {
      Word* out = out_.of(member) + from;
      for (const Index word : {0, 1}) std::copy_n(&words_[word][at], count, out + word * count_);
    });
  }

 private:
  // Whole vectors, which may run on into the next stretch or the slack.
  static void fill(Word* target, Index count, Word value) {
    for (Index at = 0; at < count; at += lanes<Word>) store(target + at, Vector<Word>{} + value);
  }

  template <typename Visit>
  void for_each_stretch(Index first, Index end, Visit visit) const {
    Index member = first / count_, from = first % count_;
    for (Index at = 0; at < end - first; ++member, from = 0) {
      const Index count = std::min(count_ - from, end - first - at);
      visit(member, from, count, at);
      at += count;
    }
  }

  Array<const Word> keys_, counters_;
  Index count_;
  Array<Word> out_;
  alignas(line_bytes) Word key_[2][length + lanes<Word>] = {}, words_[2][length] = {};
};

// (key, counters) → the first words and the second words of their blocks.
inline void threefry_blocks(const Call& call) {
  constexpr Index length = BlockStream::length;
  const Index total = call.members * call.operand<Word>(1, {any}).size(0);
  share(call, pieces(total, length), 2 * length, [&](Tasks& tasks) {
    BlockStream stream(call);
    for (Index task = 0; tasks.next(task);)
      stream(task * length, std::min((task + 1) * length, total));
  });
}

}  // namespace jaxsketch
