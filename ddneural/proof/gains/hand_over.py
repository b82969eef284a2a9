"""Where the loop can be at the hand-over, if V is within its level."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Array
from ddneural.proof.gains.law_forms import LawForm
from ddneural.proof.gains.responses import NoProof
from ddneural.proof.inequalities.graph import Graph
from ddneural.proof.matrices.balls import Ball
from ddneural.proof.matrices.enclosed import Enclosed
from ddneural.proof.matrices.spans import around_zero, between, ends, of_rows
from ddneural.proof.rounding.accuracy import SLACK, up
from ddneural.system.networks import Lyapunov


@dataclass(frozen=True, eq=False)
class HandOver:
    """The state's offset from the first rest is `frame` f + a part of `misfit`, where ‖f‖ is within a radius.

    `radii` has one for each cell of the first goal: negative if the loop cannot start there.
    """

    frame: Array
    misfit: Ball
    radii: Array

    @classmethod
    def of(cls, form: LawForm, lyapunov: Lyapunov, level: float, noise: Array) -> "HandOver":
        """The held states and the offset are both nearly linear in the features, whose squares make up V."""
        ranges, held, graph = form.problem.ranges, list(form.rests.held), Graph()
        n, count, state = len(ranges), len(held), graph.variables(len(ranges))
        features, rest = lyapunov.features(graph, state), form.rests.evaluate(graph, state[held])
        values = graph.stack([*state[held], *(state - rest[:n])])
        centre, widths = lyapunov.scaling.centre, 2.0**-20 * np.ptp(ranges, axis=1)
        slopes = Enclosed(graph, [*values, *features], n).slopes_near(centre, widths)
        frame = np.nan_to_num(
            slopes[: len(values)] * widths @ np.linalg.pinv(np.nan_to_num(slopes[len(values) :]) * widths)
        )
        if held:  # the first feature then stands for the first goal alone
            frame[0, 1:], frame[count:, 0] = 0.0, 0.0
        misfit = Enclosed(graph, values - graph.matmul(frame, features), n).over(of_rows(ranges)[None])[0]
        radius = float(up(np.sqrt(level)))
        if not held:
            return cls(frame, misfit, np.array([radius]))
        within = misfit[:count] + around_zero(up(np.linalg.norm(frame[:count], axis=1)) * radius)
        (low, high), domain = ends(within), form.domain
        if not ((domain[:, 0] <= low) & (high <= domain[:, 1])).all():
            raise NoProof("the set for the hand-over reaches beyond the governor's goals")
        # The first goals are readings, cut off at the domain, so they are within the noise of the states.
        steepest = Enclosed(graph, rest[:n], n).steepness(
            between(ranges[:, 0] - noise, ranges[:, 1] + noise)[None]
            + around_zero(SLACK * np.abs(ranges).max(axis=1)),
            state[held],
        )[0]
        first = (form.roaming.goals[:, 0] + around_zero(noise[held[0]]) - misfit[0]) / Ball.exactly(
            frame[0, 0]
        )
        spent = np.maximum(np.abs(first.middle) - first.radius, 0.0) ** 2 * (1 - SLACK)
        radii = np.where(spent > level, -1.0, up(np.sqrt(np.maximum(level - spent, 0.0) + SLACK * level)))
        return cls(frame[count:], misfit[count:] + around_zero(steepest @ noise[held]), radii)
