// A queue of numbered tasks that any number of threads drain. A task writes only what it owns, so the result is the
// same whichever thread takes it, and a thread that the system has put aside between tasks holds nobody up.
#pragma once
#include "job.h"

namespace kiln {

INLINE void add_to(i64& counter, i64 amount) { __atomic_fetch_add(&counter, amount, __ATOMIC_RELAXED); }

// Spin for about as long as a task takes (half a millisecond), then sleep: Blender may need the core.
INLINE void wait_briefly(const Job& job, int& attempts) {
    if (++attempts > 20000) return ((void (*)(int))job.rest)(job.rest_time);
#if defined(__x86_64__)
    __builtin_ia32_pause();
#else
    UNROLL for (int i = 0; i < 4; i++) __builtin_arm_isb(15);
#endif
}

// Run tasks 0 to count - 1. Task i starts only when the first `needs(i)` have finished.
template <class Needs, class Run> INLINE void drain(Job& job, i64 count, Needs needs, Run run) {
    for (int attempts = 0;;) {
        i64 task = __atomic_load_n(&job.claimed, __ATOMIC_RELAXED);
        if (task >= count) return;
        if (__atomic_load_n(&job.finished, __ATOMIC_ACQUIRE) < needs(task)) {
            wait_briefly(job, attempts);
        } else if (__atomic_compare_exchange_n(&job.claimed, &task, task + 1, false, __ATOMIC_RELAXED,
                                               __ATOMIC_RELAXED)) {
            run(task);
            __atomic_fetch_add(&job.finished, 1, __ATOMIC_RELEASE);
            attempts = 0;
        }
    }
}

template <class Run> INLINE void drain(Job& job, i64 count, Run run) {
    drain(job, count, [](i64) { return 0; }, run);
}

}  // namespace kiln
