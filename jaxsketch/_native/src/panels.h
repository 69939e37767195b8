// Reading a dense matrix a panel of rows at a time: gathered, scaled, transformed and padded.
#pragma once

#include <cstdint>
#include <vector>

#include "tiles.h"

namespace jaxsketch {

// A sum over one panel is plain. With equal terms it can be off by a sixth of this many ulps.
inline constexpr Index panel_rows = 96;

enum class Layout : std::uint8_t { as_it_is, transposed };

// A matrix that multiplies rows from the right, laid out in strips of a tile's width.
template <typename T>
class Transform {
 public:
  Transform(Index inputs, Index outputs)
      : inputs_(inputs),
        outputs_(outputs),
        strips_(inputs * round_up(outputs, tile_columns<T>)),
        spans_(pieces(outputs, tile_columns<T>)) {}

  Transform(const T* matrix, Index inputs, Index outputs, Layout layout = Layout::as_it_is)
      : Transform(inputs, outputs) {
    const Index down = layout == Layout::transposed ? 1 : outputs;
    const Index across = layout == Layout::transposed ? inputs : 1;
    set([=](Index i, Index j) { return matrix[i * down + j * across]; });
  }

  template <typename Entry>
  void set(Entry entry) {
    for (Index left = 0; left < outputs_; left += tile_columns<T>) {
      const Index width = std::min(tile_columns<T>, outputs_ - left);
      T* const strip = &strips_[left * inputs_];
      for (Index i = 0, end = inputs_; i < end; ++i) {
        for (Index j = 0; j < width; ++j) strip[i * tile_columns<T> + j] = entry(i, left + j);
      }
      const auto unused = [=](Index i) {
        const T* row = strip + i * tile_columns<T>;
        return std::all_of(row, row + width, [](T value) { return value == 0; });
      };
      Span& span = spans_[left / tile_columns<T>] = {0, inputs_};
      while (span.end > 0 && unused(span.end - 1)) --span.end;
      while (span.first < span.end && unused(span.first)) ++span.first;
    }
  }

  Index outputs() const { return outputs_; }

  // Computes at least the first `columns` of the product.
  template <typename Between>
  void apply(Strided<const T> rows, Index count, Index columns, Strided<T> out,
             Between& between_tiles) const {
    for (Index j = 0; j < std::min(columns, outputs_); j += tile_columns<T>) {
      const auto [first, end] = spans_[j / tile_columns<T>];
      const Strided<const T> strip{&strips_[j * inputs_ + first * tile_columns<T>],
                                   tile_columns<T>};
      for (Index i = 0; i < count; i += tile_rows) {
        between_tiles();
        tile_over<false, Update::assign, T>(
            outputs_ - j, {rows.data + i * rows.stride + first, rows.stride}, strip, end - first,
            {out.data + i * out.stride + j, out.stride});
      }
    }
  }

 private:
  // Skipping a strip's outer rows of zeros halves the work for a triangular matrix.
  struct Span {
    Index first = 0, end = 0;
  };

  Index inputs_, outputs_;
  Scratch<T> strips_;
  std::vector<Span> spans_;
};

// Of a symmetric product, the entries above the diagonal may be left arbitrary.
enum class Wanted : std::uint8_t { everything, lower_triangle };

// Row i is row_scale[i] · (matrix[indices[i]] ∘ column_scale) · transform. Null is the identity.
template <typename T>
struct Rows {
  const T* matrix = nullptr;
  Index height = 0, width = 0;
  const std::int32_t* indices = nullptr;
  const T* row_scale = nullptr;
  const T* column_scale = nullptr;
  const Transform<T>* transform = nullptr;
  Wanted wanted = Wanted::everything;
  Index unread = 0;  // The entries of a stored row that follow its first `width`.

  Index source(Index row) const { return indices ? indices[row] : row; }
  const T* stored(Index source) const { return matrix + source * (width + unread); }
};

// Asks for the next panel's rows a few at a time, so that memory works while the tiles do.
template <typename T>
class Prefetcher {
 public:
  Prefetcher(const Rows<T>& rows, Index first, Index end, Index calls)
      : rows_(&rows), at_(first), end_(end), at_once_(pieces(end - first, calls)) {
    if (rows.height * rows.width * bytes<T> <= bytes_in_cache) end_ = first;
  }

  void operator()() {
    const Index row_bytes = rows_->width * bytes<T>;
    for (const Index stop = std::min(at_ + at_once_, end_); at_ < stop; ++at_) {
      const Index source = rows_->source(at_);
      if (source < 0 || source >= rows_->height) continue;
      const char* row = reinterpret_cast<const char*>(rows_->stored(source));
      for (Index at = 0; at < row_bytes; at += line_bytes) __builtin_prefetch(row + at);
      if (row_bytes % line_bytes != 0) __builtin_prefetch(row + row_bytes - 1);
    }
  }

