import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ddneural.errors import InputError
from ddneural.problem.file import load_problem
from ddneural.sims import PLANTS

every_plant = pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)


@every_plant
def test_the_library_and_the_equilibrium_describe_the_equations(plant, library_model):
    (run,) = plant.samples(50, seed=1)
    fitted = library_model(plant)(run.states, run.inputs)
    assert (np.abs(fitted - run.derivatives) <= 1e-9 * np.abs(run.derivatives).max(axis=0)).all()


@every_plant
def test_logs_follow_the_equations_and_cover_the_ranges(plant):
    runs, problem = plant.runs(seed=3), plant.problem()
    low, high = problem.ranges.T
    run, state = runs[0], runs[0].states[0]
    for k in range(30):
        state = solve_ivp(
            lambda _, x, u: plant.derivative(x, u),
            run.time[k : k + 2],
            state,
            args=[run.inputs[k]],
            rtol=1e-9,
        ).y[:, -1]
    assert (np.abs(state - run.states[30]) < 1e-6 * (high - low)).all()
    shares = (np.vstack([run.states for run in runs]) - low) / (high - low)
    assert (shares.min(axis=0) < 0.15).all() and (shares.max(axis=0) > 0.85).all()
    inputs = np.vstack([run.inputs for run in runs])
    assert ((problem.limits[:, 0] <= inputs) & (inputs <= problem.limits[:, 1])).all()


def test_noisy_samples_use_their_bound_and_keep_it():
    plant = PLANTS["pendulum"]
    (run,) = plant.samples(1000, noise=0.01)
    assert 0.0099 < np.abs(run.derivatives - plant.derivative(run.states, run.inputs)).max() <= 0.01
    assert (plant.sampled_problem().scope, plant.sampled_problem(0.01).scope) == ("nominal", "robust")


@pytest.mark.parametrize("name", ["pendulum", "levitator", "quadrotor"])
def test_written_files_hold_the_problem_and_the_logs(name, tmp_path):
    plant = PLANTS[name]
    problem = load_problem(plant.write(tmp_path / "new", seed=2))
    assert (problem.states, problem.inputs) == (plant.states, plant.inputs)
    table = np.genfromtxt(tmp_path / "new" / problem.data.logs[0], delimiter=",", names=True)
    assert np.array_equal(
        table[list(plant.states)].tolist(), np.vstack([run.states for run in plant.runs(2)])
    )


def test_an_edited_problem_file_is_kept(tmp_path):
    path = PLANTS["pendulum"].write(tmp_path)
    assert PLANTS["pendulum"].write(tmp_path) == path
    path.write_text("# mine")
    with pytest.raises(InputError, match="exists and differs"):
        PLANTS["pendulum"].write(tmp_path)
    assert path.read_text() == "# mine"
