"""Which output of an ONNX file is the action. A critic's value has the same shape, so a guess will not do."""

import math
import re
from collections.abc import Callable, Iterable

from onnx import ModelProto, NodeProto, ValueInfoProto, shape_inference

from ddneural.errors import InputError, suggest

DENSE = ("Gemm", "MatMul", "Conv")
RANDOM = ("Random", "Bernoulli", "Multinomial")

_ACTORS = {"action", "actions", "act", "actor", "mu", "mean", "loc", "pi", "policy", "control", "u"}
_CRITICS = {"value", "values", "val", "critic", "vf", "vpred", "qf", "q", "baseline"}
_BYPRODUCTS = {
    *("log", "logp", "logprob", "neglogp", "neglogpacs", "prob", "probs", "entropy"),
    *("std", "logstd", "stddev", "sigma", "var", "variance", "hidden", "latent", "features"),
}


class OutputError(InputError):
    """The problem must say which output it means."""


def action_output(
    model: ModelProto,
    wanted: str | None,
    fits: Callable[[int], bool],
    leading_to: Callable[..., list[NodeProto]],
) -> tuple[str, list[str]]:
    """The output to read, and the others that could have been meant.

    `fits` says whether so many numbers could be the action. `leading_to(name, stop)` gives the nodes on
    which a tensor depends, back to those of the kinds in `stop`.
    """
    names = list(dict.fromkeys(entry.name for entry in model.graph.output))
    if wanted is not None:
        if wanted not in names:
            raise OutputError(f"has no output {wanted!r}; {suggest(wanted, names)}")
        return wanted, []
    if len(names) == 1:
        if (words := _words(names[0])) and words <= _CRITICS:
            raise OutputError(
                f"has only the output {names[0]!r}, which is named as a critic's; "
                "if it is the action, name it here"
            )
        return names[0], []
    inputs = {entry.name for entry in model.graph.input} - {tensor.name for tensor in model.graph.initializer}
    nodes = {name: leading_to(name) for name in names}
    varying = [
        n for n in names if n in inputs or any(inputs.intersection(node.input) for node in nodes[n])
    ] or names
    sizes = {entry.name: _size(entry) for entry in shape_inference.infer_shapes(model).graph.output}
    fitting = [name for name in varying if not sizes[name] or fits(sizes[name])]
    left = [name for name in varying if not _words(name) & (_CRITICS | _BYPRODUCTS)]

    def narrowed(test: Callable[[str], object]) -> list[str]:
        return [name for name in left if test(name)] or left

    if any(_words(name) & _ACTORS for name in left):
        left = narrowed(lambda name: _words(name) & _ACTORS)
        left = narrowed(lambda name: not any(node.op_type.startswith(RANDOM) for node in nodes[name]))
        left = narrowed(fitting.__contains__)
        left = narrowed(lambda name: name in ("actions", "action"))
    elif not fits(1):  # Otherwise the shape would favour a critic over an actor that needs `laws`.
        left = narrowed(fitting.__contains__)
    elif left and _has_a_likelihood(left[0], names, leading_to):
        left = left[:1]
    if len(left) != 1:
        raise OutputError(
            f"has the outputs {listed(varying)}, and nothing shows which is the action; name it here"
        )
    return left[0], [name for name in fitting if name != left[0]]


def listed(names: Iterable[str]) -> str:
    return ", ".join(map(repr, names))


def _has_a_likelihood(name: str, names: list[str], leading_to: Callable[..., list[NodeProto]]) -> bool:
    """Whether another output is a sum over its last layer, as Stable-Baselines3's log-probability is."""
    head = {node.output[0] for node in leading_to(name, DENSE) if node.op_type in DENSE}
    tails = (leading_to(other, DENSE) for other in names if other != name)
    return any(
        any(node.op_type == "ReduceSum" for node in tail)
        and any(head.intersection(node.output) for node in tail)
        for tail in tails
    )


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def _size(entry: ValueInfoProto) -> int:
    """For a batch of one; 0 if it is not known."""
    sizes = [dimension.dim_value for dimension in entry.type.tensor_type.shape.dim]
    return (sizes[0] or int(len(sizes) > 1)) * math.prod(sizes[1:]) if sizes else 0
