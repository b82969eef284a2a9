"""The action is found among a file's outputs, and a critic is never taken for it."""

import numpy as np
import pytest
from policy_files import PENDULUM, File, policy_problem

from ddneural.adapters.policies import read_policy
from ddneural.problem.validation import SettingError


def with_outputs(folder, names):
    """Output k is w + k, in as many numbers as follow its colon. `=` makes it constant, and `~` random."""
    file, outputs = File(), []
    for k, text in enumerate(names.split()):
        name, _, size = text.lstrip("=~").partition(":")
        weight = np.tile(np.float32([0, 0, 1]), (int(size or 1), 1))
        file.last = file.node("Gemm", "obs", weight, np.float32([k]), transB=1)
        if text[0] == "=":
            file.node("Identity", np.float32([3]))
        if text[0] == "~":
            file("Add", file.node("RandomNormalLike", ...))
        file.nodes[-1].output[0] = name
        outputs.append(name)
    return file.save(folder, outputs)


def taken(path, inputs="u", **keys):
    """The number of the output that is read, and the warnings."""
    warnings, tables = [], PENDULUM | {"inputs": {name: {} for name in inputs}}
    policy = read_policy(policy_problem(path, tables, **keys), warnings.append)
    return policy([0.0, 0.0])[0], warnings


@pytest.mark.parametrize(
    ("names", "number", "rival"),
    [
        ("value mu", 1, "value"),
        ("mu log_std value", 0, "value"),
        ("StateValue output", 1, "StateValue"),
        ("action_values output", 1, "action_values"),
        ("v pi", 1, "v"),
        ("mean actions", 1, "mean"),
        ("action_log_prob action_mean", 1, "action_log_prob"),
        (
            "=version_number =memory_size ~continuous_actions deterministic_continuous_actions",
            3,
            "continuous_actions",
        ),
    ],
)
def test_a_choice_is_made_by_name_and_told_and_the_key_settles_it(names, number, rival, tmp_path):
    path, name = with_outputs(tmp_path, names), names.split()[number]
    found, (warning,) = taken(path)
    assert found == number and f"The output {name!r}" in warning and repr(rival) in warning
    assert taken(path, output=name) == (number, [])


@pytest.mark.parametrize(
    ("names", "inputs", "keys"),
    [
        ("=version_number continuous_actions", "u", {}),
        ("=version_number 17", "u", {}),
        ("hidden:8 output", "u", {}),
        ("16 17:2", "ab", {}),
        ("16 17:3", "u", {"laws": {"u": "action2"}}),
    ],
)
def test_the_only_output_that_can_be_the_action_is_taken_without_a_word(names, inputs, keys, tmp_path):
    assert taken(with_outputs(tmp_path, names), inputs, **keys) == (1, [])


@pytest.mark.parametrize(
    "names", ["16 17", "v output", "left_action right_action", "value q_1", "16:2 17", "~16 17", "value"]
)
def test_where_nothing_shows_the_action_the_key_is_asked_for(names, tmp_path):
    path, last = with_outputs(tmp_path, names), names.split()[-1]
    with pytest.raises(SettingError, match=f"{last!r}.* name it here") as caught:
        taken(path)
    assert caught.value.place == ("controller", "output")
    assert taken(path, output=last) == (len(names.split()) - 1, [])


@pytest.mark.parametrize(
    ("names", "cause"), [("value mu:2", "laws: is required"), ("value ~action", "random")]
)
def test_a_critic_does_not_stand_in_for_an_actor_that_is_refused(names, cause, tmp_path):
    with pytest.raises(SettingError, match=cause):
        taken(with_outputs(tmp_path, names))


def test_an_output_that_the_file_lacks(tmp_path):
    with pytest.raises(SettingError, match=r"controller\.output: .* no output 'meen'; did you mean 'mean'"):
        taken(with_outputs(tmp_path, "value mean"), output="meen")
