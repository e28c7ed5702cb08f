// CUDA's threads on one CPU thread. Each is a fibre, which runs until it must wait for its warp or its block.
// Blocks, warps and lanes take their turns in a seeded random order, and shared memory starts as rubbish, so that a
// missing barrier shows. Blocks never overlap, and memory is always in order: races of those kinds do not show.
#pragma once
#include <immintrin.h>

#include <algorithm>
#include <csetjmp>
#include <csignal>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <random>
#include <vector>

// Save the registers that the System V convention makes a callee keep, and go on with another stack.
// The C library's swapcontext makes a system call each time.
extern "C" __attribute__((visibility("hidden"))) void switch_stack(void** saved, void* next);
asm(R"(
    .pushsection .text
    .hidden switch_stack
    .globl switch_stack
switch_stack:
    push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
    mov %rsp, (%rdi)
    mov %rsi, %rsp
    pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
    ret
    .popsection
)");

// The linker marks the ends of the section that holds every __shared__ variable.
extern "C" __attribute__((visibility("hidden"))) char __start_emulated_shared[], __stop_emulated_shared[];
static char never_empty __attribute__((section("emulated_shared"), used));

struct Index {
    unsigned x;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

constexpr int LANES = 32, MOST_THREADS = 1024, STACK_BYTES = 64 * 1024 + 320;  // the odd size spreads the cache's load

// What a lane brings to a collective operation, and takes from it.
struct Slot {
    uint32_t words[6];
    float sums[4];
    uint32_t result;
};

using Collective = void (*)(Slot* lanes);
static void exited(Slot*) { asm volatile("# exited"); }  // these two differ only so that no linker merges them
static void at_barrier(Slot*) { asm volatile("nop"); }

struct Warp {
    Slot slots[LANES];
    void* stacks[LANES];
    Collective waits_for[LANES];
    int lines[LANES];  // of the source, where each waits
};

static Warp warps[MOST_THREADS / LANES], *running;
static void* scheduler_stack;
static unsigned turn, lane_stride, lane_offset;  // the running warp's order of lanes
static void (*thread_body)();

// A test may take one barrier out of the source, as if it had been forgotten.
struct SourceLine {
    char file[60];
    int line;
};
static SourceLine removed_barrier;

static void resume_next_lane(void** saved) {
    unsigned lane = (turn++ * lane_stride + lane_offset) % LANES;
    threadIdx.x = unsigned(running - warps) * LANES + lane;
    switch_stack(saved, running->stacks[lane]);
}

inline Slot& own_slot() { return running->slots[threadIdx.x % LANES]; }

__attribute__((noinline)) static void wait_for(Collective operation, int line) {
    unsigned lane = threadIdx.x % LANES;
    running->waits_for[lane] = operation;
    running->lines[lane] = line;
    if (turn < LANES) resume_next_lane(&running->stacks[lane]);
    else switch_stack(&running->stacks[lane], scheduler_stack);
}

inline void barrier(Collective kind, const char* file, int line) {
    if (line != removed_barrier.line || !std::strstr(file, removed_barrier.file)) wait_for(kind, line);
}

static void thread_main() {
    thread_body();
    wait_for(exited, 0);
}

// Run every lane to its next wait. Returns whether they all wait for the same thing.
static bool advance(Warp& warp, std::mt19937& random) {
    running = &warp;
    turn = 0;
    unsigned bits = random();
    lane_stride = bits | 1;
    lane_offset = bits >> 8;
    resume_next_lane(&scheduler_stack);
    for (int lane = 1; lane < LANES; lane++)
        if (warp.waits_for[lane] != warp.waits_for[0] || warp.lines[lane] != warp.lines[0]) return false;
    warp.waits_for[0](warp.slots);
    return true;
}

// Returns what went wrong, or null.
static const char* run_block(std::mt19937& random) {
    alignas(64) static char stacks[MOST_THREADS][STACK_BYTES];
    std::memset(__start_emulated_shared, 0xff, uintptr_t(__stop_emulated_shared) - uintptr_t(__start_emulated_shared));
    for (unsigned thread = 0; thread < blockDim.x; thread++) {
        void** top = (void**)(stacks[thread] + STACK_BYTES);
        top[-2] = (void*)thread_main;  // where `ret` goes, with the stack aligned as after a call
        warps[thread / LANES].stacks[thread % LANES] = top - 8;
    }
    int count = blockDim.x / LANES;
    do {
        std::vector<int> ready(count);
        std::iota(ready.begin(), ready.end(), 0);
        while (!ready.empty()) {
            std::swap(ready[random() % ready.size()], ready.back());
            Warp& warp = warps[ready.back()];
            // Turns of very different lengths let one warp get far ahead of the others.
            for (int left = 1 << random() % 10; left; left--) {
                if (!advance(warp, random)) return "the lanes of a warp wait for different things";
                if (warp.waits_for[0] == exited || warp.waits_for[0] == at_barrier) {
                    ready.pop_back();
                    break;
                }
            }
        }
        for (int i = 1; i < count; i++)
            if (warps[i].lines[0] != warps[0].lines[0]) return "the warps of a block wait at different barriers";
    } while (warps[0].waits_for[0] != exited);
    return nullptr;
}

static sigjmp_buf before_fault;

// A bad address, or a failed check of the compiler's, ends the launch and not the process, as on a card.
static const char* run_block_guarded(std::mt19937& random) {
    struct sigaction guard = {}, segv, ill;
    guard.sa_handler = [](int signal) { siglongjmp(before_fault, signal); };
    sigaction(SIGSEGV, &guard, &segv);
    sigaction(SIGILL, &guard, &ill);
    const char* failure = "a thread used a bad address, index, shift or conversion";
    if (!sigsetjmp(before_fault, 1)) failure = run_block(random);
    sigaction(SIGSEGV, &segv, nullptr);
    sigaction(SIGILL, &ill, nullptr);
    return failure;
}

static const char* run_grid(void (*body)(), unsigned blocks, unsigned threads, unsigned seed) {
    std::mt19937 random(seed);
    std::vector<unsigned> order(blocks);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), random);
    thread_body = body;
    gridDim.x = blocks;
    blockDim.x = threads;
    unsigned control = _mm_getcsr();
    _mm_setcsr(control | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON);  // as the kernels are compiled for the card
    const char* failure = nullptr;
    for (unsigned i = 0; i < blocks && !failure; i++) {
        blockIdx.x = order[i];
        failure = run_block_guarded(random);
    }
    _mm_setcsr(control);
    return failure;
}

}  // namespace emulator
