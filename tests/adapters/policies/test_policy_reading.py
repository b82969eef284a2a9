"""Networks as their exporters write them, against onnxruntime on the untouched file."""

from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto
from policy_files import (
    OBSERVATIONS,
    PENDULUM,
    File,
    exported,
    gated_network,
    mixed_network,
    network,
    observed,
    policy_of,
    run_file,
)

from ddneural.adapters.policies import read_policy
from ddneural.problem.file import load_problem
from ddneural.problem.validation import SettingError

MANUAL = Path(__file__).parents[3] / "docs" / "own-controller.md"
FREE = PENDULUM | {"inputs": {"u": {}}}
STATES = np.random.default_rng(1).uniform((-1.5, -6), (1.5, 6), (200, 2))


def assert_same(path):
    policy, expected = policy_of(path, FREE), run_file(path, observed(STATES))
    assert np.ptp(expected) > 1e-3
    assert policy(STATES) == pytest.approx(expected, abs=1e-5 * np.abs(expected).max() + 1e-6)
    return policy


def keras():
    file = File(("batch", 3), opset=13)
    deviation = file.node("Max", file.node("Sqrt", np.float32([[0.3, 0.5, 11.0]])), 1e-7)
    file("Sub", file.random(1, 3))("Div", deviation)("MatMul", file.random(3, 8))("Add", file.random(8), ...)
    return file("Sigmoid")("MatMul", file.random(8, 1))("Add", file.random(1))("Mul", 2.0, ...)("Identity")


def matlab():
    file = File(("batch", 1, 3, 1), opset=9)
    file("Sub", file.random(1, 1, 3, 1))("Conv", file.random(8, 1, 3, 1), file.random(8), pads=[0] * 4)(
        "Relu"
    )
    file("Conv", file.random(1, 8, 1, 1), auto_pad="SAME_UPPER")("Flatten")("Tanh")
    return file("Mul", file.random(1))("Add", file.random(1))("Clip", min=-0.9, max=5.0)


def columns():
    file = File((3, 1))
    file("MatMul", file.random(5, 3), ...)("Tanh")("Gemm", file.random(5, 4), ..., transA=1)("Transpose")
    file("Gemm", file.random(4, 1), file.random(1), alpha=0.3, beta=1.7)
    return file("Sub", 0.25, ...)("Neg")


def rearranged():
    file = File((3,))
    file("Gather", np.array([2, 0, 0, 1]))("Unsqueeze", np.array([0])).dense(4, 12)("Elu")
    file("Reshape", np.array([3, 4]))("Transpose")("Flatten", axis=0)("Dropout").dense(12, 4)
    file("Min", file.random(4))("Slice", *np.array([[1], [3], [1]]))
    return file("Split", outputs=2, axis=1)("Squeeze")


def normalised_batch():
    file = File().dense(3, 5)
    file("BatchNormalization", file.random(5), file.random(5), file.random(5), file.random(5) ** 2 + 0.1)
    return file("LeakyRelu")("Tanh").dense(5, 1)("Clip", "", 0.5)


def gates():
    """GELU and Hardswish as JAX and Keras spell them, and branches that join in other ways."""
    file = File().dense(3, 5)
    x = file.last
    file("Pow", 3.0)("Mul", 0.044715)("Add", x)("Mul", 0.7978846)("Tanh")("Add", 1.0)("Mul", x).dense(5, 5)
    y = file.last
    file("Add", 3.0)("Clip", 0.0, 6.0)("Mul", y)("Div", 6.0)("Max", x)("Sub", y, ...)("Min", y)("Sum", x)
    return file("Div", file.node("Add", file.node("Exp", y), 1.0)).dense(5, 1)


def choices():
    """Elu, and a softplus that is the identity from 20 on, each as a choice between two functions."""
    file = File().dense(3, 5)
    x, positive = file.last, file.node("Less", 0.0, ...)
    file("Where", positive, 0.0, ...)("Exp")("Sub", 1.0)("Where", positive, x, ...).dense(5, 5)("Mul", 30.0)
    y = file.last
    return file("Softplus")("Where", file.node("Greater", y, 20.0), y, ...).dense(5, 1)


