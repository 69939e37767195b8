// Sharing work among the threads of XLA's pool.
//
// The caller works too, and waits only for threads that have begun. So a pool that is busy, even
// with callers, delays nothing and cannot deadlock.
#pragma once

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>

#include "call.h"

namespace jaxsketch {

// One thread's view of the tasks, which are handed out in ascending order.
class Tasks {
 public:
  Tasks(std::atomic<Index>& taken, Index count, Index at_once)
      : taken_(&taken), count_(count), at_once_(at_once) {}

  bool next(Index& task) {
    if (at_ >= end_) {
      at_ = taken_->fetch_add(at_once_, std::memory_order_relaxed);
      end_ = std::min(at_ + at_once_, count_);
    }
    task = at_++;
    return task < end_;
  }

 private:
  std::atomic<Index>* taken_;
  Index count_, at_once_, at_ = 0, end_ = 0;
};

// Runs `work` on as many threads as pay, for `count` tasks of roughly `nanoseconds` each.
// With `threads` at 1, it runs on the caller's alone.
void share(const Call& call, Index threads, Index count, double nanoseconds,
           const std::function<void(Tasks&)>& work);

inline void share(const Call& call, Index count, double nanoseconds,
                  const std::function<void(Tasks&)>& work) {
  share(call, call.threads, count, nanoseconds, work);
}

// Runs `work(members, threads)` on each thread. The members of a large batch get a thread each, and
// those of a small one get them all in turn. So a result must not depend on `threads`.
void share_members(const Call& call, double nanoseconds,
                   const std::function<void(Tasks&, Index)>& work);

// The same with `work(member, threads)`, for members that share no buffers.
inline void for_each_member(const Call& call, double nanoseconds,
                            const std::function<void(Index, Index)>& work) {
  share_members(call, nanoseconds, [&](Tasks& members, Index threads) {
    for (Index member = 0; members.next(member);) work(member, threads);
  });
}

// Lets tasks add to one sum in their own order, so that rounding does not depend on the threads.
class Turns {
 public:
  // Runs `step` once every earlier task has had its turn. It must not throw.
  template <typename Step>
  void take(Index task, Step step) {
    std::unique_lock lock(mutex_);
    passed_.wait(lock, [&] { return turn_ == task; });
    step();
    ++turn_;
    passed_.notify_all();
  }

 private:
  std::mutex mutex_;
  std::condition_variable passed_;
  Index turn_ = 0;
};

}  // namespace jaxsketch
