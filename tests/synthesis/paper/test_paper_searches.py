import pytest
import torch

from ddneural.budget import Budget
from ddneural.problem.paper_settings import PaperSettings
from ddneural.synthesis.paper.falsifiers import Domain, find_counterexamples

SEARCHES = [("pgd",), ("gan",), ("pso",), ("pgd", "gan", "pso")]
SPOT = torch.tensor([[0.6], [-0.3], [0.2], [0.5], [-0.4]])


def domain(seed=0):
    low = torch.tensor([[-1.0], [-0.5], [-1.0], [-1.0], [-1.0]])
    return Domain(low, torch.ones(5, 1), 0.1, torch.Generator().manual_seed(seed))


def on_a_spot(z):
    """Positive on two millionths of the domain."""
    return 0.1**2 - (z - SPOT).square().sum(dim=0)


def search(violation, searches, seed=0, budget=None):
    return find_counterexamples(violation, domain(seed), PaperSettings(searches=searches), budget or Budget())


@pytest.mark.parametrize("kind", ["pgd", "gan", "pso"])
def test_sampling_alone_misses_the_spot(kind):
    """A search of one step only samples. The same number of evaluations, spent on steps, finds the spot."""

    def found(points, steps):
        settings = PaperSettings(searches=(kind,), search_steps=steps, **{f"{kind}_points": points})
        return find_counterexamples(on_a_spot, domain(), settings, Budget()).shape[1]

    assert found(points=18_000, steps=1) == 0 < found(points=300, steps=60)


@pytest.mark.parametrize("searches", SEARCHES, ids="+".join)
def test_a_search_finds_the_spot_and_returns_nothing_else(searches):
    found = search(on_a_spot, searches)
    assert found.shape[1] > 0
    assert ((found - SPOT).norm(dim=0) < 0.1).all()


@pytest.mark.parametrize("searches", SEARCHES[:3], ids="+".join)
def test_a_search_leaves_neither_the_box_nor_enters_the_ball(searches):
    assert search(lambda z: 0.099 - z.norm(dim=0), searches).shape[1] == 0
    assert search(lambda z: -0.501 - z[1], searches).shape[1] == 0


def test_the_swarm_needs_no_gradient():
    assert search(lambda z: (on_a_spot(z) * 1000).floor(), ("pso",)).shape[1] > 0


def test_the_seed_decides_what_is_found():
    first, again, other = (search(on_a_spot, SEARCHES[3], seed) for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_a_spent_budget_ends_every_search_at_once():
    def never(z):
        raise AssertionError("evaluated")

    assert search(never, SEARCHES[3], budget=Budget(0)).shape == (5, 0)


def test_hybrid_sampling_puts_its_share_next_to_the_ball():
    lengths = domain().hybrid(1000, 0.3).norm(dim=0)
    assert lengths.min() >= 0.1 - 1e-6
    assert 300 <= (lengths <= 0.2 + 1e-6).sum() <= 305
