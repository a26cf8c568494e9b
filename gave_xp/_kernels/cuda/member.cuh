// One small problem in a thread block's shared memory: its residual, its pieces and its Newton point.
//
// All threads of the block call every method together. Each method that touches shared memory ends with a barrier, and
// every number that it returns is the same in all threads, so they never part ways.
#pragma once
#include "common.cuh"

// Their twins in Python are `Form` and `_Arguments` in members.py.
enum Form { DENSE_B, DIAGONAL_B, COMPLEMENTARITY };

// Vectors are (group, member of the group, entry).
template <typename Real>
struct Batch {
    View<const Real> A;  // M for an LCP
    View<const Real> B;  // (group, 1, n) if it is diagonal
    View<const Real> b;
    View<const Real> lower;
    View<const Real> upper;
    View<const Real> start;
    View<const Real> goal;  // for the residual, over |b|
    View<Real> end;
    View<Real> steps;  // 0 for a member that is not finished, whose `end` is its `start`
    Index members;
    Index members_per_group;
    Index m;
    Index n;
    Index form;
    Index most_steps;
    double singular;  // a matrix counts as singular once a solution grows by the inverse of this
};

template <typename Real>
struct Member {
    int m, n, form;
    int stride, J_stride;  // odd, so that the threads that read a column meet different banks
    Real singular;
    Real *A, *B, *J, *b, *r, *lower, *upper, *x, *target, *trial, *scratch, *pivot_row;

    // `shared_bytes` in members.py adds up the same lengths.
    __device__ explicit Member(const Batch<Real>& batch) {
        m = static_cast<int>(batch.m);
        n = static_cast<int>(batch.n);
        form = static_cast<int>(batch.form);
        singular = static_cast<Real>(batch.singular);
        stride = n | 1;
        J_stride = (n + 1) | 1;  // the right-hand side is column n
        A = reinterpret_cast<Real*>(shared_memory);
        B = A + m * stride;
        J = B + (form == DENSE_B ? m * stride : n);
        b = J + n * J_stride;
        r = b + m;
        lower = r + m;
        upper = lower + n;
        x = upper + n;
        target = x + n;
        trial = target + n;
        scratch = trial + n;
        pivot_row = scratch + n;
    }

    __device__ void load(const Batch<Real>& batch, Index group, Index in_group) {
        for (int entry = threadIdx.x; entry < m * n; entry += blockDim.x) {
            const int i = entry / n;
            const int j = entry % n;
            A[i * stride + j] = batch.A(group, i, j);
            if (form == DENSE_B) B[i * stride + j] = batch.B(group, i, j);
        }
        for (int i = threadIdx.x; i < m; i += blockDim.x) b[i] = batch.b(group, in_group, i);
        for (int j = threadIdx.x; j < n; j += blockDim.x) {
            x[j] = batch.start(group, in_group, j);
            if (form == DIAGONAL_B) B[j] = batch.B(group, 0, j);
            if (form == COMPLEMENTARITY) {
                lower[j] = batch.lower(group, in_group, j);
                upper[j] = batch.upper(group, in_group, j);
            }
        }
        __syncthreads();
    }

    // Each thread adds up the whole of so short a vector, which is as quick as sharing the work.
    __device__ static Real norm(const Real* vector, int length) {
        Real sum = 0;
        for (int i = 0; i < length; ++i) sum += vector[i] * vector[i];
        __syncthreads();
        return sqrt(sum);
    }

    // The linear piece on which the value t of entry j lies, as `Problem.piece` numbers them.
    __device__ int piece(Real t, int j) const {
        if (form != COMPLEMENTARITY) return (t > 0) - (t < 0);
        return lower[j] < upper[j] ? (t >= upper[j]) - (t <= lower[j]) : 0;
    }

    // How many entries of `point` lie on another piece than those of x, and the last of them.
    __device__ int count_changes(const Real* point, int& last) const {
        int count = 0;
        for (int j = 0; j < n; ++j) {
            if (piece(point[j], j) != piece(x[j], j)) {
                ++count;
                last = j;
            }
        }
        __syncthreads();
        return count;
    }

    // Set r to the residual at `point`, and return its norm.
    __device__ Real residual(const Real* point) {
        Real* z = scratch;  // what A multiplies
        for (int j = threadIdx.x; j < n; j += blockDim.x) {
            z[j] = form == COMPLEMENTARITY ? fmin(fmax(point[j], lower[j]), upper[j]) : point[j];
        }
        __syncthreads();
        for (int i = threadIdx.x; i < m; i += blockDim.x) {
            Real sum = 0;
            for (int j = 0; j < n; ++j) {
                sum += A[i * stride + j] * z[j];
                if (form == DENSE_B) sum -= B[i * stride + j] * fabs(z[j]);
            }
            if (form == DIAGONAL_B) sum -= B[i] * fabs(z[i]);
            sum -= b[i];
            if (form == COMPLEMENTARITY) sum += point[i] - z[i];
            r[i] = sum;
        }
        __syncthreads();
        return norm(r, m);
    }

