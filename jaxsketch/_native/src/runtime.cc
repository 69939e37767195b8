// The part that needs no vector instructions: XLA's entry point, the checks and the threads.
#include <cfenv>
#include <exception>
#include <memory>
#include <string>
#include <utility>

#include "call.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsketch {
namespace {

namespace ffi = xla::ffi;

constexpr double nanoseconds_worth_a_thread = 50e3;
constexpr double nanoseconds_taken_at_once = 10e3;

// The threads at work on one call. It outlives the call, for those that come too late.
class Crew {
 public:
  explicit Crew(const std::function<void()>& work) : work_(&work) { std::fegetenv(&environment_); }

  void join() {
    std::unique_lock lock(mutex_);
    if (closed_) return;
    ++working_;
    lock.unlock();
    // XLA flushes subnormal numbers to zero, and every thread must round as the caller does.
    std::fenv_t own;
    std::fegetenv(&own);
    std::fesetenv(&environment_);
    std::exception_ptr failure;
    try {
      (*work_)();
    } catch (...) {
      failure = std::current_exception();
    }
    std::fesetenv(&own);
    lock.lock();
    if (failure) failure_ = failure;
    if (--working_ == 0) idle_.notify_all();
  }

  void close() {
    std::unique_lock lock(mutex_);
    closed_ = true;
    idle_.wait(lock, [this] { return working_ == 0; });
    if (failure_) std::rethrow_exception(failure_);
  }

 private:
  const std::function<void()>* work_;
  std::fenv_t environment_{};
  std::mutex mutex_;
  std::condition_variable idle_;
  std::exception_ptr failure_;
  int working_ = 0;
  bool closed_ = false;
};

Type type_from(ffi::DataType type) {
  switch (type) {
    case ffi::PRED:
      return Type::boolean;
    case ffi::S32:
      return Type::int32;
    case ffi::U32:
      return Type::uint32;
    case ffi::F32:
      return Type::float32;
    case ffi::F64:
      return Type::float64;
    default:
      return Type::other;
  }
}

// Bit i of `carried` says whether the array has the batch's axis i, counted from the innermost.
Buffer buffer_from(const ffi::AnyBuffer& array, const std::vector<Index>& batch, Index carried) {
  const auto dimensions = array.dimensions();
  auto axis = static_cast<std::size_t>(__builtin_popcountll(carried));
  require(axis <= dimensions.size() && (carried >> batch.size()) == 0, "too few axes");
  Buffer buffer{array.untyped_data(),
                type_from(array.element_type()),
                {dimensions.begin() + axis, dimensions.end()},
                {}};
  Index stride = 1;
  for (const Index size : buffer.shape) stride *= size;
  for (const Index size : batch) {
    const bool carries = (carried & 1) != 0;
    carried >>= 1;
    buffer.batch_axes.push_back({size, carries ? stride : 0});
    if (!carries) continue;
    require(dimensions[--axis] == size, "batch sizes differ");
    stride *= size;
  }
  return buffer;
}

// `carried` has an entry for each operand of the kernel, which is negative if that is None.
ffi::Error handle(ffi::ThreadPool pool, ffi::RemainingArgs arrays, ffi::RemainingRets results,
                  std::string_view name, Index batch_rank, ffi::Span<const Index> carried) {
  try {
    const auto result = [&results](std::size_t place) {
      auto array = results.get<ffi::AnyBuffer>(place);
      require(array.has_value(), "too few results");
      return **array;
    };
    const auto dimensions = result(0).dimensions();
    require(batch_rank >= 0 && batch_rank < 63, "too many batch axes");
    require(batch_rank <= static_cast<Index>(dimensions.size()), "too few axes");
    Call call;
    std::vector<Index> batch;
    for (Index axis = batch_rank - 1; axis >= 0; --axis) {
      batch.push_back(dimensions[axis]);
      call.members *= dimensions[axis];
    }
    bool empty = true;
    for (std::size_t place = 0; place < results.size(); ++place) {
      call.results.push_back(buffer_from(result(place), batch, (Index{1} << batch_rank) - 1));
      empty &= result(place).element_count() == 0;
    }
    std::size_t place = 0;
    for (const Index axes : carried) {
      call.operands.emplace_back();
      if (axes < 0) continue;
      auto array = arrays.get<ffi::AnyBuffer>(place++);
      require(array.has_value(), "too few operands");
      call.operands.back() = buffer_from(*array, batch, axes);
    }
    call.threads = std::max<Index>(1, pool.num_threads());
    call.schedule = [&pool](std::function<void()> task) { pool.Schedule(std::move(task)); };
    if (!empty) run_kernel(name, call);
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "Out of memory in kernel " + std::string(name)};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument("Kernel " + std::string(name) + ": " + error.what());
  }
}

}  // namespace

Index Buffer::offset(Index member) const {
  if (batch_axes.size() == 1) return member * batch_axes[0].stride;
  Index total = 0;
  for (const Axis& axis : batch_axes) {
    total += member % axis.size * axis.stride;
    member /= axis.size;
  }
  return total;
}

void check(const Buffer& buffer, Type type, Shape shape) {
  const auto fits = [](Index wanted, Index size) { return wanted == any || wanted == size; };
  require(buffer.type == type, "an array has the wrong dtype");
  require(std::equal(shape.begin(), shape.end(), buffer.shape.begin(), buffer.shape.end(), fits),
          "an array has the wrong shape");
}

void share(const Call& call, Index threads, Index count, double nanoseconds,
           const std::function<void(Tasks&)>& work) {
  const double worthwhile = static_cast<double>(count) * nanoseconds / nanoseconds_worth_a_thread;
  threads = static_cast<Index>(std::min(static_cast<double>(std::min(threads, count)), worthwhile));
  const auto at_once = 1 + static_cast<Index>(nanoseconds_taken_at_once / (1 + nanoseconds));
  std::atomic<Index> taken = 0;
  const std::function<void()> take_tasks = [&] {
    Tasks tasks(taken, count, at_once);
    work(tasks);
  };
  if (threads <= 1) {
    take_tasks();
    return;
  }
  const auto crew = std::make_shared<Crew>(take_tasks);
  try {
    for (Index helper = 1; helper < threads; ++helper) call.schedule([crew] { crew->join(); });
  } catch (...) {
    crew->close();
    throw;
  }
  crew->join();
  crew->close();
}

void share_members(const Call& call, double nanoseconds,
                   const std::function<void(Tasks&, Index)>& work) {
  const bool small = call.members < 2 * call.threads && call.members != call.threads;
  const bool in_turn = small && (call.members == 1 || nanoseconds > 4 * nanoseconds_worth_a_thread);
  share(call, in_turn ? 1 : call.threads, call.members, nanoseconds,
        [&](Tasks& members) { work(members, in_turn ? call.threads : 1); });
}

}  // namespace jaxsketch

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsketch_kernel, jaxsketch::handle,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<std::int64_t>("batch_rank")
                                  .Attr<xla::ffi::Span<const std::int64_t>>("carried"));

// How many of the levels portable, avx2 and avx512 this processor and its system can run.
extern "C" int jaxsketch_levels() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  const bool wide = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                    __builtin_cpu_supports("avx512dq");
  return wide ? 3 : 2;
#else
  return 1;
#endif
}

#pragma GCC visibility pop
