"""Proposes the local condition: P from an SDP, a radius under the threshold, and the level inside."""

import itertools
import warnings

import numpy as np

from ddneural.algebra import Array, Value
from ddneural.proof.certificate import Core
from ddneural.proof.local import LocalLoop, smooth_pieces
from ddneural.proof.native.program import enclose
from ddneural.proof.region import round_frame
from ddneural.synthesis.level_search.worst_points import NoProposal
from ddneural.system.design import Design

Linearised = tuple[Array, list[tuple[Array, Array]]]
"""The Jacobian, and the directions and the slope of each spread."""

_NOT_SMOOTH = (
    "the local condition needs a loop that is twice differentiable at the equilibrium, and a term has a "
    "kink or a pole there; replace abs(v) by a smooth term such as sqrt(v**2 + 0.01)"
)


def propose_core(design: Design, level: float, rng: np.random.Generator) -> Core:
    frame = round_frame(design) * np.sqrt(level)
    pieces = smooth_pieces(design, frame)
    loops = [loop for piece in pieces for loop in _linearised(piece)]
    jacobians, step = np.array([jacobian for jacobian, _ in loops]), design.model.step
    if not np.isfinite(jacobians).all():
        raise NoProposal(_NOT_SMOOTH)
    poles = np.linalg.eigvals(jacobians)
    if not np.max(poles.real + (step or 0.0) * np.abs(poles) ** 2 / 2) < 0:
        raise NoProposal("the linearised closed loop is not stable", design.model.state_equilibrium)
    matrix, multipliers, margin = _solve_sdp(loops, step)
    radii = 0.5 * 0.6 ** np.arange(32)
    if step is not None:  # the ball must lie within the ranges
        room = np.abs(design.problem.ranges - design.model.state_equilibrium[:, None]).min(axis=1)
        radii = radii * min(1.0, float(np.min(room / np.linalg.norm(frame, axis=1))))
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


def _linearised(piece: LocalLoop) -> list[Linearised]:
    """At the corners of the parameters' box; at some of them if there are many."""
    count = len(piece.parameters)
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=min(count, 5))))
    corners = np.hstack(
        [corners, np.random.default_rng(0).choice((-1.0, 1.0), (len(corners), max(count - 5, 0)))]
    )
    boxes = piece.at(np.stack([corners, corners], axis=-1))

    def middles(nodes: Value) -> Array:
        return np.reshape(enclose(list(nodes.flat), boxes).mean(axis=-1), (len(boxes), *nodes.shape))

    pairs = [
        (middles(d), middles(slope)) for d, slope in zip(piece.directions, piece.sensitivities, strict=True)
    ]
    return [
        (jacobian, [(d[k], slope[k]) for d, slope in pairs])
        for k, jacobian in enumerate(middles(piece.jacobian))
    ]


def _by_lyapunov_equation(jacobian: Array, step: float | None) -> tuple[Array, Array, float] | None:
    """For one known loop the SDP's optimum has AᵀP + PA = −γ I, unless that P is too flat."""
    unit = np.eye(len(jacobian))
    operator = (
        np.kron(jacobian.T, unit)
        + np.kron(unit, jacobian.T)
        + (step or 0.0) * np.kron(jacobian.T, jacobian.T)
    )
    p = np.linalg.lstsq(operator, -unit.ravel())[0].reshape(unit.shape)
    least, largest = np.linalg.eigvalsh(p := (p + p.T) / 2)[[0, -1]]
    return (p / largest, np.zeros(0), 0.9 / float(largest)) if least > 1e-4 * largest > 0 else None


def _solve_sdp(loops: list[Linearised], step: float | None) -> tuple[Array, Array, float]:
    """max γ with 0 ≺ P ⪯ I and AᵀP + PA + Σ (φ JᵀJ + P D Dᵀ P / φ) + γ I ⪯ 0. Returns P, φ and γ."""
    jacobian, spreads = loops[0]
    if len(loops) == 1 and not spreads and (plain := _by_lyapunov_equation(jacobian, step)):
        return plain
    import cvxpy as cp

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
        if step is not None:
            total = total + step * (jacobian.T @ drift + drift.T @ jacobian) / 2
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
    return (
        (p.value + p.value.T) / 2,
        multipliers,
        (0.7 if len(loops) > 1 and not spreads else 0.9) * float(gamma.value) * speed,
    )
