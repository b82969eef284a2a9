"""What cannot be proved is refused, with the key and the cause."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from policy_files import PENDULUM, File, mixed_network, network, policy_of

from ddneural.adapters.policies import operators
from ddneural.problem.validation import SettingError


def assert_refused(place, cause, *arguments, **keys):
    with pytest.raises(SettingError, match=cause) as caught:
        policy_of(*arguments, **keys)
    assert caught.value.place == ("controller", *place)


def with_memory():
    file = File().dense(3, 1)("Add", "h_in")
    file.inputs.append(helper.make_tensor_value_info("h_in", TensorProto.FLOAT, [1, 1]))
    return file


def noisy():
    file = File().dense(3, 1)
    return file("Add", file.node("RandomNormalLike", ...))


def with_weight(value):
    return File()("MatMul", np.float32([[1], [value], [2]]))


def deep():
    file = File()
    for _ in range(25):
        file.dense(3, 3)("Tanh")
    return file


def renamed(file, name):
    file.nodes[-1].output[0] = file.last = name
    return file


def wide():
    return File().dense(3, 2048)("Mul", 2.0)


def repeated(count, operator, *constants, start=None, **attributes):
    file = start or File()
    names = [file.name(constant) for constant in constants]
    for _ in range(count):
        file(operator, *names, **attributes)
    return file


def huge_constant():
    file = File()
    return file("Add", file.node("ConstantOfShape", np.array([10**6, 10**6, 3])))


ONES = np.ones((1, 4, 3), np.float32)
FILES = {
    "operator Softmax .* cannot be proved": lambda: File()("Softmax").dense(3, 1),
    "operator LayerNormalization .* cannot": lambda: File()("LayerNormalization", ONES[0, 0]).dense(3, 1),
    "operator Concat .* cannot be proved": lambda: File()("Concat", "obs", axis=1).dense(6, 1),
    "operator com.example.Relu .* cannot": lambda: File()("Relu", domain="com.example"),
    "MatMul .* joins two branches": lambda: File()("Transpose")("MatMul", "obs", ...),
    "Add .* repeats its operand": lambda: File().dense(3, 1)("Add", "obs").dense(3, 1),
    "Pow .* first input": lambda: File()("Pow", 2.0, ...).dense(3, 1),
    "Pow .* whole exponent": lambda: File()("Pow", 2.5).dense(3, 1),
    "a divisor, .* may be zero": lambda: File()("Div", 1.0, ...).dense(3, 1),
    "Sign .* jumps": lambda: File()("Sign").dense(3, 1),
    "Round .* jumps": lambda: File()("Round").dense(3, 1),
    "Shrink .* jumps": lambda: File()("Shrink").dense(3, 1),
    "ThresholdedRelu .* jumps": lambda: File()("ThresholdedRelu").dense(3, 1),
    "Where .* meet there": lambda: File()("Greater", 1e-3)("Where", "obs", 0.0).dense(3, 1),
    "Where .* two functions of that value": lambda: File()("Neg")("Less", 0.0)("Where", "obs", 0.0),
    "Where .* compares a value": lambda: File()("Where", np.array([True, False, True]), ..., 0.0),
    "Greater .* with a constant": lambda: File()("Tanh")("Greater", "obs")("Where", "obs", 0.0),
    "Cast .* jumps": lambda: File()("Greater", 0.0)("Cast", to=TensorProto.FLOAT),
    "true or false": lambda: File().dense(3, 1)("Greater", 0.0),
    "Celu .* not positive": lambda: File()("Celu", alpha=-1.0).dense(3, 1),
    "Dropout .* training mode": lambda: File(opset=6)("Dropout").dense(3, 1),
    "BatchNormalization .* training mode": lambda: File(opset=6)("BatchNormalization", *ONES[0]),
    r"from 6 on, but has \[5\]": lambda: File(opset=5).dense(3, 1),
    "gives the tensor 'weight0' more than once": lambda: renamed(File()("Mul", 2.0)("Tanh"), "weight0"),
    "gives the tensor 'obs' more than once": lambda: renamed(File()("Tanh"), "obs"),
    "form a circle": lambda: renamed(File()("Add", "later")("Tanh"), "later"),
    "301 layers and steps between them, and may have 300": lambda: repeated(301, "Tanh"),
    "far more by Softsign": lambda: repeated(990, "Softsign", start=wide()),
    "10,001 operations, and may have 10,000": lambda: repeated(10_001, "Identity"),
    "4,194,304 weights or more": lambda: repeated(400, "Gather", np.arange(2048)[::-1], start=wide(), axis=1),
    "far more by MatMul .*matmul2_": lambda: repeated(400, "MatMul", np.eye(2048, dtype="f"), start=wide()),
    "Div .* divides by zero": lambda: File()("Div", 0.0).dense(3, 1),
    "Mul .* repeats its operand": lambda: File()("Mul", ONES),
    "Cast .* less than float32": lambda: File()("Cast", to=TensorProto.FLOAT16),
    "Conv .* true convolution": lambda: File((1, 1, 3))("Conv", np.ones((1, 1, 2), np.float32)),
    "Clip .* no number within": lambda: File().dense(3, 1)("Clip", 1.0, -1.0),
    "LSTM .* recurrent": lambda: File((1, 1, 3))("LSTM", ONES, ONES[..., :1], hidden_size=1),
    "'obs', 'h_in', as in a recurrent": with_memory,
    "RandomNormalLike .* random": noisy,
    "Dropout .* random": lambda: File()("Dropout", 0.5, np.array(True)).dense(3, 1),
    "MatMul .* NaN or infinite": lambda: with_weight(np.nan),
    "weights that are NaN or infinite": lambda: with_weight(np.inf),
    "network cannot be bounded .* overflow": lambda: with_weight(3e38),
    "has 265,217 weights, and may have 250,000": lambda: network((512, 512), "Relu"),
    "3,000 units, and a layer may have at most 2,048": lambda: network((3000,), "Relu"),
    "25 layers, and may have 24": deep,
    "ConstantOfShape .* huge tensor": huge_constant,
    "onnxruntime cannot run Gemm": lambda: File().dense(4, 1),
    "neither float32 nor float64": lambda: File(element=TensorProto.FLOAT16).dense(3, 1),
    "does not depend on the observations": lambda: File()("Shape"),
}


@pytest.mark.parametrize("cause", FILES)
def test_a_network_is_refused_by_name(cause, tmp_path):
    assert_refused(("onnx",), cause, FILES[cause]().save(tmp_path))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "there is no file"),
        (b"", "no ONNX file"),
        (b"PK\3\4", "archive"),
        (b"u = -x\n", "no ONNX file"),
    ],
)
def test_a_file_that_is_missing_or_no_onnx(content, cause, tmp_path):
    if content is not None:
        (tmp_path / "policy.onnx").write_bytes(content)
    assert_refused(("onnx",), cause, tmp_path / "policy.onnx")


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    path, rng, refused = mixed_network().save(tmp_path), np.random.default_rng(0), 0
    whole = path.read_bytes()
    for _ in range(100):
        content = bytearray(whole)
        content[rng.integers(900)] = rng.integers(128)
        path.write_bytes(content)
        try:
            policy_of(path)
        except SettingError:
            refused += 1
    assert refused > 50


@pytest.mark.parametrize("way", ["parent", "absolute", "link", "missing"])
def test_weights_are_read_only_from_the_policys_own_folder(way, tmp_path):
    (folder := tmp_path / "own").mkdir()
    path = network((4,), "Tanh").save(folder, save_as_external_data=True, location="w.data", size_threshold=0)
    outside = (folder / "w.data").rename(tmp_path / "w.data")
    if way == "link":
        (folder / "w.data").symlink_to(outside)
    model = onnx.load(path, load_external_data=False)
    for tensor in model.graph.initializer:
        tensor.external_data[0].value = {"parent": "../w.data", "absolute": str(outside)}.get(way, "w.data")
    path.write_bytes(model.SerializeToString())
    assert_refused(("onnx",), "is missing" if way == "missing" else "outside the policy's own folder", path)


def test_a_file_may_not_give_an_operator_a_meaning_of_its_own(tmp_path):
    model, body = network((4,), "Relu").model(), [helper.make_node("Tanh", ["x"], ["y"])]
    model.functions.append(helper.make_function("", "Relu", ["x"], ["y"], body, model.opset_import))
    onnx.save(model, tmp_path / "policy.onnx")
    assert_refused(("onnx",), "defines its own Relu", tmp_path / "policy.onnx")


def test_a_misreading_is_caught_by_onnxruntime(tmp_path, monkeypatch):
    def slightly_wrong(step):
        return step.chain.through("leaky_relu", 0.0101)

    path = network((8,), "LeakyRelu").save(tmp_path)
    policy_of(path)
    monkeypatch.setitem(operators.RULES, "LeakyRelu", slightly_wrong)
    assert_refused(("onnx",), "onnxruntime computes other actions", path)


@pytest.mark.parametrize(
    ("keys", "place", "cause"),
    [
        ({"observations": None}, ("observations",), r"takes 3 observation.* is fed 2 \(th, w\)"),
        ({"observations": []}, ("observations",), "is fed 0"),
        ({"observations": ["th", "sign(w)", "w"]}, ("observations", 1), r"sign\(\) jumps"),
        ({"observations": ["th", "w", "u"]}, ("observations", 2), "'u' is no state"),
        ({"observations": ["th", "w", "1/w"]}, ("observations", 2), "divisor"),
        ({"laws": {"u": "action0*sign(w)"}}, ("laws", "u"), r"sign\(\) jumps"),
        ({"laws": {"u": "action1"}}, ("laws", "u"), "did you mean 'action0'"),
        ({"laws": {"u": "2 action0"}}, ("laws", "u"), "write a product with"),
        ({"laws": {"u": "-th"}}, ("laws",), "none uses an output"),
        ({"laws": {"u": "action0 + log(w)"}}, ("laws", "u"), r"log\(\)"),
        ({"laws": {"u": "action0 + sqrt(w)"}}, ("laws", "u"), r"sqrt\(\) may be below zero"),
        ({"laws": {"u": "action0 + tan(w)"}}, ("laws", "u"), r"tan\(\)"),
        ({"laws": {"u": "action0 + exp(20*w)"}}, ("laws", "u"), "overflow"),
        ({"laws": {"u": "action0 + sin(1e4*w)"}}, ("laws", "u"), "an angle may exceed"),
    ],
)
def test_a_term_is_refused_at_its_key(keys, place, cause, tmp_path):
    assert_refused(place, cause, network((4,), "Tanh").save(tmp_path), **keys)


def test_more_outputs_than_inputs_need_laws(tmp_path):
    path = File().dense(3, 2).save(tmp_path)
    assert_refused(("laws",), r"2 output\(s\) and the plant has 1", path)
    assert len(policy_of(path, laws={"u": "action1"}).laws) == 1


def test_an_action_needs_a_file():
    assert_refused(("laws", "u"), "no output of an 'onnx' file", laws={"u": "action0"})


def test_a_state_may_not_be_named_as_an_action(tmp_path):
    tables = PENDULUM | {"states": {"action0": {"range": [-1, 1]}}}
    with pytest.raises(SettingError, match=r"states\.action0: .* rename"):
        policy_of(File((1, 1)).dense(1, 1).save(tmp_path), tables, observations=None)
