"""The peers of the device contest, in torch. The first line of a docstring names the peer.

Each reads a value from the device as seldom as it can, and uses the factorisations that check no error code.
"""

import torch

from .. import lcp_peers
from ..checks import RTOL, matvec
from ..lcp_peers import SPLITTING_STEP

RTOLS = {torch.float32: 1e-5, torch.float64: RTOL}
MOST_CHECKS = 5000  # only keeps a loop that stalls from running for ever

BLOCKS = 4  # of rows, in the paper's method
SWEEPS_PER_CHECK = 4
BLOCK_EXCHANGES = 8  # after these, a member changes one variable at a time, which cannot cycle
MOST_COLUMNS = 12  # in use by one pixel; a nearly singular matrix has a numerical rank of about this
TO_BOUNDARY = 0.99  # the share of the longest step that an interior-point method takes


def _times(M, x):
    return M @ x if x.ndim == 1 else x @ M.T if M.ndim == 2 else matvec(M, x)


def _allowed(q):
    return RTOLS[q.dtype] * q.abs().amax(-1)


def _natural_residual(x, w):
    return torch.minimum(x, w).abs().amax(-1)


def _cholesky_solver(matrix):
    factor = torch.linalg.cholesky_ex(matrix).L
    return lambda right: torch.cholesky_solve(right[..., None], factor)[..., 0]


# Equations


def paper_loop(A, B, b):
    """The paper's loop."""
    allowed = RTOLS[b.dtype] * float(b.norm())
    blocks = list(zip(A.chunk(BLOCKS), B.chunk(BLOCKS), b.chunk(BLOCKS), strict=True))
    x = A.new_zeros(A.shape[1])
    for _ in range(MOST_CHECKS):
        for A_block, B_block, b_block in blocks * SWEEPS_PER_CHECK:
            residual = A_block @ x - B_block @ x.abs() - b_block
            direction = residual @ A_block
            x = x - (residual @ residual) / (direction @ direction) * direction
        if (A @ x - B @ x.abs() - b).norm() <= allowed:
            break
    return x


def picard(A, B, b):
    """Picard on Cholesky."""
    allowed = RTOLS[b.dtype] * float(b.norm())
    solve = _cholesky_solver(A.T @ A)
    x = A.new_zeros(A.shape[1])
    residual = -b
    for _ in range(MOST_CHECKS):
        x = x - solve(residual @ A)
        residual = A @ x - B @ x.abs() - b
        if residual.norm() <= allowed:
            break
    return x


def newton(A, B, b):
    """Newton on batched LU."""
    allowed = RTOLS[b.dtype] * b.norm(dim=-1)
    jacobian = A
    for _ in range(MOST_CHECKS):
        x = torch.linalg.solve_ex(jacobian, b).result
        if ((_times(A, x) - _times(B, x.abs()) - b).norm(dim=-1) <= allowed).all():
            break
        jacobian = A - B * x.sign()[:, None]
    return x


def jacobi(A, b, diagonal):
    """Jacobi.

    For Ax − |x| = b, where A's diagonal is one number.
    """
    allowed = RTOLS[b.dtype] * float(b.norm())
    x = torch.zeros_like(b)
    for step in range(1, MOST_CHECKS):
        residual = A @ x - x.abs() - b
        x = x.add(residual, alpha=-1 / diagonal)
        if step % 5 == 0 and residual.norm() <= allowed:
            break
    return x


# Complementarity


def block_pivoting(M, q):
    """Block pivoting on masked Cholesky."""
    identity = torch.eye(q.shape[-1], dtype=q.dtype, device=q.device)
    least_w = -_allowed(q)[:, None]
    is_free = q < 0
    for step in range(2 * lcp_peers.MOST_PIVOTS):
        x = _cholesky_solver(torch.where(is_free[:, None] & is_free[..., None], M, identity))(-q * is_free)
        is_broken = torch.where(is_free, x < 0, _times(M, x) + q < least_w)
        if not is_broken.any():
            break
        if step >= BLOCK_EXCHANGES:
            is_broken &= is_broken.cumsum(-1) == 1
        is_free ^= is_broken
    return x


def peaceman_rachford(M, q, weights):
    """Peaceman–Rachford, forward and adjoint.

    One inverse serves both. It returns x, and the gradient in M of the sum of weights · x.
    """
    identity = torch.eye(len(M), dtype=M.dtype, device=M.device)
    twice_resolvent = 2 * torch.linalg.inv_ex(identity + SPLITTING_STEP * M).inverse

    def iterate(reflect, matrix, shift, is_done):
        u = torch.zeros_like(q)
        for _ in range(MOST_CHECKS):
            for _ in range(lcp_peers.STEPS_PER_CHECK):
                reflected = reflect(u)
                u = (reflected + shift) @ matrix - reflected
            if is_done(u):
                break
        return u

    def is_solved(u):
        x = u.relu()
        return (_natural_residual(x, x @ M.T + q) <= allowed).all()

    def is_adjoint_solved(v):
        return (((v * is_free) @ M - weights) * is_free).abs().max() <= 1e-4

    allowed = _allowed(q)
    u = iterate(torch.abs, twice_resolvent.T, -SPLITTING_STEP * q, is_solved)
    x = u.relu()
    is_free = u > 0
    adjoint = is_free * iterate(u.sign().mul, twice_resolvent, SPLITTING_STEP * weights, is_adjoint_solved)
    return x, -adjoint.T @ x


