"""The recipe's special cases, and the loss as a list of terms."""

from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
from small_designs import typed

from ddneural.budget import Budget
from ddneural.proof.region import Region
from ddneural.synthesis.level_search.valleys import into_valleys
from ddneural.synthesis.lqr import lqr_design
from ddneural.synthesis.training.first_fit import first_trainer
from ddneural.synthesis.training.loss import Term, loss_terms
from ddneural.synthesis.training.recipe import ELLIPSOID, Recipe
from ddneural.system.networks import Network

PENDULUM, SPRING = "der(v) = sin(x) + u", "der(w) = -y - w + 0.5*u"
TWO = {"x": {"rate": "v"}, "v": {}}
FOUR = TWO | {"y": {"rate": "w"}, "w": {}}
LOOPS = {
    "nominal": ((PENDULUM,), {"states": TWO}),
    "disturbed": ((PENDULUM,), {"states": TWO | {"v": {"disturbance": 0.01}}}),
    "hurried": ((PENDULUM,), {"states": TWO, "synthesis": {"settling_time": 1.0}}),
    "discrete": (("next(x) = 1.1*x + 0.1*u",), {"model": {"step": 0.1}}),
    "four": ((PENDULUM, SPRING), {"states": FOUR}),
    "late": ((PENDULUM, SPRING), {"states": FOUR, "deployment": {"period": 0.1, "delay": 0.1, "jitter": 0}}),
}


@cache
def loop(name):
    equations, tables = LOOPS[name]
    return typed(*equations, **tables)


def test_every_special_case_is_off_by_default_and_on_for_some_loop():
    recipes = [Recipe.of(lqr_design(*loop(name))) for name in LOOPS]
    for field in fields(Recipe)[1:]:
        assert any(getattr(recipe, field.name) != field.default for recipe in recipes), field.name


@pytest.mark.parametrize("name", ["nominal", "discrete"])
def test_a_term_that_is_added_to_the_list_is_trained(name, monkeypatch):
    """By rate and by step. The term asks for small inputs, and gets them."""

    def trained_input():
        trainer = first_trainer(*loop(name), None)
        trainer.train(replace(ELLIPSOID, steps=150), Budget(), "")
        return np.abs(trainer.design.controller(np.full(trainer.recipe.states, 0.1))).item()

    usual, effort = trained_input(), Term(5.0, lambda batch: (batch.readings.control**2).mean())
    monkeypatch.setattr(
        "ddneural.synthesis.training.trainer.loss_terms", lambda *a: [*loss_terms(*a), effort]
    )
    assert trained_input() < 0.8 * usual


def test_samples_are_moved_onto_the_floor_of_a_bent_valley():
    """V = (0.1 x)² + (8 v − 7 tanh 3x)² has its valley on a curve, far from the lines to the centre."""
    design, rng = lqr_design(*loop("nominal")), np.random.default_rng(0)
    bent = Network(np.diag([0.1, 8.0]), ((np.array([[3.0, 0.0]]), np.zeros(1)),), np.array([[0.0], [-7.0]]))
    design = replace(design, lyapunov=replace(design.lyapunov, network=bent))
    x, v = into_valleys(design, Region(design, 1.0).sample(500, rng), rng).T
    assert np.quantile(np.abs(v - 7 / 8 * np.tanh(3 * x)), 0.9) < 0.005
    assert np.mean(np.abs(x) > 0.3) > 0.2
