// A stand-in for the calls that the library makes to NVIDIA's driver. It runs the package's kernels on host threads.
// With -DWITH_CUDA_H, the compiler holds each function to its declaration in NVIDIA's own header.
#ifdef WITH_CUDA_H
#include <cuda.h>
#else
#include <cstddef>
using CUresult = int;
using CUdevice = int;
using CUdevice_attribute = int;
using CUfunction_attribute = int;
using CUcontext = struct CUctx_st*;
using CUmodule = struct CUmod_st*;
using CUfunction = struct CUfunc_st*;
using CUstream = struct CUstream_st*;
#endif

#include <algorithm>
#include <cstring>
#include <thread>

#include "device.h"
// The kernels come after the header that they need.
#include "block_step.cu"
#include "small_problems.cu"

namespace {

const CUresult DONE = CUresult(0), INVALID_VALUE = CUresult(1), INVALID_CONTEXT = CUresult(201),
               NOT_FOUND = CUresult(500), ILLEGAL_ADDRESS = CUresult(700);

// Neighbouring thread blocks run at once, so that a sanitizer sees races between blocks as well as within them.
constexpr unsigned TEAMS = 2;
// Shared memory starts as NaN, so reading what was never written shows. So many bytes beyond it must stay that way.
constexpr unsigned char NOT_A_NUMBER = 0xff;
constexpr size_t MARGIN = 4096;

struct Kernel {
    const char* name;
    void (*run)(void*);
    unsigned most_shared_bytes = 48 * 1024;
};

template <typename Arguments>
void call(void (*kernel)(Arguments), void* arguments) {
    kernel(*static_cast<Arguments*>(arguments));
}

#define KERNEL(name) {#name, [](void* arguments) { call(name, arguments); }}
Kernel kernels[] = {KERNEL(residual_32), KERNEL(direction_32), KERNEL(update_32), KERNEL(newton_32), KERNEL(pivoting_32),
                    KERNEL(residual_64), KERNEL(direction_64), KERNEL(update_64), KERNEL(newton_64), KERNEL(pivoting_64)};

char primary_context;
thread_local int pushed_contexts;

template <typename Value>
CUresult give(Value* result, Value value) {
    *result = value;
    return DONE;
}

CUresult run_grid(const Kernel& kernel, unsigned blocks, unsigned threads, unsigned shared_bytes, void* arguments) {
    std::vector<Team> teams(std::min(TEAMS, blocks));
    std::vector<std::thread> running;
    for (unsigned first = 0; first < teams.size(); ++first) {
        Team& own = teams[first];
        own.barrier.open(threads);
        own.warps = std::vector<Warp>(threads / 32);
        for (Warp& warp : own.warps) warp.barrier.open(32);
        own.memory.assign(shared_bytes + MARGIN, NOT_A_NUMBER);
        for (unsigned thread = 0; thread < threads; ++thread) {
            running.emplace_back([=, &own] {
                team = &own;
                threadIdx.x = thread;
                blockDim.x = threads;
                gridDim.x = blocks;
                for (blockIdx.x = first; blockIdx.x < blocks; blockIdx.x += TEAMS) {
                    kernel.run(arguments);
                    __syncthreads();  // the next block takes over this one's shared memory
                }
            });
        }
    }
    for (std::thread& thread : running) thread.join();
    for (Team& own : teams) {
        if (std::count(own.memory.begin() + shared_bytes, own.memory.end(), NOT_A_NUMBER) != MARGIN) {
            return ILLEGAL_ADDRESS;
        }
    }
    return DONE;
}

}  // namespace

extern "C" {

// For the tests to read and set
CUstream last_stream;
int refuses_launches;
int offered_shared_bytes = 64 * 1024;  // the limit of sm_75

CUresult cuInit(unsigned) { return DONE; }
CUresult cuDriverGetVersion(int* version) { return give(version, 13000); }
CUresult cuDeviceGet(CUdevice* device, int index) { return give(device, index); }
CUresult cuGetErrorString(CUresult, const char** text) { return give(text, "refused by the emulator"); }

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice) {
    if (attribute == 97) return give(value, offered_shared_bytes);
    if (attribute != 75 && attribute != 76) return INVALID_VALUE;
    return give(value, attribute == 75 ? 8 : 6);
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* context, CUdevice) {
    return give(context, reinterpret_cast<CUcontext>(&primary_context));
}

CUresult cuCtxPushCurrent_v2(CUcontext context) {
    if (context != reinterpret_cast<CUcontext>(&primary_context)) return INVALID_CONTEXT;
    ++pushed_contexts;
    return DONE;
}

CUresult cuCtxPopCurrent_v2(CUcontext* context) {
    if (pushed_contexts-- != 1) return INVALID_CONTEXT;
    return give(context, reinterpret_cast<CUcontext>(&primary_context));
}

CUresult cuModuleLoadData(CUmodule* module, const void* image) {
    if (!pushed_contexts) return INVALID_CONTEXT;
    if (std::memcmp(image, "\177ELF", 4)) return INVALID_VALUE;
    return give(module, reinterpret_cast<CUmodule>(kernels));
}

CUresult cuModuleGetFunction(CUfunction* function, CUmodule module, const char* name) {
    if (module != reinterpret_cast<CUmodule>(kernels)) return INVALID_VALUE;
    for (Kernel& kernel : kernels) {
        if (!std::strcmp(kernel.name, name)) return give(function, reinterpret_cast<CUfunction>(&kernel));
    }
    return NOT_FOUND;
}

CUresult cuFuncSetAttribute(CUfunction function, CUfunction_attribute attribute, int value) {
    if (attribute != 8 || value > offered_shared_bytes) return INVALID_VALUE;
    return give(&reinterpret_cast<Kernel*>(function)->most_shared_bytes, static_cast<unsigned>(value));
}

CUresult cuLaunchKernel(CUfunction function, unsigned blocks, unsigned grid_y, unsigned grid_z, unsigned threads,
                        unsigned block_y, unsigned block_z, unsigned shared_bytes, CUstream stream, void** parameters,
                        void** extra) {
    const Kernel& kernel = *reinterpret_cast<Kernel*>(function);
    const bool is_flat = grid_y == 1 && grid_z == 1 && block_y == 1 && block_z == 1;
    const bool is_whole_warps = threads > 0 && threads <= 1024 && threads % 32 == 0;
    if (!pushed_contexts) return INVALID_CONTEXT;
    if (refuses_launches || extra || !blocks || !is_flat || !is_whole_warps) return INVALID_VALUE;
    if (shared_bytes > kernel.most_shared_bytes) return INVALID_VALUE;
    last_stream = stream;
    return run_grid(kernel, blocks, threads, shared_bytes, parameters[0]);
}
}
