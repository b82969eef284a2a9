"""The run to log next: random steps of the inputs, sized on the model to decide what it leaves open."""

from ddneural.identification.experiment.plan import Experiment, plan_experiment

__all__ = ["Experiment", "plan_experiment"]
