"""The trained controller of a loop with set points or a slew, written once for every algebra."""

from dataclasses import dataclass

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.system.memory import Given, Law, Limit, MemoryAlgebra
from ddneural.system.networks import Network


@dataclass(frozen=True, eq=False)
class RestMap:
    """About the state and the input at which the plant rests, for given values of the `held` states.

    It is `middle` + N(values − their middle). The network passes the held states on unchanged.
    """

    held: tuple[int, ...]
    middle: Array
    network: Network

    def evaluate(self, algebra: Algebra, values: Value) -> Value:
        if not self.held:
            return algebra.column(self.middle)
        offsets = values - algebra.column(self.middle[list(self.held)])
        return algebra.column(self.middle) + self.network.evaluate(algebra, offsets)[0]


@dataclass(frozen=True, eq=False)
class Governor:
    """Moves a goal towards its target by a limited step at each update. A goal stays within `domain`.

    `steps` has a column for each of the `knots`, which are values of the first goal, and is linear between
    them. Its rows are the largest step down of each goal, and then the largest step up.
    """

    domain: Array
    knots: Array
    steps: Array

    def largest_steps(self, algebra: MemoryAlgebra, goal: Value) -> Value:
        pieces = np.column_stack([self.knots[:-1], self.knots[1:]])
        first = algebra.matmul(np.ones((len(pieces), 1)), goal[:1])
        passed = algebra.clip(first, pieces) - algebra.column(self.knots[:-1])
        slopes = np.diff(self.steps, axis=1) / np.diff(self.knots)
        return algebra.column(self.steps[:, 0]) + algebra.matmul(slopes, passed)

    def advance(self, algebra: MemoryAlgebra, goal: Value, target: Value) -> Value:
        """A target within reach is taken as it is, not even rounded."""
        steps, count = self.largest_steps(algebra, goal), len(self.domain)
        return -algebra.larger(-algebra.larger(target, goal - steps[:count]), -(goal + steps[count:]))


@dataclass(frozen=True, eq=False)
class Tracker(Law):
    """A linear law with memory, about a state of rest that follows the set points.

    The memory is a flag that is 1 after the hand-over, the governor's goals, and an inner part m: a model of
    the path to the goals, a filter of the error from that path, and the integrators. The law is reckoned
    from the rest at goals + `lead` m, from which the reading is off by y and the actions by v:

        command = the resting input + `feedback` (y, m),    next m = m + `dynamics` (y, m, the goals' step, v)

    The first `asked` held states take their targets from the set points, and the others keep their middle.
    At the hand-over the goals are the readings, and m = `start` (y, the last actions' offset). That offset
    is cut off at `reach`; with a slew, the tracker may not take over beyond `reach` + `spare`.
    """

    rests: RestMap
    asked: int
    governor: Governor
    lead: Array
    feedback: Array
    dynamics: Array
    start: Array
    reach: Array
    spare: Array | None = None

    @property
    def memory_size(self) -> int:
        return 1 + len(self.rests.held) + len(self.dynamics)

    def fits(self, n: int, m: int) -> bool:
        """Whether its parts have the right shapes for so many states and inputs."""
        held, size, governor = len(self.rests.held), len(self.dynamics), self.governor
        shapes = [
            (self.lead, (held, size)),
            (self.feedback, (m, n + size)),
            (self.dynamics, (size, n + size + held + m)),
            (self.start, (size, n + m)),
            (self.rests.network.linear, (n + m, held)),
            (governor.domain, (held, 2)),
            (governor.steps, (2 * held, governor.knots.size)),
        ]
        named = (
            set(self.rests.held) <= set(range(n)) and 0 <= self.asked <= held == len(set(self.rests.held)) > 0
        )
        rising = (
            governor.knots.ndim == 1 and len(governor.knots) > 1 and bool((np.diff(governor.knots) > 0).all())
        )
        return named and rising and all(part.shape == shape for part, shape in shapes)

    def update(self, algebra: MemoryAlgebra, given: Given, limit: Limit) -> tuple[Value, Value]:
        count, one = len(self.rests.held), algebra.column(np.ones(1))
        fresh, goal, inner = one - given.memory[:1], given.memory[1 : 1 + count], given.memory[1 + count :]
        goal = goal + fresh * self._first_goal(algebra, given.obs)
        next_goal = self.governor.advance(algebra, goal, self._target(algebra, given.set_points))
        actions, inner = self.follow(
            algebra, given._replace(memory=inner), fresh, goal, next_goal - goal, limit
        )
        return actions, algebra.join(one, next_goal, inner)

    def follow(
        self, algebra: MemoryAlgebra, given: Given, fresh: Value, goal: Value, step: Value, limit: Limit
    ) -> tuple[Value, Value]:
        """The actions and the next m, for the `given` m. `fresh` is 1 at the hand-over, and else 0."""
        state, resting = self._rest(algebra, goal + algebra.matmul(self.lead, given.memory))
        error = given.obs - state
        held = algebra.clip(given.last_actions - resting, np.column_stack([-self.reach, self.reach]))
        inner = given.memory + fresh * algebra.matmul(self.start, algebra.join(error, held))
        actions = limit(resting + algebra.matmul(self.feedback, algebra.join(error, inner)))
        drivers = algebra.join(error, inner, step, actions - resting)
        return actions, inner + algebra.matmul(self.dynamics, drivers)

    def takes_over(
        self, algebra: MemoryAlgebra, obs: Value, last_actions: Value
    ) -> tuple[Value, Array] | None:
        if self.spare is None:
            return None
        room = self.reach + self.spare
        resting = self._rest(algebra, self._first_goal(algebra, obs))[1]
        return last_actions - resting, np.column_stack([-room, room])

    def _first_goal(self, algebra: MemoryAlgebra, obs: Value) -> Value:
        return algebra.clip(algebra.join(*(obs[i : i + 1] for i in self.rests.held)), self.governor.domain)

    def _rest(self, algebra: MemoryAlgebra, values: Value) -> tuple[Value, Value]:
        rest, n = self.rests.evaluate(algebra, values), len(self.rests.middle) - len(self.reach)
        return rest[:n], rest[n:]

    def _target(self, algebra: MemoryAlgebra, set_points: Value) -> Value:
        kept = self.rests.middle[list(self.rests.held[self.asked :])]
        parts = [set_points] * bool(self.asked) + [algebra.column(kept)] * bool(len(kept))
        return algebra.join(*parts)
