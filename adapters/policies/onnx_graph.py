"""The part of an ONNX file that leads to its actions, with its weights loaded."""

import math
from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import onnxruntime
from numpy.typing import NDArray
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper
from onnx.external_data_helper import load_external_data_for_tensor, uses_external_data

from ddneural.adapters.policies.outputs import action_output
from ddneural.errors import InputError

MAX_BYTES = 64_000_000
MAX_NODES = 1000
MAX_NODES_IN_FILE = 10_000
MAX_OUTPUTS = 32
MAX_NUMBERS = 16_000_000

Tensor: TypeAlias = NDArray[Any]

_RECURRENT = ("LSTM", "GRU", "RNN", "Scan", "Loop")
_PRECISIONS: dict[int, type] = {TensorProto.FLOAT: np.float32, TensorProto.DOUBLE: np.float64}


class ObservationCountError(InputError):
    """The file takes another number of observations than it is fed."""


@dataclass(frozen=True, eq=False)
class Graph:
    """`nodes`, in order, lead from `input` and `weights` to `output`. `blank` is one input, all zeros.

    `rivals` are the file's other outputs that could have been the action.
    """

    nodes: Sequence[NodeProto]
    weights: Mapping[str, Tensor]
    input: str
    blank: Tensor
    output: str
    opset: int
    rivals: Sequence[str]

    @cached_property
    def makers(self) -> dict[str, NodeProto]:
        return {name: node for node in self.nodes for name in node.output}

    @property
    def runtime_opset(self) -> int:
        """onnxruntime starts at opset 7, to which the nodes of opset 6 are rewritten."""
        return max(self.opset, 7)

    def session(self, nodes: Sequence[NodeProto], feed: Mapping[str, Tensor], outputs: Sequence[str]) -> Any:
        """Some of the nodes under onnxruntime, for inputs like those of `feed`."""
        inputs = [helper.make_value_info(name, type_of(value)) for name, value in feed.items()]
        graph = helper.make_graph(nodes, "policy", inputs, [ValueInfoProto(name=name) for name in outputs])
        # The file's own IR version may be newer than the runtime, and changes nothing in these operators.
        model = helper.make_model(
            graph, ir_version=8, opset_imports=[helper.make_opsetid("", self.runtime_opset)]
        )
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 4
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        return onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])


def type_of(value: Tensor) -> Any:
    return helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(value.dtype), value.shape)


def label(node: NodeProto) -> str:
    operator = node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"
    return f"{operator} (node {node.name or ', '.join(node.output)!r})"