def from_dynamo(shift=0.25):
    """Softshrink, and Softplus with a beta, as torch's newer exporter writes them."""
    file = File().dense(3, 5)
    x, beyond = file.last, file.node("Greater", file.node("Abs", ...), 0.25)
    file("Sign")("Mul", shift)("Sub", x, ...)("Where", beyond, ..., file.node("Mul", x, 0.0)).dense(5, 5)
    y = file.last
    beyond = file("Mul", 30.0).node("Greater", ..., 20.0)
    return file("Softplus")("Div", 30.0)("Where", beyond, y, ...).dense(5, 1)


def test_a_shrink_that_is_shifted_by_less_than_its_threshold_is_refused(tmp_path):
    with pytest.raises(SettingError, match=r"Sign .* jumps"):
        policy_of(from_dynamo(0.2499).save(tmp_path))


def single_nodes():
    file = File(opset=24).dense(3, 5)("Swish", alpha=1.7)("Shrink", lambd=0.1, bias=0.1).dense(5, 5)("Sin")
    return file("HardSigmoid").dense(5, 9)("ThresholdedRelu", alpha=0.0)("Selu", gamma=2.0).dense(9, 1)


def unsorted():
    file = gated_network()
    file.nodes.reverse()
    return file


def double():
    return File(element=TensorProto.DOUBLE).dense(3, 4)("Tanh").dense(4, 1)


@pytest.mark.parametrize(
    "make",
    [
        mixed_network,
        keras,
        matlab,
        columns,
        rearranged,
        normalised_batch,
        double,
        gated_network,
        gates,
        choices,
        from_dynamo,
        single_nodes,
        unsorted,
    ],
)
def test_a_written_file_is_read_as_onnxruntime_runs_it(make, tmp_path):
    assert_same(make().save(tmp_path))


@pytest.mark.parametrize("shape", [(1, 3), (1, 1, 1, 3), (1, 3, 1, 1)])
def test_opset_6_is_read_as_its_specification_says(shape, tmp_path):
    """onnxruntime cannot run these files, so NumPy stands in for it."""
    file = File(shape, opset=6)
    mean, first, bias, scale, last = (file.random(*s) for s in ((3,), (4, 3), (4,), (4,), (1, 4)))
    file("Sub", mean, broadcast=1, axis=shape.index(3))("Gemm", first, bias, transB=1, broadcast=1)
    file("BatchNormalization", scale, bias, bias, scale**2, is_test=1, epsilon=0.5)("Relu")(
        "Dropout", is_test=1
    )
    file("Gemm", last, np.float32([0.25]), transB=1, broadcast=1)("Clip", min=-0.5, max=2.0)
    hidden = (observed(STATES) - mean) @ first.T * scale / np.sqrt(scale**2 + 0.5) + bias
    expected = np.clip(np.maximum(hidden, 0) @ last.T + 0.25, -0.5, 2)
    assert np.ptp(expected) > 0.1
    assert policy_of(file.save(tmp_path), FREE)(STATES) == pytest.approx(expected, abs=1e-6)


def test_a_layer_that_is_read_twice_is_stored_once(tmp_path):
    file = File().dense(3, 5)
    layers = policy_of(file("Mul", file.node("Sigmoid", ...)).dense(5, 1).save(tmp_path)).layers
    assert [layer.weight.shape for layer in layers if layer.weight.ndim == 2] == [(5, 3), (1, 5)]


def test_the_weights_are_kept_to_the_bit(tmp_path):
    file = network((5, 4), "Relu")
    layers = policy_of(file.save(tmp_path)).layers
    read = [part for layer in layers for part in (layer.weight, layer.bias)]
    for ours, theirs in zip(read, file.weights, strict=True):
        assert np.array_equal(ours, onnx.numpy_helper.to_array(theirs))


