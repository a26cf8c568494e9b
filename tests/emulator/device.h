// Enough of CUDA C for the package's kernels to compile as C++, with a host thread for each CUDA thread.
// It checks their logic, and under a thread sanitizer their races. It says nothing of a GPU or of speed.
#pragma once
#include <pthread.h>

#include <cmath>
#include <vector>

using std::fabs;
using std::fmax;
using std::fmin;
using std::sqrt;

struct Barrier {
    pthread_barrier_t barrier;
    void open(unsigned threads) { pthread_barrier_init(&barrier, nullptr, threads); }
    void wait() { pthread_barrier_wait(&barrier); }
    ~Barrier() { pthread_barrier_destroy(&barrier); }
};

struct Warp {
    Barrier barrier;
    double values[2][32];  // shuffles use them in turn, so that each needs only one barrier
};

// The threads that run one thread block after another.
struct Team {
    Barrier barrier;
    std::vector<Warp> warps;
    std::vector<unsigned char> memory;
};

struct Coordinate {
    unsigned x;
};

static thread_local Coordinate threadIdx, blockIdx, blockDim, gridDim;
static thread_local Team* team;
static thread_local unsigned shuffles;

#define __global__
#define __device__
#define __shared__
// This turns the kernels' declaration of their shared array into one of the function below.
#define shared_memory (*team_memory())

inline double (*team_memory())[] { return reinterpret_cast<double (*)[]>(team->memory.data()); }

inline void __syncthreads() { team->barrier.wait(); }

template <typename Real>
Real __shfl_xor_sync(unsigned, Real value, int distance) {
    Warp& warp = team->warps[threadIdx.x / 32];
    double* values = warp.values[shuffles++ % 2];
    values[threadIdx.x % 32] = value;
    warp.barrier.wait();
    return static_cast<Real>(values[(threadIdx.x % 32) ^ distance]);
}
