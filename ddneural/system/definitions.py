"""A problem's `[definitions]`, parsed: each is one expression, shared by all the terms that name it."""

import graphlib
import math
import re
from dataclasses import replace
from functools import lru_cache

from ddneural.errors import InputError
from ddneural.problem import Problem
from ddneural.problem.validation import SettingError
from ddneural.problem.words import words_in
from ddneural.system.expressions import Expression, joined
from ddneural.system.own_law import set_point_names
from ddneural.system.terms import Definitions, parse_term


def definitions_of(problem: Problem) -> Definitions:
    """With the known parameters, for the terms in which no parameter may stand. Raises `SettingError`."""
    names = [*problem.states, *problem.inputs, *problem.parameters]
    names += [*set_point_names(problem), *((problem.controller and problem.controller.memory) or ())]
    if problem.controller and problem.controller.onnx:
        names += sorted(set(re.findall(r"\baction\d+\b", " ".join(problem.definitions.values()))))
    known = {name: _number(value) for name, value in problem.parameters.items() if isinstance(value, float)}
    return known | _parsed(tuple(problem.definitions.items()), tuple(names))


@lru_cache(maxsize=4)  # A fit builds its model many times over, and a stored model has many terms.
def _parsed(entries: tuple[tuple[str, str], ...], names: tuple[str, ...]) -> dict[str, Expression]:
    texts = dict(entries)
    needs = {name: [word for word in words_in(text) if word in texts] for name, text in entries}
    try:
        order = list(graphlib.TopologicalSorter(needs).static_order())
    except graphlib.CycleError as error:
        circle = error.args[1][::-1]
        cause = f"is defined by itself: {' uses '.join(circle)[:400]}"
        raise SettingError(("definitions", circle[0]), cause) from None
    # Each is replaced before it is used. Until then its name can be offered for a misspelt one.
    parsed = dict.fromkeys(texts, Expression("number", number=math.nan))
    for name in order:
        try:
            node = parse_term(texts[name], names, math.inf, parsed).expression
        except InputError as error:
            cause = str(error).replace("neither a state nor an input", "no signal, parameter or definition")
            raise SettingError(("definitions", name), cause) from None
        parsed[name] = replace(node, label=name) if node.operands and not node.label else node
    return parsed


def _number(value: float) -> Expression:
    size = Expression("number", number=abs(value))
    return joined("negate", size) if value < 0 else size
