// A stand-in for libcuda, with the signatures and numbers of cuda.h. Its modules are libraries built from module.cpp.
// It refuses what the real one would: a call before cuInit or outside the context, a foreign stream, a bad launch.
#include <dlfcn.h>
#include <elf.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstring>
#include <string>

enum Result {
    SUCCESS = 0,
    INVALID_VALUE = 1,
    NOT_INITIALIZED = 3,
    INVALID_DEVICE = 101,
    INVALID_IMAGE = 200,
    INVALID_CONTEXT = 201,
    INVALID_HANDLE = 400,
    NOT_FOUND = 500,
    LAUNCH_FAILED = 719,
};

struct Function {
    void* kernel;
    const char* (*launch)(void* kernel, unsigned blocks, unsigned threads, const void* job, unsigned seed,
                          const void* removed_barrier);
};

// Handles are wider than 32 bits, so that one that Python cut short is noticed.
static void* const PRIMARY_CONTEXT = (void*)0x7001'0000'0010;
constexpr int DEVICE = 41;
static bool is_initialised;
static thread_local int pushed;
static const char* last_failure = "";

extern "C" {

// The tests set these.
int emulated_architecture = 90, emulated_multiprocessors = 2, emulated_version = 13000;
unsigned emulated_seed;
alignas(int) char emulated_removed_barrier[64];  // a SourceLine of threads.h
void* emulated_stream = (void*)0x7002'0000'0020;

int cuInit(unsigned flags) {
    is_initialised = flags == 0;
    return is_initialised ? SUCCESS : INVALID_VALUE;
}

int cuDriverGetVersion(int* version) { return *version = emulated_version, SUCCESS; }

int cuGetErrorName(int error, const char** name) {
    *name = error == INVALID_VALUE     ? "CUDA_ERROR_INVALID_VALUE"
            : error == INVALID_DEVICE  ? "CUDA_ERROR_INVALID_DEVICE"
            : error == INVALID_IMAGE   ? "CUDA_ERROR_INVALID_IMAGE"
            : error == INVALID_CONTEXT ? "CUDA_ERROR_INVALID_CONTEXT"
            : error == NOT_FOUND       ? "CUDA_ERROR_NOT_FOUND"
            : error == LAUNCH_FAILED   ? "CUDA_ERROR_LAUNCH_FAILED"
                                       : nullptr;
    return *name ? SUCCESS : INVALID_VALUE;
}

int cuGetErrorString(int error, const char** text) {
    *text = error == LAUNCH_FAILED ? last_failure : "refused by the emulator";
    return SUCCESS;
}

int cuDeviceGet(int* device, int ordinal) {
    *device = DEVICE;
    return !is_initialised ? NOT_INITIALIZED : ordinal ? INVALID_DEVICE : SUCCESS;
}

int cuDeviceGetAttribute(int* value, int attribute, int device) {
    if (attribute == 16) *value = emulated_multiprocessors;
    else if (attribute == 75) *value = emulated_architecture / 10;
    else if (attribute == 76) *value = emulated_architecture % 10;
    else return INVALID_VALUE;
    return device == DEVICE ? SUCCESS : INVALID_DEVICE;
}

int cuDevicePrimaryCtxRetain(void** context, int device) {
    *context = PRIMARY_CONTEXT;
    return device == DEVICE ? SUCCESS : INVALID_DEVICE;
}

int cuCtxPushCurrent_v2(void* context) {
    if (context != PRIMARY_CONTEXT) return INVALID_CONTEXT;
    pushed++;
    return SUCCESS;
}

int cuCtxPopCurrent_v2(void** context) {
    if (!pushed) return INVALID_CONTEXT;
    pushed--;
    *context = PRIMARY_CONTEXT;
    return SUCCESS;
}

int cuCtxGetCurrent(void** context) { return *context = pushed ? PRIMARY_CONTEXT : nullptr, SUCCESS; }

// Like a cubin, the image is an ELF file, and tells its own size.
int cuModuleLoadData(void** module, const void* image) {
    if (!pushed) return INVALID_CONTEXT;
    if (std::strncmp((const char*)image, ELFMAG, SELFMAG)) return INVALID_IMAGE;
    Elf64_Ehdr header;
    std::memcpy(&header, image, sizeof header);
    ssize_t size = header.e_shoff + header.e_shnum * header.e_shentsize;
    int file = memfd_create("module", MFD_CLOEXEC);  // left open: the loader tells libraries apart by their paths
    if (write(file, image, size) != size) return INVALID_IMAGE;
    *module = dlopen(("/proc/self/fd/" + std::to_string(file)).c_str(), RTLD_NOW);
    return *module ? SUCCESS : INVALID_IMAGE;
}

int cuModuleGetFunction(Function** function, void* module, const char* name) {
    if (!pushed) return INVALID_CONTEXT;
    void* kernel = dlsym(module, name);
    if (!kernel) return NOT_FOUND;
    *function = new Function{kernel, (decltype(Function::launch))dlsym(module, "launch")};
    return SUCCESS;
}

int cuOccupancyMaxActiveBlocksPerMultiprocessor(int* blocks, Function* function, int threads, size_t shared_bytes) {
    *blocks = 1;
    return !pushed ? INVALID_CONTEXT : function && threads > 0 && !shared_bytes ? SUCCESS : INVALID_VALUE;
}

int cuLaunchKernel(Function* function, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads,
                   unsigned block_y, unsigned block_z, unsigned shared_bytes, void* stream, void** arguments,
                   void** extra) {
    if (!pushed) return INVALID_CONTEXT;
    if (stream != emulated_stream) return INVALID_HANDLE;
    bool is_flat = grid_y == 1 && grid_z == 1 && block_y == 1 && block_z == 1;
    bool has_whole_warps = threads && threads <= 1024 && threads % 32 == 0;
    if (!is_flat || !blocks || !has_whole_warps || shared_bytes || extra) return INVALID_VALUE;
    const char* failure =
        function->launch(function->kernel, blocks, threads, arguments[0], emulated_seed++, emulated_removed_barrier);
    return failure ? last_failure = failure, LAUNCH_FAILED : SUCCESS;
}
}
