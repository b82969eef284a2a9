"""Policies for the tests: ONNX files written node by node, and problems that name them."""

import warnings

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from ddneural.adapters.policies import read_policy
from ddneural.problem import parse_problem

PENDULUM = {
    "states": {"th": {"range": [-1.5, 1.5], "angle": True}, "w": {"range": [-6, 6]}},
    "inputs": {"u": {"limits": [-2, 1.3]}},
}
OBSERVATIONS = ["cos(th)", "sin(th)", "w"]


class File:
    """Each call adds a node that takes the last one's output, written `...`, or else as its first input."""

    def __init__(self, shape=(1, 3), opset=17, seed=0, element=TensorProto.FLOAT):
        self.inputs = [helper.make_tensor_value_info("obs", element, shape)]
        self.nodes, self.weights, self.last = [], [], "obs"
        self.opset, self.rng, self.element = opset, np.random.default_rng(seed), element

    def random(self, *shape):
        values = self.rng.normal(size=shape) / np.sqrt(max(np.prod(shape[1:]), 1))
        return values.astype(helper.tensor_dtype_to_np_dtype(self.element))

    def node(self, operator, *inputs, outputs=1, **attributes):
        names = [f"{operator.lower()}{len(self.nodes)}_{k}" for k in range(outputs)]
        self.nodes.append(helper.make_node(operator, list(map(self.name, inputs)), names, **attributes))
        return names[0]

    def __call__(self, operator, *inputs, **attributes):
        inputs = inputs if any(entry is ... for entry in inputs) else (..., *inputs)
        self.last = self.node(operator, *inputs, **attributes)
        return self

    def name(self, value):
        if value is ... or isinstance(value, str):
            return self.last if value is ... else value
        array = np.float32(value) if isinstance(value, float) else value
        self.weights.append(numpy_helper.from_array(np.asarray(array), f"weight{len(self.weights)}"))
        return self.weights[-1].name

    def dense(self, inputs, outputs):
        return self("Gemm", self.random(outputs, inputs), self.random(outputs), transB=1)

    def model(self, outputs=None):
        ports = [helper.make_tensor_value_info(name, self.element, None) for name in outputs or [self.last]]
        graph = helper.make_graph(self.nodes, "policy", self.inputs, ports, self.weights)
        return helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", self.opset)])

    def save(self, folder, outputs=None, **options):
        onnx.save(self.model(outputs), folder / "policy.onnx", **options)
        return folder / "policy.onnx"


def network(widths, activation, **attributes):
    file = File()
    for inputs, outputs in zip((3, *widths), widths, strict=False):
        file.dense(inputs, outputs)(activation, **attributes)
    return file.dense(widths[-1], 1)


def mixed_network():
    """A normalised and clipped input, and every activation."""
    file = File()
    file("Sub", file.random(3))("Div", np.float32([0.7, 0.9, 3.1]))("Clip", -1.7, 1.9)
    file.dense(3, 12)("Elu", alpha=1.3).dense(12, 9)("LeakyRelu", alpha=0.2).dense(9, 8)("Sigmoid")
    return file.dense(8, 7)("Relu").dense(7, 6)("Max", file.random(6)).dense(6, 1)("Tanh")


def gated_network():
    """The activations that are made of several steps, and a connection that skips a layer."""
    file = File(opset=20).dense(3, 6)
    skipped = file("Mul", file.node("Sigmoid", ...)).last
    file.dense(6, 6)("Gelu")("Add", skipped).dense(6, 5)("Mish").dense(5, 5)("Gelu", approximate="tanh")
    file("Add", file.node("MatMul", skipped, file.random(6, 5)))
    return file.dense(5, 4)("Softsign")("PRelu", file.random(4)).dense(4, 3)("HardSwish").dense(3, 1)("Atan")


def policy_problem(path=None, tables=PENDULUM, **keys):
    if path is not None:
        keys = {"onnx": str(path), "observations": OBSERVATIONS} | keys
    return parse_problem(tables | {"controller": {k: v for k, v in keys.items() if v is not None}})


def policy_of(path=None, tables=PENDULUM, **keys):
    return read_policy(policy_problem(path, tables, **keys))


def observed(states):
    return np.column_stack([np.cos(states[:, 0]), np.sin(states[:, 0]), states[:, 1]])


def run_file(path, observations):
    """The first output of the file as it is, for one observation a row."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    (port,) = session.get_inputs()
    shape = [size if isinstance(size, int) else 1 for size in port.shape]
    rows = observations.astype(float if "double" in port.type else np.float32)
    return np.array([session.run(None, {port.name: row.reshape(shape)})[0].ravel() for row in rows], float)


def exported(module, folder, **options):
    import torch

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        torch.onnx.export(module, torch.zeros(1, 3), folder / "policy.onnx", dynamo=False, **options)
    return folder / "policy.onnx"
