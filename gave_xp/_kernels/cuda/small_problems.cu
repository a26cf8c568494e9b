// Many small equations or LCPs: one thread block takes each member from start to end in shared memory.
//
// These are the twins of `iterate` in methods/_newton.py and methods/_pivoting.py, and have their constants. A member
// is finished when its residual meets the goal or, in an LCP, when a whole step stays on its piece. One that is not
// finished, as after a singular Jacobian, is handed back as it came, for the array-API code to take up.
#include "member.cuh"

constexpr int NOT_FINISHED = 0;

constexpr int WINDOW = 5;
constexpr int FREE_STEPS = 3;
constexpr int HALVINGS = 12;
constexpr double ARMIJO = 1e-4;
constexpr double NO_LIMIT = 1.7e308;  // any finite residual is under it
constexpr int BLOCK_TRIES = 10;

// Set `trial` to the first point on the way to `target`, by halves, whose residual is under `bar`, and `norm` to that
// residual's. Returns the share of the way, or 0 if there is no such point.
template <typename Real>
__device__ Real backtrack(Member<Real>& member, double bar, Real& norm) {
    Real length = 1;
    for (int tries = 0; tries < HALVINGS; ++tries) {
        for (int j = threadIdx.x; j < member.n; j += blockDim.x) {
            const Real x = member.x[j];
            member.trial[j] = length == 1 ? member.target[j] : x + length * (member.target[j] - x);
        }
        __syncthreads();
        norm = member.residual(member.trial);
        if (norm <= bar * (1 - ARMIJO * length)) return length;
        length /= 2;
    }
    return 0;
}

// Both methods return the steps taken, with the answer in x.
struct Newton {
    template <typename Real>
    __device__ static int iterate(Member<Real>& member, Real goal, int most_steps) {
        double recent[WINDOW];
        for (int i = 0; i < WINDOW; ++i) recent[i] = i < WINDOW - FREE_STEPS ? 0 : NO_LIMIT;
        Real norm = member.residual(member.x);

        for (int steps = 1; steps <= most_steps; ++steps) {
            const Real before = norm;
            double bar = before;
            for (int i = 0; i + 1 < WINDOW; ++i) {
                recent[i] = recent[i + 1];
                bar = fmax(bar, recent[i]);
            }
            recent[WINDOW - 1] = before;

            if (!member.find_newton_point()) break;
            const Real length = backtrack(member, bar, norm);
            if (length == 0) break;
            int last;
            const bool has_settled = length == 1 && member.count_changes(member.trial, last) == 0;
            member.move_to(member.trial);

            if (norm <= goal || (has_settled && member.form == COMPLEMENTARITY)) return steps;
            if (has_settled && norm > before / 2) break;  // further steps would only repeat this one
        }
        return NOT_FINISHED;
    }
};

// Move entry `only` of x, or all if that is negative, to `target`. One that would skip a piece stops on it.
template <typename Real>
__device__ void exchange(Member<Real>& member, int only) {
    for (int j = threadIdx.x; j < member.n; j += blockDim.x) {
        if (only >= 0 && j != only) continue;
        const bool is_opposite = member.piece(member.target[j], j) * member.piece(member.x[j], j) < 0;
        const bool skips = is_opposite && member.form == COMPLEMENTARITY;
        member.x[j] = skips ? (member.lower[j] + member.upper[j]) / 2 : member.target[j];
    }
    __syncthreads();
}

struct Pivoting {
    template <typename Real>
    __device__ static int iterate(Member<Real>& member, Real goal, int most_steps) {
        int fewest = member.n + 1;
        int tries = 0;
        for (int steps = 1; steps <= most_steps; ++steps) {
            member.residual(member.x);
            if (!member.find_newton_point()) break;
            int last_wrong = -1;
            const int count = member.count_changes(member.target, last_wrong);
            const Real norm = member.residual(member.target);
            if (norm <= goal || (count == 0 && member.form == COMPLEMENTARITY)) {
                member.move_to(member.target);
                return steps;
            }

            tries = count < fewest || count == 0 ? 0 : tries + 1;
            if (count < fewest) fewest = count;
            exchange(member, tries > BLOCK_TRIES ? last_wrong : -1);  // Murty's rule, once block steps cycle
        }
        return NOT_FINISHED;
    }
};

// It loops over the members, so a grid of any size is right.
template <typename Method, typename Real>
__device__ void solve(const Batch<Real>& batch) {
    Member<Real> member(batch);
    for (Index position = blockIdx.x; position < batch.members; position += gridDim.x) {
        const Index group = position / batch.members_per_group;
        const Index in_group = position % batch.members_per_group;
        member.load(batch, group, in_group);
        const Real goal = batch.goal(group, in_group, 0) * member.norm(member.b, member.m);
        const int steps = Method::iterate(member, goal, static_cast<int>(batch.most_steps));

        for (int j = threadIdx.x; j < member.n; j += blockDim.x) {
            batch.end(group, in_group, j) = steps == NOT_FINISHED ? batch.start(group, in_group, j) : member.x[j];
        }
        if (threadIdx.x == 0) batch.steps(group, in_group, 0) = static_cast<Real>(steps);
        __syncthreads();
    }
}

#if BITS != 64
extern "C" __global__ void newton_32(const Batch<float> batch) { solve<Newton>(batch); }
extern "C" __global__ void pivoting_32(const Batch<float> batch) { solve<Pivoting>(batch); }
#endif
#if BITS != 32
extern "C" __global__ void newton_64(const Batch<double> batch) { solve<Newton>(batch); }
extern "C" __global__ void pivoting_64(const Batch<double> batch) { solve<Pivoting>(batch); }
#endif
