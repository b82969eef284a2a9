"""Built-in plants, simulators and closed loops."""

from ddneural.sims.collecting import collect
from ddneural.sims.comparison import compare, open_loop
from ddneural.sims.plants import PLANTS, Plant
from ddneural.sims.regions import edge_states
from ddneural.sims.runtimes import casadi_response, control_response
from ddneural.sims.scores import Comparison
from ddneural.sims.simulators import Simulator, gymnasium_simulator, mujoco_simulator
from ddneural.sims.stressing import Stress, stress

__all__ = [
    "PLANTS",
    "Comparison",
    "Plant",
    "Simulator",
    "Stress",
    "casadi_response",
    "collect",
    "compare",
    "control_response",
    "edge_states",
    "gymnasium_simulator",
    "mujoco_simulator",
    "open_loop",
    "stress",
]