@contextmanager
def failing_as(cause: str) -> Iterator[None]:
    """onnx, protobuf and onnxruntime each raise errors of their own, with no common base."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{cause}: {' '.join(str(error).split())[:300]}") from None


def read_graph(path: Path, observations: int, wanted: str | None, fits: Callable[[int], bool]) -> Graph:
    """`wanted` names the output. Without it, `fits` says whether so many numbers could be the action."""
    model = _read_model(path)
    opsets = {entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")}
    if len(opsets) != 1 or min(opsets) < 6:
        raise InputError(f"the file must have one opset, from 6 on, but has {sorted(opsets) or 'none'}")
    for function in (function for function in model.functions if function.domain in ("", "ai.onnx")):
        raise InputError(f"the file defines its own {function.name}; export it without local functions")
    leading_to = partial(_leading_to, _makers(model.graph))
    with failing_as("this ONNX file is damaged"):
        output, rivals = action_output(model, wanted, fits, leading_to)
    nodes = leading_to(output)
    needed = {output}.union(*(node.input for node in nodes))
    stored = {tensor.name: tensor for tensor in model.graph.initializer if tensor.name in needed}
    inputs = [entry for entry in model.graph.input if entry.name in needed and entry.name not in stored]
    for node in (node for node in nodes if node.op_type in _RECURRENT):
        raise InputError(f"{label(node)} makes the policy recurrent; only one without memory can be proved")
    if not inputs:
        raise InputError(f"its output {output!r} depends on no input")
    if len(inputs) > 1:
        raise InputError(
            f"its output {output!r} depends on the inputs {', '.join(repr(entry.name) for entry in inputs)}, "
            "as in a recurrent policy; only one without memory, fed one vector, can be proved"
        )
    if len(nodes) > MAX_NODES:
        raise InputError(f"the network has {len(nodes):,} operations, and at most {MAX_NODES:,} are read")
    for node in (node for node in nodes if node.op_type == "Constant" and node.domain in ("", "ai.onnx")):
        if [entry.name for entry in node.attribute] == ["value"]:
            stored[node.output[0]] = node.attribute[0].t
    if (numbers := sum(abs(math.prod(tensor.dims)) for tensor in stored.values())) > MAX_NUMBERS:
        raise InputError(f"the network is too large: it stores {numbers:,} numbers")
    return Graph(
        [node for node in nodes if node.output[0] not in stored],
        {name: _read_tensor(name, tensor, path.parent) for name, tensor in stored.items()},
        inputs[0].name,
        _blank(inputs[0], observations),
        output,
        min(opsets),
        rivals,
    )


def _read_model(path: Path) -> ModelProto:
    with failing_as("cannot read the file"):
        if not path.is_file():
            raise InputError(f"there is no file {str(path.absolute())!r}")
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(f"the file has {size:,} bytes, and at most {MAX_BYTES:,} are read")
        content = path.read_bytes()
    if content.startswith(b"PK"):
        raise InputError("this is an archive, such as a saved model, and no ONNX file; export it to ONNX")
    with failing_as("this is no ONNX file, or a damaged one"):
        model: ModelProto = ModelProto.FromString(content)
    if not model.graph.output:
        raise InputError("this is no ONNX file, or one with no output")
    for parts, most, what in (
        (model.graph.node, MAX_NODES_IN_FILE, "operations"),
        (model.graph.initializer, MAX_NODES_IN_FILE, "tensors"),
        (model.graph.output, MAX_OUTPUTS, "outputs"),
    ):
        if len(parts) > most:
            raise InputError(f"the file is too large: it has {len(parts):,} {what}, and may have {most:,}")
    return model


def _makers(graph: GraphProto) -> dict[str, NodeProto]:
    """The node that gives each tensor. Of two tensors with one name, one would be lost."""
    makers = {name: node for node in graph.node for name in node.output if name}
    given = Counter(name for node in graph.node for name in node.output if name)
    given.update(tensor.name for tensor in graph.initializer)
    given.update(tensor.values.name for tensor in graph.sparse_initializer)
    given.update(entry.name for entry in graph.input if entry.name in makers)
    for name in (name for name, count in given.items() if count > 1):
        raise InputError(f"the file gives the tensor {name!r} more than once")
    return makers


def _leading_to(makers: Mapping[str, NodeProto], output: str, stop: Container[str] = ()) -> list[NodeProto]:
    """The nodes on which `output` depends, back to those of the kinds in `stop`. Makers come first."""
    sources: dict[str, Sequence[str]] = {}
    pending = [output]
    while pending:
        if (name := pending.pop()) in makers and name not in sources:
            sources[name] = () if makers[name].op_type in stop else makers[name].input
            pending += sources[name]
    with failing_as("the file's nodes form a circle"):
        order = [makers[name] for name in TopologicalSorter(sources).static_order() if name in makers]
    return list({id(node): node for node in order}.values())


def _read_tensor(name: str, tensor: TensorProto, folder: Path) -> Tensor:
    with failing_as(f"cannot read the weights {name!r}"):
        if uses_external_data(tensor):
            for entry in (entry for entry in tensor.external_data if entry.key == "location"):
                file, stored = (
                    (folder / entry.value).resolve(),
                    f"the weights {name!r} are in {entry.value!r}",
                )
                if not file.is_relative_to(folder.resolve()):
                    raise InputError(f"{stored}, outside the policy's own folder, and are not read")
                if not file.is_file():
                    raise InputError(f"{stored}, which is missing; copy that file along with the policy")
                if file.stat().st_size > MAX_BYTES:
                    raise InputError(f"{stored}, which has more than {MAX_BYTES:,} bytes")
            load_external_data_for_tensor(tensor, str(folder.resolve()))
            tensor.data_location = TensorProto.DEFAULT
        return numpy_helper.to_array(tensor)


def _blank(entry: ValueInfoProto, observations: int) -> Tensor:
    """One observation. A dimension that the file leaves open is the batch, unless all are open."""
    kind = entry.type.tensor_type
    if kind.elem_type not in _PRECISIONS:
        raise InputError(f"its input {entry.name!r} holds neither float32 nor float64")
    sizes = [max(dimension.dim_value, 0) for dimension in kind.shape.dim] or [0, 0]
    shape = [size or 1 for size in sizes]
    if math.prod(shape) == 1 and not sizes[-1]:
        shape[-1] = max(observations, 1)
    if math.prod(shape) != observations:
        raise ObservationCountError(f"takes {math.prod(shape)} observation(s), in the shape {shape}")
    return np.zeros(shape, _PRECISIONS[kind.elem_type])