 private:
  static constexpr Index bytes_in_cache = Index{1} << 18;
  const Rows<T>* rows_;
  Index at_, end_, at_once_;
};

// The columns that pad a panel hold zeros. If it is read where it lies, they hold what follows.
template <typename T>
class Panel {
 public:
  Panel(Index inputs, Index outputs, bool transforms)
      : input_stride_(stride_for<T>(inputs)),
        output_stride_(stride_for<T>(outputs)),
        inputs_(panel_rows * input_stride_),
        outputs_(transforms ? panel_rows * output_stride_ : 0),
        column_scale_(input_stride_) {}

  // The tiles that `read` computes, between which it prefetches.
  static Index tiles(const Rows<T>& rows) {
    if (!rows.transform) return 0;
    return panel_rows / tile_rows * pieces(rows.transform->outputs(), tile_columns<T>);
  }

  Strided<const T> read(const Rows<T>& rows, Index first, Index count, Prefetcher<T>& prefetch) {
    const Index stored_stride = rows.width + rows.unread;
    const bool in_place = !rows.row_scale && !rows.column_scale && !rows.indices &&
                          (stored_stride <= 2 * lanes<T> || stored_stride == input_stride_) &&
                          first + round_up(count, tile_rows) <= safe_rows(rows);
    if (!in_place) gather(rows, first, count, inputs_.data());
    const Strided<const T> packed{in_place ? rows.stored(first) : inputs_.data(),
                                  in_place ? stored_stride : input_stride_};
    if (!rows.transform) return packed;
    const Index columns = rows.wanted == Wanted::everything ? output_stride_ : first + count;
    rows.transform->apply(packed, count, columns, {outputs_.data(), output_stride_}, prefetch);
    return {outputs_.data(), output_stride_};
  }

  // Writes rows, scaled but not transformed, to padded rows.
  void gather(const Rows<T>& rows, Index first, Index count, T* target) {
    if (!rows.row_scale && !rows.column_scale) return pack<false>(rows, first, count, target);
    if (rows.column_scale) std::copy_n(rows.column_scale, rows.width, column_scale_.data());
    if (!rows.column_scale) std::fill_n(column_scale_.data(), rows.width, T{1});
    pack<true>(rows, first, count, target);
  }

 private:
  // Whole vectors run on into the next rows, so the last few rows must be copied exactly.
  static Index safe_rows(const Rows<T>& rows) {
    const Index spanned = pieces(padded<T>(rows.width), rows.width + rows.unread);
    return std::max<Index>(0, rows.height + 1 - spanned - (rows.unread > 0));
  }

  template <bool Scaled>
  void pack(const Rows<T>& rows, Index first, Index count, T* target) {
    if (rows.width <= lanes<T>) return pack<1, Scaled>(rows, first, count, target);
    if (rows.width <= 2 * lanes<T>) return pack<2, Scaled>(rows, first, count, target);
    pack<0, Scaled>(rows, first, count, target);
  }

  // `Vectors` is the length of a row if that is known when compiling, or else 0.
  template <Index Vectors, bool Scaled>
  void pack(const Rows<T> rows, Index first, Index count, T* target) {
    const Index length = Vectors > 0 ? Vectors * lanes<T> : round_up(rows.width, lanes<T>);
    const auto safe_end = static_cast<std::uint64_t>(safe_rows(rows));
    const Index stride = input_stride_, last = length - lanes<T>;
    const T* column_scale = column_scale_.data();
    for (Index row = first; row < first + count; ++row, target += stride) {
      const Index source = rows.source(row);
      const bool safe = static_cast<std::uint64_t>(source) < safe_end;
      const T* entries = safe ? rows.stored(source) : copy(rows, source, target);
      const T row_scale = Scaled && rows.row_scale ? rows.row_scale[row] : 1;
      const auto read = [=](Index at) {
        const Vector<T> vector = load(entries + at);
        return Scaled ? vector * load(column_scale + at) * row_scale : vector;
      };
      for (Index at = 0; at < last; at += lanes<T>) store(target + at, read(at));
      store(target + last, first_lanes<T>(read(last), rows.width - last));
    }
  }

  // An index out of range gives a row of NaN.
  [[gnu::cold]] static const T* copy(const Rows<T> rows, Index source, T* target) {
    if (source >= 0 && source < rows.height) {
      std::copy_n(rows.stored(source), rows.width, target);
    } else {
      std::fill_n(target, rows.width, not_a_number<T>);
    }
    return target;
  }

  Index input_stride_, output_stride_;
  Scratch<T> inputs_, outputs_, column_scale_;
};

// Runs `visit(entries, first, count, prefetch)` on the panels from row `first` to `end`. It should
// call `prefetch` about `tiles` times, which reads ahead as far as `horizon`.
template <typename T, typename Visit>
void for_each_panel(Panel<T>& panel, const Rows<T>& rows, Index first, Index end, Index horizon,
                    Index tiles, const Visit& visit) {
  for (; first < end; first += panel_rows) {
    const Index next = std::min(first + panel_rows, end);
    Prefetcher<T> prefetch(rows, next, std::min(next + panel_rows, horizon),
                           std::max<Index>(1, tiles + Panel<T>::tiles(rows)));
    visit(panel.read(rows, first, next - first, prefetch), first, next - first, prefetch);
  }
}

}  // namespace jaxsketch
