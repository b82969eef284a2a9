"""Built-in plants, simulators and closed loops."""

from ddneural.sims.comparison import compare, open_loop
from ddneural.sims.data_collection import collect
from ddneural.sims.filtered_environment import filtered_environment
from ddneural.sims.initial_states import edge_states
from ddneural.sims.performance.scores import Comparison
from ddneural.sims.plants.builtin import PLANTS, Plant
from ddneural.sims.plants.gymnasium_plant import gymnasium_simulator
from ddneural.sims.plants.mujoco_plant import mujoco_simulator
from ddneural.sims.plants.simulators import Simulator
from ddneural.sims.runtimes import casadi_response, control_response
from ddneural.sims.stress_test import Stress, stress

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
    "filtered_environment",
    "gymnasium_simulator",
    "mujoco_simulator",
    "open_loop",
    "stress",
]
