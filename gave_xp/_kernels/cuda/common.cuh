// What the kernels share. No system header is included, so NVRTC needs no toolkit beside it.
#pragma once

// A file emits its kernels in both precisions, unless the macro BITS names one.
#ifndef BITS
#define BITS 0
#endif

// Every position in global memory has this type, so arrays may have more than 2^31 entries.
using Index = long long;

constexpr int WARP = 32;

// A thread block's shared memory, whose size the launch sets.
extern __shared__ double shared_memory[];

// A three-dimensional array, with strides in entries. An axis that is broadcast has stride 0.
// Its twin in Python is `View` in arguments.py.
template <typename Entry>
struct View {
    Entry* data;
    Index strides[3];

    __device__ Entry& operator()(Index i, Index j, Index k) const {
        return data[i * strides[0] + j * strides[1] + k * strides[2]];
    }
};

__device__ inline Index divide_up(Index count, Index size) { return (count + size - 1) / size; }

// The sum of one value from each thread of a block of whole warps, for all of them. The order of the additions
// depends on the block's size alone. It uses one entry of shared memory for each warp.
template <typename Real>
__device__ Real block_sum(Real value) {
    Real* warp_sums = reinterpret_cast<Real*>(shared_memory);
    for (int distance = WARP / 2; distance > 0; distance /= 2) {
        value += __shfl_xor_sync(0xffffffffu, value, distance);
    }
    if (threadIdx.x % WARP == 0) warp_sums[threadIdx.x / WARP] = value;
    __syncthreads();

    Real total = 0;
    for (unsigned warp = 0; warp < blockDim.x / WARP; ++warp) total += warp_sums[warp];
    __syncthreads();  // the next call writes to the same entries
    return total;
}
