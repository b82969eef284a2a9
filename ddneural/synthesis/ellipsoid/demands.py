"""What keeps a growing ellipsoid off the constraints, and draws it over the start."""

from collections import deque

import numpy as np
import torch
from torch.nn.functional import softplus

from ddneural.algebra import NUMPY, Array
from ddneural.synthesis.ellipsoid.unknowns import lift
from ddneural.synthesis.level_search.demanded_levels import start_peak, start_states, wall_contacts
from ddneural.system.design import Design

_ROUNDS_KEPT = 4
"""A curved wall needs several of its tangent planes, but old ones would cut off room beside an obstacle."""
_START_POINTS, _START_CLEARANCE = 256, 0.01


class Demands:
    def __init__(self, design: Design) -> None:
        box, self._centre = design.specification.start, design.centre
        self._planes = deque[Array](maxlen=_ROUNDS_KEPT * len(design.specification.walls))
        self._held = [] if box is None else list(start_states(box, _START_POINTS, np.random.default_rng(0)))

    def follow(self, design: Design) -> None:
        """Take in where this design's set first meets each wall, and the start's highest state."""
        for state in wall_contacts(design):
            normal = design.lyapunov.with_gradient(NUMPY, state[:, None])[1][:, 0]
            self._planes.append(normal / (normal @ (state - self._centre)))
        if (highest := start_peak(design)[1]) is not None:
            self._held.append(highest)

    def loss(self, frame: torch.Tensor, lost: torch.Tensor, softness: float) -> torch.Tensor | float:
        """For the set centre + frame · unit ball, of whose level a delay costs the share `lost`."""
        beyond = []
        if self._planes:
            beyond.append(torch.linalg.norm(lift(np.array(self._planes)) @ frame, dim=1).log())
        if self._held:
            offsets = torch.linalg.solve(frame, lift((np.array(self._held) - self._centre).T))
            beyond.append(0.5 * ((offsets**2).sum(dim=0) + lost + 1e-12).log() + _START_CLEARANCE)
        return sum(2 * softness * softplus((part / softness).logsumexp(0)) for part in beyond)
