"""Keys that a problem may have, but that no proof covers. None of them is dropped in silence."""

from ddneural.problem import Problem


def unproved_key(problem: Problem) -> str | None:
    states, inputs = problem.states.values(), problem.inputs.values()
    asked = {
        "set_points": problem.tracked,
        "bias": problem.biases.any(),
        "slew": any(entry.slew for entry in inputs),
        "controller.memory": problem.controller and problem.controller.memory,
        "tolerance": any(signal.tolerance for signal in (*states, *inputs)),
        "start": problem.start is not None,
        "constraints": problem.constraints,
        "deployment.filter": problem.deployment and problem.deployment.filter,
        "synthesis.manoeuvre": problem.synthesis.manoeuvre,
    }
    return next((f"no proof covers {key}; remove that key" for key, given in asked.items() if given), None)
