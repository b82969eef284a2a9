"""Proposes the local condition: P from an SDP, a radius under the threshold, and the level inside."""

import warnings

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.certificate import Core
from ddneural.proof.local import LocalLoop, smooth_pieces
from ddneural.proof.native.program import value_bounds
from ddneural.proof.region import round_frame
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design

_NOT_SMOOTH = (
    "the local condition needs a loop that is twice differentiable at the equilibrium, and a term has a "
    "kink or a pole there; replace abs(v) by a smooth term such as sqrt(v**2 + 0.01)"
)


def propose_core(design: Design, level: float, rng: np.random.Generator) -> Core:
    frame = round_frame(design) * np.sqrt(level)
    pieces = smooth_pieces(design, frame)
    jacobians = np.array([_middle(piece.jacobian) for piece in pieces])
    if not np.isfinite(jacobians).all():
        raise NoProposal(_NOT_SMOOTH)
    if not np.linalg.eigvals(jacobians).real.max() < 0:
        raise NoProposal("the linearised closed loop is not stable", design.model.state_equilibrium)
    matrix, multipliers, margin = _solve_sdp(pieces)
    radii = 0.5 * 0.6 ** np.arange(32)
    curvatures = np.max([piece.curvatures(matrix, list(radii)) for piece in pieces], axis=0)
    with np.errstate(all="ignore"):
        # K at one radius holds for every smaller one too.
        radius = float(np.nan_to_num(np.minimum(radii, 0.95 * margin / curvatures)).max())
    if not radius > 0:
        raise NoProposal(_NOT_SMOOTH)
    size = 0.99 * radius**2 * float(np.linalg.eigvalsh(matrix)[0])
    directions = rng.standard_normal((4000, len(frame)))
    edge = directions * np.sqrt(size / np.einsum("ki,ij,kj->k", directions, matrix, directions))[:, None]
    lowest = float(design.lyapunov(design.model.state_equilibrium + edge @ frame.T).min())
    if not lowest > 0:
        raise NoProposal("V has no minimum at the equilibrium", design.model.state_equilibrium)
    return Core(0.6 * min(lowest, 0.1 * level), frame, matrix, multipliers, margin, radius, size)


def _middle(nodes: Value) -> Array:
    return np.reshape(value_bounds(list(nodes.flat)).mean(axis=1), nodes.shape)


def _linearised(piece: LocalLoop) -> tuple[Array, list[tuple[Array, Array]]]:
    pairs = zip(piece.directions, piece.sensitivities, strict=True)
    return _middle(piece.jacobian), [(_middle(directions), _middle(slope)) for directions, slope in pairs]


def _solve_sdp(pieces: list[LocalLoop]) -> tuple[Array, Array, float]:
    """max γ with 0 ≺ P ⪯ I and AᵀP + PA + Σ (φ JᵀJ + P D Dᵀ P / φ) + γ I ⪯ 0. Returns P, φ and γ."""
    import cvxpy as cp

    loops = [_linearised(piece) for piece in pieces]
    jacobian, spreads = loops[0]
    n, speed = len(jacobian), float(np.abs(np.linalg.eigvals(jacobian)).mean())
    # Give each pair (D, J) equal sizes, in a time unit in which the poles are near 1.
    sizes = np.array([[np.linalg.norm(d), np.linalg.norm(j)] for d, j in spreads]).reshape(-1, 2) + 1e-30
    strengths = sizes.prod(axis=1) / speed
    p, gamma, weights = cp.Variable((n, n), symmetric=True), cp.Variable(), cp.Variable(len(spreads) + 1)
    constraints, shares = [p << np.eye(n), p >> 1e-4 * np.eye(n), weights >= 1e-4, weights <= 1e3], []
    for k, (directions, _) in enumerate(spreads):
        reach = p @ directions / sizes[k, 0]
        shares.append(cp.Variable((n, n), symmetric=True))
        constraints.append(
            cp.bmat([[shares[k], reach], [reach.T, weights[k] * np.eye(directions.shape[1])]]) >> 0
        )
    for jacobian, spreads in loops:
        drift = p @ jacobian / speed
        total = drift + drift.T + gamma * np.eye(n)
        for k, (_, slope) in enumerate(spreads):
            total = total + strengths[k] * (shares[k] + weights[k] * (slope.T @ slope / sizes[k, 1] ** 2))
        constraints.append(total << 0)
    sdp = cp.Problem(cp.Maximize(gamma), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate answer is fine: it is checked afterwards
            sdp.solve(solver=cp.CLARABEL)
    except cp.SolverError as error:
        raise NoProposal("the solver failed on the local SDP") from error
    if gamma.value is None or not gamma.value > 1e-8:
        raise NoProposal("no quadratic function decreases near the equilibrium for every model of the set")
    multipliers = weights.value[:-1] * sizes[:, 0] / sizes[:, 1]
    return (p.value + p.value.T) / 2, multipliers, 0.9 * float(gamma.value) * speed