    // Entry (i, j) of the Jacobian at x.
    __device__ Real jacobian(int i, int j) const {
        const Real a = A[i * stride + j];
        if (form == DENSE_B) return a - B[i * stride + j] * piece(x[j], j);
        if (form == DIAGONAL_B) return i == j ? a - B[j] * piece(x[j], j) : a;
        const bool is_inside = lower[j] < x[j] && x[j] < upper[j];
        return is_inside ? a : static_cast<Real>(i == j);
    }

    // Set J to the Jacobian beside r, or to their normal equations if the problem is tall.
    __device__ void form_system() {
        for (int entry = threadIdx.x; entry < n * (n + 1); entry += blockDim.x) {
            const int i = entry / (n + 1);
            const int j = entry % (n + 1);
            Real value = 0;
            if (m == n) {
                value = j < n ? jacobian(i, j) : r[i];
            } else {
                for (int k = 0; k < m; ++k) value += jacobian(k, i) * (j < n ? jacobian(k, j) : r[k]);
            }
            J[i * J_stride + j] = value;
        }
        __syncthreads();
    }

    // The largest magnitude in the square part of J, and the norm of its right-hand side.
    __device__ void measure_system(Real& largest, Real& right_norm) {
        for (int i = threadIdx.x; i < n; i += blockDim.x) {
            Real in_row = 0;
            for (int j = 0; j < n; ++j) in_row = fmax(in_row, fabs(J[i * J_stride + j]));
            scratch[i] = in_row;
        }
        __syncthreads();
        Real sum = 0;
        largest = 0;
        for (int i = 0; i < n; ++i) {
            largest = fmax(largest, scratch[i]);
            sum += J[i * J_stride + n] * J[i * J_stride + n];
        }
        right_norm = sqrt(sum);
        __syncthreads();
    }

    // Bring the largest entry of column k, from the diagonal down, onto the diagonal.
    __device__ void raise_pivot(int k) {
        if (threadIdx.x == 0) {
            int best = k;
            Real largest = fabs(J[k * J_stride + k]);
            for (int i = k + 1; i < n; ++i) {
                const Real size = fabs(J[i * J_stride + k]);
                if (size > largest) {
                    largest = size;
                    best = i;
                }
            }
            *pivot_row = static_cast<Real>(best);
        }
        __syncthreads();
        const int best = static_cast<int>(*pivot_row);
        for (int j = k + threadIdx.x; j <= n; j += blockDim.x) {
            const Real displaced = J[k * J_stride + j];
            J[k * J_stride + j] = J[best * J_stride + j];
            J[best * J_stride + j] = displaced;
        }
        __syncthreads();
    }

    // Gaussian elimination with partial pivoting. A zero pivot leaves a solution that is not finite.
    __device__ void solve_system(Real* solution) {
        for (int k = 0; k + 1 < n; ++k) {
            raise_pivot(k);
            const Real inverse = 1 / J[k * J_stride + k];
            for (int i = k + 1 + threadIdx.x / WARP; i < n; i += blockDim.x / WARP) {
                const Real multiplier = J[i * J_stride + k] * inverse;
                for (int j = k + 1 + threadIdx.x % WARP; j <= n; j += WARP) {
                    J[i * J_stride + j] -= multiplier * J[k * J_stride + j];
                }
            }
            __syncthreads();
        }
        for (int k = n - 1; k >= 0; --k) {
            const Real unknown = J[k * J_stride + n] / J[k * J_stride + k];
            if (threadIdx.x == 0) solution[k] = unknown;
            for (int i = threadIdx.x; i < k; i += blockDim.x) J[i * J_stride + n] -= J[i * J_stride + k] * unknown;
            __syncthreads();
        }
    }

    // Set `target` to x - J^+ r, for the r of x. Returns false if J is singular, by the test of _linear/guard.py.
    __device__ bool find_newton_point() {
        Real largest, right_norm;
        form_system();
        measure_system(largest, right_norm);
        solve_system(target);
        const bool is_regular = norm(target, n) * largest * singular <= right_norm;
        for (int j = threadIdx.x; j < n; j += blockDim.x) target[j] = x[j] - target[j];
        __syncthreads();
        return is_regular;
    }

    __device__ void move_to(const Real* point) {
        for (int j = threadIdx.x; j < n; j += blockDim.x) x[j] = point[j];
        __syncthreads();
    }
};
