#include "cpu/parallel.h"

#include <algorithm>
#include <atomic>
#include <chrono>

namespace memtorch {
namespace {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

// A parallel stage of some microseconds ends at a barrier. If another process has taken a core, the
// wait there is a whole time slice, which costs far more than all stages between have gained. So
// each calling thread keeps an account, and works alone for a while once the threads are a loss.
class Account {
 public:
  bool pays(Clock::time_point now) const { return now >= resume_; }

  void note(Clock::time_point now, Clock::duration gain) {
    balance_ = std::min<Clock::duration>(balance_ + gain, kMargin);
    if (balance_ > -kMargin) return;
    const bool again = now - resume_ < kLongestPause / 4;
    pause_ = again ? std::min<Clock::duration>(2 * pause_, kLongestPause) : kShortestPause;
    resume_ = now + pause_, balance_ = 0ms;
  }

 private:
  // The margin outlasts the few time slices in which the system finds a woken thread a free core.
  static constexpr Clock::duration kMargin = 25ms, kShortestPause = 100ms, kLongestPause = 2s;
  Clock::duration balance_{}, pause_ = kShortestPause;
  Clock::time_point resume_{};
};

}  // namespace

void parallel_for(int64_t count, const Shares& body) {
  thread_local Account account;
  if (count <= 0) return;
  const Clock::time_point start = Clock::now();
  if (count == 1 || !account.pays(start)) return body(0, count);
  std::atomic<Clock::rep> work = 0;
  run_on_threads(count, [&](int64_t begin, int64_t end) {
    const Clock::time_point began = Clock::now();
    body(begin, end);
    work += (Clock::now() - began).count();
  });
  const Clock::time_point end = Clock::now();
  account.note(end, Clock::duration(work) - (end - start));
}

}  // namespace memtorch
