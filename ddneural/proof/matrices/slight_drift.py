"""A slight drift under a matrix inequality, which is that of the plant less its drift.

With V = ‖R (x − x*)‖², a drift f adds at most 2 √V ‖R M⁻¹ f‖ to V'. On and above a level c, the inequality
leaves (rate − decay_rate − Σ budgets / c) · V to spare, so it is enough that this covers the drift at V = c.
"""

import numpy as np

from ddneural.algebra import Algebra, Array, Value
from ddneural.proof.certificate import Witness
from ddneural.proof.conditions import Space
from ddneural.proof.inequalities.claim import Claim
from ddneural.proof.rest.drift import drift_bound
from ddneural.system.design import Design
from ddneural.system.mass_matrix import Factors


def squared_push(
    algebra: Algebra, design: Design, drift: Array, state: Value, control: Value, choice: Value
) -> Value:
    """An upper bound on ‖R M⁻¹ f‖² for every |f| ≤ `drift`, by the Cauchy-Schwarz inequality."""
    model, lyapunov, total = design.model, design.lyapunov, algebra.number(0.0)
    mass = Factors(algebra, model.mass_entries(algebra, state, control, choice))
    for force in np.diag(drift)[drift > 0]:
        rate = mass.solve(algebra.column(force), len(drift)) * algebra.column(lyapunov.scaling.gain)
        effect = algebra.matmul(lyapunov.network.linear, rate)
        total = total + algebra.total(effect * effect)
    return total * algebra.number(float(np.count_nonzero(drift)))


def drift_claims(design: Design, witness: Witness) -> list[Claim]:
    model, proof = design.model, witness.matrices
    if proof is None or model.drift != "slight":
        return []
    space = Space(design, np.eye(len(model.states)))
    graph, number = space.graph, space.graph.number
    # The mass matrix holds no input that lacks limits, or matrix inequalities would not cover the plant.
    limits = np.nan_to_num(design.problem.limits, posinf=1.0, neginf=-1.0)
    control = graph.column(model.input_equilibrium) + space.any_input(limits)
    push = squared_push(graph, design, drift_bound(model), space.state, control, space.choice)
    level = number(witness.inner_level or proof.rest_level)
    spare = (number(proof.rate) - number(witness.decay_rate)) * level - graph.total(
        graph.column(proof.budgets)
    )
    goal = number(4.0) * level * push * graph.apply("reciprocal", spare * spare) - number(1.0)
    return [space.claim("the bound on the force that is left at the equilibrium", goal, witness.guard_level)]