def mehrotra(P, p, G, h, rtol):
    """Mehrotra's interior-point method.

    For a batch of programs min xᵀPx / 2 + pᵀx with Gx + s = h and s ≥ 0. It returns x and the multipliers z together.
    """
    allowed = rtol * torch.cat([p, h], -1).abs().amax(-1)
    x = torch.zeros_like(p)
    s = z = torch.ones_like(h)

    def newton_step(complementarity):
        dx = solve(-stationarity - _times(G.mT, (complementarity - z * room) / s))
        ds = room - s - _times(G, dx)
        dz = (complementarity - z * (s + ds)) / s
        length = 1 / torch.maximum(-ds / s, -dz / z).amax(-1, keepdim=True).clamp(min=TO_BOUNDARY)
        return dx, ds, dz, length

    for _ in range(lcp_peers.MOST_PIVOTS):
        room = h - _times(G, x)
        stationarity = _times(P, x) + p + _times(G.mT, z)
        error = torch.maximum(_natural_residual(z, room), stationarity.abs().amax(-1))
        is_running = (error > allowed)[:, None]
        if not is_running.any():
            break
        solve = _cholesky_solver(P + G.mT @ ((z / s)[..., None] * G))
        _, ds, dz, length = newton_step(0.0)
        gap = (s * z).mean(-1, keepdim=True)
        predicted_gap = ((s + length * ds) * (z + length * dz)).mean(-1, keepdim=True)
        dx, ds, dz, length = newton_step(predicted_gap**3 / gap**2 - ds * dz)
        length = TO_BOUNDARY * length
        x = torch.where(is_running, x + length * dx, x)
        s = torch.where(is_running, s + length * ds, s)
        z = torch.where(is_running, z + length * dz, z)
    return torch.cat([x, z], -1)


def _fista(gradient, x, norm, is_done, lower=0.0, steps_per_check=20):
    """`norm` is that of the Hessian. The momentum restarts when a step goes uphill, with no read."""
    ahead = x
    age = x.new_zeros(())
    for _ in range(MOST_CHECKS):
        for _ in range(steps_per_check):
            following = ahead.add(gradient(ahead), alpha=-1 / norm).clamp(min=lower)
            move = following - x
            age = (age + 1) * ((ahead - following) @ move <= 0)
            x = following
            ahead = x.addcmul(age / (age + 3), move)
        if is_done(x):
            break
    return x


def _fista_on_lcp(gradient, q, norm):
    allowed = float(_allowed(q))
    return _fista(gradient, torch.zeros_like(q), norm, lambda x: _natural_residual(x, gradient(x)) <= allowed)


def sparse_fista(M, q, norm):
    """FISTA with restarts."""
    return _fista_on_lcp(lambda x: q.addmv(M, x), q, norm)


def operator_fista(product, q):
    """FISTA with restarts.

    For an operator of norm 1.
    """
    return _fista_on_lcp(lambda x: product(x) + q, q, 1.0)


def polonsky_keer(product, q):
    """Polonsky–Keer."""
    return lcp_peers.polonsky_keer(product, q, steps_per_check=5, restarting_steps=20)


def fista_in_time(M, payoff, steps, norm):
    """FISTA with restarts.

    Each time step starts from the last one's values.
    """

    def advance(previous):
        def gradient(x):
            return previous.addmv(M, x, beta=-1)

        def is_done(x):
            return _natural_residual(x - payoff, gradient(x)) <= allowed

        allowed = _allowed(previous)
        return _fista(gradient, previous, norm, is_done, payoff, steps_per_check=10)

    values = [payoff]
    for _ in range(steps):
        values.append(advance(values[-1]))
    return values[1:]


# Least squares


def deblurring_fista(blur, c, allowed):
    """FISTA with restarts.

    For a symmetric blur of norm 1.
    """

    def gradient(x):
        return blur(blur(x) - c)

    def is_done(x):
        slope = gradient(x)
        return torch.where(x > 0, slope.abs(), -slope).max() <= allowed

    return _fista(gradient, torch.zeros_like(c), 1.0, is_done)


def gram_pivoting(L, c):
    """Block pivoting on the Gram matrix."""
    return block_pivoting(L.T @ L, -(c @ L))


def lawson_hanson(L, c):
    """Lawson–Hanson, all pixels in step."""
    gram = L.T @ L
    right = c @ L
    identity = torch.eye(MOST_COLUMNS, dtype=L.dtype, device=L.device)
    least_gain = 1e-10 * right.abs().amax(-1, keepdim=True)
    x = torch.zeros_like(right)
    is_free = torch.zeros_like(right, dtype=torch.bool)
    is_blocked = torch.zeros_like(least_gain, dtype=torch.bool)  # whether a bound cut the last step short
    for _ in range(3 * lcp_peers.MOST_PIVOTS):
        gain, best = (right - x @ gram).masked_fill(is_free, -torch.inf).max(-1, keepdim=True)
        grows = (gain > least_gain) & ~is_blocked
        if not (grows | is_blocked).any():
            break
        is_free = is_free.scatter(1, best, grows | is_free.gather(1, best))

        in_use, columns = is_free.to(L.dtype).topk(MOST_COLUMNS)
        blocks = gram[columns[..., None], columns[:, None]]
        blocks = torch.where(in_use[..., None] * in_use[:, None] > 0, blocks, identity)
        values = torch.linalg.solve_ex(blocks, in_use * right.gather(1, columns)).result
        target = torch.zeros_like(x).scatter(1, columns, values)

        reach = torch.where(is_free & (target <= 0), x / (x - target).clamp(min=torch.finfo(x.dtype).tiny), 1.0)
        length = reach.amin(-1, keepdim=True)
        is_blocked = length < 1
        is_free &= (reach > length) | (target > 0)
        x = x.lerp(target, length) * is_free
    return x