@pytest.mark.parametrize("opset", [9, 17])
@pytest.mark.parametrize("activation", ["Tanh", "ReLU", "LeakyReLU", "ELU", "Sigmoid", "Hardtanh", "ReLU6"])
def test_an_export_of_torch_with_a_normalised_input(activation, opset, tmp_path):
    import torch
    from torch import nn

    class Actor(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("mean", torch.randn(3))
            self.register_buffer("variance", torch.rand(3) + 0.5)
            self.body = nn.Sequential(nn.Linear(3, 16), getattr(nn, activation)(), nn.Linear(16, 1))

        def forward(self, x):
            return 2 * self.body(((x - self.mean) / torch.sqrt(self.variance + 1e-8)).clamp(-5, 5))

    torch.manual_seed(0)
    assert_same(exported(Actor(), tmp_path, opset_version=opset))


@pytest.mark.parametrize("axes", [None, {"obs": {0: "batch"}}])
def test_a_distribution_that_only_gives_a_shape_and_further_outputs_are_left_aside(axes, tmp_path):
    import torch
    from torch import nn

    class Actor(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.heads = nn.Linear(3, 8), nn.ModuleList(nn.Linear(8, 1) for _ in range(3))

        def forward(self, x):
            mean, spread, value = (head(self.body(x.float().flatten(1)).relu()) for head in self.heads)
            normal = torch.distributions.Normal(mean, spread.clamp(-20, 2).exp(), validate_args=False)
            return normal.mean.tanh().reshape(-1, 1), value.softmax(0), normal.log_prob(mean).sum(1)

    torch.manual_seed(0)
    path = exported(Actor(), tmp_path, opset_version=17, input_names=["obs"], dynamic_axes=axes)
    assert {"Shape", "Exp", "Softmax"} <= {node.op_type for node in onnx.load(path).graph.node}
    assert [layer.activation for layer in assert_same(path).layers] == ["relu", "tanh"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "scale"), [("PPO", 1), ("A2C", 1), ("SAC", 2), ("TD3", 2)])
def test_the_manuals_export_of_stable_baselines3_acts_as_its_model(name, scale, tmp_path, monkeypatch):
    model = getattr(pytest.importorskip("stable_baselines3"), name)("MlpPolicy", "Pendulum-v1", seed=0)
    monkeypatch.chdir(tmp_path)
    exec(MANUAL.read_text(encoding="utf-8").split("```python")[1].split("```")[0], {"model": model})
    policy = policy_of(tmp_path / "policy.onnx", FREE, laws={"u": f"{scale}*action0"})
    assert policy(STATES) == pytest.approx(model.predict(observed(STATES), deterministic=True)[0], abs=2e-6)


def test_the_file_and_its_weights_are_found_beside_the_problem(tmp_path):
    (folder := tmp_path / "policies").mkdir()
    path = mixed_network().save(folder, save_as_external_data=True, location="w.data", size_threshold=40)
    assert (folder / "w.data").stat().st_size > 500
    (tmp_path / "problem.toml").write_text(
        "states.th.range = [-1.5, 1.5]\nstates.w.range = [-6, 6]\ninputs.u = {}\n"
        f"[controller]\nonnx = 'policies/policy.onnx'\nobservations = {OBSERVATIONS}\n"
    )
    policy = read_policy(load_problem(tmp_path / "problem.toml"))
    assert policy(STATES) == pytest.approx(run_file(path, observed(STATES)), abs=1e-5)


@pytest.mark.parametrize("shape", [(1, 2), ("batch", "features"), None])
def test_by_default_the_states_go_in_and_the_outputs_come_out_in_order(shape, tmp_path):
    path = File(shape)("MatMul", np.float32([[1, 2], [3, 4]])).save(tmp_path)
    policy = policy_of(path, PENDULUM | {"inputs": {"a": {}, "b": {}}}, observations=None)
    assert policy([1.0, 10.0]).tolist() == [31, 42]


def test_laws_alone_follow_the_order_of_the_inputs_and_are_clipped():
    tables = PENDULUM | {"inputs": {"a": {"limits": [-2, 1]}, "b": {}}}
    policy = policy_of(None, tables, laws={"b": "th*w", "a": "-9*th - 2*w"})
    assert policy([[0.125, 0.25], [-1, 2]]).tolist() == [[-1.625, 0.03125], [1, -2]]
