// A queue of numbered tasks that any number of threads drain. A task writes only what it owns, so the result is the
// same whichever thread takes it, and a thread that the system has put aside between tasks holds nobody up.
// library.py declares `TaskQueue`, and empties it before each operation.
#pragma once
#include "simd.h"

namespace kiln {

// A waiting thread spins for about as long as a task takes, half a millisecond. Then it sleeps, because Blender may
// need the core.
constexpr int MOST_SPINS = 20000;

// One of the threads that run an operation.
struct Worker {
    TaskQueue& queue;
    int number;
    void* workspace;  // its own. It holds whatever the last operation left there
};

INLINE void add_atomically(i64& counter, i64 amount) { __atomic_fetch_add(&counter, amount, __ATOMIC_RELAXED); }

INLINE void wait_briefly(const TaskQueue& queue, int& attempts) {
    if (attempts == MOST_SPINS) return ((void (*)(int))queue.sleep)(queue.sleep_time);
    attempts++;
#if defined(__x86_64__)
    __builtin_ia32_pause();
#else
    UNROLL for (int i = 0; i < 4; i++) __builtin_arm_isb(15);  // Arm's nearest thing to a pause
#endif
}

// Run tasks 0 to count - 1, once in an operation. Task i starts only when `needs(i)` tasks have finished.
template <class Needs, class Run> INLINE void drain(const Worker& worker, i64 count, Needs needs, Run run) {
    TaskQueue& queue = worker.queue;
    for (int attempts = 0;;) {
        i64 task = __atomic_load_n(&queue.claimed, __ATOMIC_RELAXED);
        if (task >= count) return;
        if (__atomic_load_n(&queue.finished, __ATOMIC_ACQUIRE) < needs(task)) {
            wait_briefly(queue, attempts);
        } else if (__atomic_compare_exchange_n(&queue.claimed, &task, task + 1, false, __ATOMIC_RELAXED,
                                               __ATOMIC_RELAXED)) {
            run(task);
            __atomic_fetch_add(&queue.finished, 1, __ATOMIC_RELEASE);
            attempts = 0;
        }
    }
}

template <class Run> INLINE void drain(const Worker& worker, i64 count, Run run) {
    drain(worker, count, [](i64) { return 0; }, run);
}

}  // namespace kiln
