// One call of a kernel: its arrays, checked against the shapes that it expects, and its threads.
#pragma once

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <stdexcept>
#include <string_view>
#include <vector>

namespace jaxsketch {

using Index = std::int64_t;

enum class Type : std::uint8_t { absent, other, boolean, int32, uint32, float32, float64 };

template <typename T>
inline constexpr Type type_of = Type::other;
template <>
inline constexpr Type type_of<bool> = Type::boolean;
template <>
inline constexpr Type type_of<std::int32_t> = Type::int32;
template <>
inline constexpr Type type_of<std::uint32_t> = Type::uint32;
template <>
inline constexpr Type type_of<float> = Type::float32;
template <>
inline constexpr Type type_of<double> = Type::float64;

// An array for each member of the batch that `vmap` made. Members may share one.
struct Buffer {
  struct Axis {
    Index size, stride;
  };

  void* data = nullptr;
  Type type = Type::absent;
  std::vector<Index> shape;      // Of one member.
  std::vector<Axis> batch_axes;  // From the innermost out.

  Index offset(Index member) const;
};

template <typename T>
class Array {
 public:
  explicit Array(const Buffer& buffer) : buffer_(&buffer) {}

  bool present() const { return buffer_->type != Type::absent; }
  Index size(std::size_t axis) const { return buffer_->shape.at(axis); }
  // This member's entries in row-major order, or null if the operand was None.
  T* of(Index member) const {
    return present() ? static_cast<T*>(buffer_->data) + buffer_->offset(member) : nullptr;
  }

 private:
  const Buffer* buffer_;
};

using Shape = std::initializer_list<Index>;
inline constexpr Index any = -1;

// Throws unless the buffer has this type and shape.
void check(const Buffer& buffer, Type type, Shape shape);

inline void require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

struct Call {
  std::vector<Buffer> operands, results;
  Index members = 1;
  Index threads = 1;
  std::function<void(std::function<void()>)> schedule;

  template <typename T>
  Array<const T> operand(std::size_t place, Shape shape) const {
    check(operands.at(place), type_of<T>, shape);
    return Array<const T>(operands[place]);
  }
  // An operand that may be None, or left off the end.
  template <typename T>
  Array<const T> optional(std::size_t place, Shape shape) const {
    static const Buffer none;
    const bool absent = place >= operands.size() || operands[place].type == Type::absent;
    return absent ? Array<const T>(none) : operand<T>(place, shape);
  }
  template <typename T>
  Array<T> result(std::size_t place, Shape shape) const {
    check(results.at(place), type_of<T>, shape);
    return Array<T>(results[place]);
  }
  template <typename T>
  Array<T> result(Shape shape) const {
    return result<T>(0, shape);
  }
  // Sets one member's value of a result that is a single number.
  template <typename T>
  void put(std::size_t place, Index member, T value) const {
    *result<T>(place, {}).of(member) = value;
  }
  // A result that the caller leaves empty if it is not wanted.
  template <typename T>
  Array<T> if_wanted(std::size_t place, Shape shape) const {
    static const Buffer none;
    const bool empty = results.at(place).shape == std::vector<Index>{0};
    return empty ? Array<T>(none) : result<T>(place, shape);
  }
};

// Runs the kernel of this name, in the precision of its first operand.
void run_kernel(std::string_view name, const Call& call);

}  // namespace jaxsketch
