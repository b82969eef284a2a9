"""The prover's graphs and Taylor models, evaluated in Arb."""

from flint import arb, ctx

from ddneural.proof.inequalities.graph import ancestors

ctx.prec = 300


def softplus(x):
    return x + (-x).exp().log1p() if x > 0 else x.exp().log1p()


EXACT = {
    "sin": arb.sin,
    "cos": arb.cos,
    "tanh": arb.tanh,
    "atan": arb.atan,
    "erf": arb.erf,
    "softplus": softplus,
    "exp": arb.exp,
    "log": arb.log,
    "sqrt": arb.sqrt,
    "abs": abs,
    "reciprocal": lambda x: 1 / x,
    "tanh_slope": lambda x: 1 - x.tanh() * x.tanh(),
}


def exact(output, point):
    values = {}
    for node in ancestors([output]):
        operands = [values[operand] for operand in node.operands]
        if node.kind == "variable":
            values[node] = arb(point[node.index])
        elif node.kind == "sum":
            parts = (arb(w) * v for w, v in zip(node.weights, operands, strict=True))
            values[node] = sum(parts, arb(node.constant))
        elif node.kind == "product":
            values[node] = operands[0] * operands[1]
        else:
            values[node] = EXACT[node.kind](operands[0])
    return values[output]


def polynomial(coefficients, box, point):
    """A Taylor model over `box`, without its error."""
    centre, half = 0.5 * (box[:, 0] + box[:, 1]), 0.5 * (box[:, 1] - box[:, 0])
    delta = [(arb(x) - c) / h if h else arb(0) for x, c, h in zip(point, centre, half, strict=False)]
    basis = [arb(1), *delta]
    for j, side in enumerate(delta):
        basis += [*(side * other for other in delta[:j]), 2 * side * side - 1]
    return sum(arb(c) * b for c, b in zip(coefficients, basis, strict=True))
