// The dense block step in three launches: the twin of `step` in reference/step.py, for every member of a batch.
//
//     residual    s = A[rows] x - B[rows] |x| - b[rows]
//     direction   g = A[rows]^T s and |s|^2, in parts
//     update      x <- x - alpha g
//
// Rows are read where they lie, and never gathered. There are no atomics, so every sum has a fixed order. Each kernel
// loops over its tasks, so a grid of any size is right.
#include "common.cuh"

// Its twin in Python is `_Arguments` in stepper.py. Vectors are (group, member of the group, entry).
template <typename Real>
struct Step {
    View<const Real> A;
    View<const Real> B;  // (group, 1, n) if it is diagonal
    View<const Real> b;
    View<const Real> x;
    View<const Real> norms_squared;  // (group, 1, block), for the constant step
    View<const Index> rows;          // (1, 1, position): block i is rows[bounds[i] : bounds[i + 1]]
    View<const Index> bounds;
    View<const Index> order;  // (group, 1, step): the block that each step takes
    View<Real> s;
    View<Real> parts;    // (member of the batch, slab, n + 1): each slab of rows' part of g, and then of |s|^2
    View<Real> next;     // it may be x itself
    View<Real> squares;  // the sum of |s|^2 over the steps so far
    Index members;
    Index members_per_group;
    Index n;
    Index height;  // rows in the largest block
    Index slabs;
    Index step;
    Index is_diagonal;
    Index is_polyak;
    double factor;
    double tiny;
};

// A member of the batch, and the block of rows that it takes in this step.
struct Place {
    Index group;
    Index in_group;
    Index block;
    Index first;  // position in `rows`
    Index height;
};

template <typename Real>
__device__ Place place_of(const Step<Real>& step, Index member) {
    Place place;
    place.group = member / step.members_per_group;
    place.in_group = member % step.members_per_group;
    place.block = step.order(place.group, 0, step.step);
    place.first = step.bounds(0, 0, place.block);
    place.height = step.bounds(0, 0, place.block + 1) - place.first;
    return place;
}

// One thread block for each row.
template <typename Real>
__device__ void residual(const Step<Real>& step) {
    for (Index task = blockIdx.x; task < step.members * step.height; task += gridDim.x) {
        const Place at = place_of(step, task / step.height);
        const Index i = task % step.height;
        if (i >= at.height) continue;  // a short block; all threads agree, so none misses a barrier
        const Index row = step.rows(0, 0, at.first + i);

        Real sum = 0;
#pragma unroll 4
        for (Index j = threadIdx.x; j < step.n; j += blockDim.x) {
            const Real x = step.x(at.group, at.in_group, j);
            sum += step.A(at.group, row, j) * x;
            if (!step.is_diagonal) sum -= step.B(at.group, row, j) * fabs(x);
        }
        sum = block_sum(sum);

        if (threadIdx.x == 0) {
            if (step.is_diagonal) sum -= step.B(at.group, 0, row) * fabs(step.x(at.group, at.in_group, row));
            step.s(at.group, at.in_group, i) = sum - step.b(at.group, at.in_group, row);
        }
    }
}

// One thread block for each tile: a slab of rows by a warp's width of columns. The warps take the rows in turn.
// s itself stands in as column n of A, which gives |s|^2.
template <typename Real>
__device__ void direction(const Step<Real>& step) {
    Real* sums = reinterpret_cast<Real*>(shared_memory);  // one for each thread
    const int warps = blockDim.x / WARP;
    const int warp = threadIdx.x / WARP;
    const int lane = threadIdx.x % WARP;
    const Index tiles_across = divide_up(step.n + 1, WARP);
    const Index slab_height = divide_up(step.height, step.slabs);

    for (Index task = blockIdx.x; task < step.members * step.slabs * tiles_across; task += gridDim.x) {
        const Index j = task % tiles_across * WARP + lane;
        const Index slab = task / tiles_across % step.slabs;
        const Index member = task / tiles_across / step.slabs;
        const Place at = place_of(step, member);
        Index end = (slab + 1) * slab_height;
        if (end > at.height) end = at.height;

        Real sum = 0;
#pragma unroll 4
        for (Index i = slab * slab_height + warp; i < end; i += warps) {
            const Real s = step.s(at.group, at.in_group, i);
            const Real entry = j < step.n ? step.A(at.group, step.rows(0, 0, at.first + i), j) : s;
            sum += entry * s;
        }
        sums[threadIdx.x] = sum;
        __syncthreads();

        if (warp == 0 && j <= step.n) {
            for (int other = 1; other < warps; ++other) sum += sums[other * WARP + lane];
            step.parts(member, slab, j) = sum;
        }
        __syncthreads();
    }
}

// One thread block for each member.
template <typename Real>
__device__ void update(const Step<Real>& step) {
    const Real factor = static_cast<Real>(step.factor);
    const Real tiny = static_cast<Real>(step.tiny);

    for (Index member = blockIdx.x; member < step.members; member += gridDim.x) {
        const Place at = place_of(step, member);

        // The first slab takes the totals.
        Real g_squared = 0;
        for (Index j = threadIdx.x; j <= step.n; j += blockDim.x) {
            Real total = 0;
            for (Index slab = 0; slab < step.slabs; ++slab) total += step.parts(member, slab, j);
            step.parts(member, 0, j) = total;
            if (j < step.n) g_squared += total * total;
        }
        g_squared = block_sum(g_squared);  // its barrier also shows |s|^2 to all threads
        const Real s_squared = step.parts(member, 0, step.n);

        // alpha is kept as two factors. Each stays finite when g = 0, so that the step is then 0 without a test.
        Real ratio = 1;
        Real relaxed_ratio;
        if (step.is_polyak) {
            ratio = sqrt(s_squared) / (sqrt(g_squared) + sqrt(tiny));
            relaxed_ratio = ratio * factor;
        } else {
            relaxed_ratio = factor / (step.norms_squared(at.group, 0, at.block) + tiny);
        }
        for (Index j = threadIdx.x; j < step.n; j += blockDim.x) {
            const Real move = step.parts(member, 0, j) * ratio * relaxed_ratio;
            step.next(at.group, at.in_group, j) = step.x(at.group, at.in_group, j) - move;
        }

        if (threadIdx.x == 0) {
            Real& squares = step.squares(at.group, at.in_group, 0);
            squares = step.step == 0 ? s_squared : squares + s_squared;
        }
    }
}

#if BITS != 64
extern "C" __global__ void residual_32(const Step<float> step) { residual(step); }
extern "C" __global__ void direction_32(const Step<float> step) { direction(step); }
extern "C" __global__ void update_32(const Step<float> step) { update(step); }
#endif
#if BITS != 32
extern "C" __global__ void residual_64(const Step<double> step) { residual(step); }
extern "C" __global__ void direction_64(const Step<double> step) { direction(step); }
extern "C" __global__ void update_64(const Step<double> step) { update(step); }
#endif
