from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

from ddneural.budget import Budget
from ddneural.errors import InputError
from ddneural.problem import parse_problem
from ddneural.problem.paper_settings import PaperSettings
from ddneural.proof.inequalities.claim import Answer
from ddneural.proof.native.branch_and_bound import NativeBackend
from ddneural.synthesis.paper.falsifiers import Domain
from ddneural.synthesis.paper.learner import Candidate
from ddneural.synthesis.paper.recipe import train_paper
from ddneural.system.model import Model, Spread, Uncertainty
from ddneural.system.terms import parse_term

QUICK = {"batches": 20, "batch_size": 100, "epochs": 1, "learning_rate": 0.01, "pgd_points": 100}
QUICK |= {"search_steps": 15}
COEFFICIENTS = np.array([[0.0, -1.0, 1.0, 0.0], [1.0, 0.0, -0.5, 2.0]])


def plant(x, u):
    return np.array([x[1] - (x[0] - 1), np.sin(x[0] - 1) - 0.5 * x[1] + 2 * u[0]])


def setting(paper=None, uncertainty=None, **synthesis):
    problem = parse_problem(
        {
            "states": {"a": {"range": [0, 2.5], "equilibrium": 1}, "b": {"range": [-2, 2]}},
            "inputs": {"u": {"limits": [-2, 3]}},
            "synthesis": {"preset": "paper", "lyapunov_layers": [12], "controller_layers": [4]}
            | {"paper": QUICK | (paper or {})}
            | synthesis,
        }
    )
    terms = tuple(parse_term(text, ("a", "b", "u")) for text in ("sin(a - 1)", "a", "b", "u"))
    rest = np.array([1.0, 0.0]), np.zeros(1)
    return problem, Model(("a", "b"), ("u",), terms, COEFFICIENTS, *rest, np.ones(1), uncertainty)


def candidate_of(problem, model):
    domain = Domain(-torch.ones(2, 1), torch.ones(2, 1), 0.05, torch.Generator().manual_seed(0))
    return Candidate(problem, model, problem.synthesis.paper, domain), domain


def test_the_recipe_certifies_a_controller_that_works_on_the_true_plant():
    problem, model = setting()
    design, certificate = train_paper(problem, model, Budget(), NativeBackend(threads=1))
    assert certificate.certified and certificate.volume > 0.5
    assert design.lyapunov.form == "plain" and not design.lyapunov.network.linear.any()
    states = np.random.default_rng(0).uniform(*problem.ranges.T, (500, 2))
    values = design.lyapunov(states)
    start = states[np.argmax(np.where(values <= certificate.level, values, -1))]
    path = solve_ivp(lambda _, x: plant(x, design.controller(x)), (0, 60), start, "LSODA", rtol=1e-7).y.T
    assert np.allclose(path[-1], [1, 0], atol=1e-3)
    inputs = design.controller(1e3 * (states - 1))
    assert inputs.min() >= -2 and inputs.max() <= 3


def test_a_prover_that_proves_nothing_gives_no_certificate_and_the_seed_fixes_the_weights():
    def run():
        return train_paper(
            *setting({"rounds": 1}), Budget(), lambda *_: Answer("undecided", reason="no idea")
        )

    (design, certificate), (again, _) = run(), run()
    assert not certificate.certified and "after 1 round" in certificate.reason
    assert np.array_equal(design.lyapunov.network.output, again.lyapunov.network.output)
    assert np.array_equal(design.controller.network.output, again.controller.network.output)


def test_a_spent_budget_ends_the_recipe_with_its_cause():
    _, certificate = train_paper(*setting(), Budget(0), NativeBackend())
    assert not certificate.certified and certificate.reason.startswith("the time limit was reached")


def test_deep_networks_vanish_at_the_equilibrium_and_pretraining_fits_the_bowl():
    candidate, domain = candidate_of(*setting(lyapunov_layers=[10, 8], controller_layers=[5, 4, 3]))
    candidate.pretrain(domain, Budget())
    design, rest = candidate.design(), np.array([1.0, 0.0])
    assert abs(design.lyapunov(rest)) < 1e-14 and abs(design.controller(rest)[0]) < 1e-14
    steps = 1e-6 * np.eye(2)
    assert np.abs(design.lyapunov(rest + steps) - design.lyapunov(rest - steps)).max() < 1e-13
    z = domain.uniform(200).numpy().T
    assert np.abs(design.lyapunov(rest + z * [1.5, 2]) - 3 * (z**2).sum(axis=1)).mean() < 0.1


def test_the_robust_loss_is_the_papers_and_trains_alpha_and_the_margin():
    delta, inverse = np.diag([0.1, 0.2]), 0.3 * np.eye(4)
    uncertainty = Uncertainty((Spread(delta, inverse),), np.zeros(2), np.zeros(2))
    paper = {"alpha": 0.1, "margin": 0.2, "decrease_weight": 7.0, "margin_reward": 1e3}
    candidate, domain = candidate_of(*setting(paper, uncertainty))
    design, z = candidate.design(), domain.uniform(50)
    x = z.numpy().T * [1.5, 2] + [1, 0]
    slope = (
        np.column_stack([design.lyapunov(x + h) - design.lyapunov(x - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    )
    terms = np.column_stack([np.sin(x[:, 0] - 1), x[:, 0] - 1, x[:, 1], design.controller(x)])
    bound = 2 * (slope * (terms @ COEFFICIENTS.T)).sum(axis=1)
    bound += 0.1 * ((slope @ delta) ** 2).sum(axis=1) + ((terms @ inverse) ** 2).sum(axis=1) / 0.1
    size = (z.numpy() ** 2).sum(axis=0)
    expected = np.maximum(10 * (0.2 * size - design.lyapunov(x)), 7 * (bound + 0.2 * size)) / size
    assert np.allclose(candidate.violation(z).detach(), expected, rtol=1e-3, atol=1e-3)

    def margin_term():
        return (candidate.violation(z, 1e4) - candidate.violation(z, 0.0)).mean()

    before = margin_term()
    for _ in range(5):
        candidate.train(z)
    assert candidate.design().alpha > 0.102
    assert margin_term() > 1.02 * before


def test_the_default_loss_does_not_depend_on_the_unit_of_time():
    problem, model = setting()
    slow, domain = candidate_of(problem, model)
    fast, _ = candidate_of(problem, replace(model, coefficients=1000 * COEFFICIENTS))
    z = domain.uniform(50)
    assert torch.allclose(slow.violation(z), fast.violation(z), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"paper": {"precision": 1e-4}}, "paper.precision"),
        ({"paper": {"alpha": 0.1}}, "paper.alpha"),
        ({"paper": {"input_scale": 2.0}}, "paper.input_scale"),
        ({"lyapunov_layers": [2]}, "lyapunov_layers"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(changes, key):
    with pytest.raises(InputError, match=f"synthesis.{key}: "):
        train_paper(*setting(**changes), Budget(), NativeBackend())


@pytest.mark.parametrize(
    "keys", [{"searches": []}, {"searches": ["pgd", "pgd"]}, {"searches": ["dfs"]}, {"pso_points": 5}]
)
def test_bad_searches_are_refused(keys):
    with pytest.raises(InputError, match="searches"):
        PaperSettings(**keys)
