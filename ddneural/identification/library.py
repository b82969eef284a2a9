"""The terms of each state's equation, with the shorthands written out."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from ddneural.errors import InputError, suggest
from ddneural.problem import Problem
from ddneural.problem.validation import Place, SettingError
from ddneural.system.definitions import definitions_of
from ddneural.system.expressions import Expression
from ddneural.system.terms import Term, UnknownNameError, parse_term

MAX_TERMS = 300

_SHORTHAND = re.compile(r"\s*(poly|trig)\s*\((.*)\)\s*", re.DOTALL)
_ARGUMENT = re.compile(r"(?:`[^`]*`|[^,])+")


@dataclass(frozen=True, eq=False)
class Library:
    """`terms` holds each term once. `equations` maps a state to its terms' spellings and their indices."""

    terms: tuple[Term, ...]
    equations: dict[str, dict[str, int]]


def library_place(problem: Problem, state: str) -> Place:
    return ("model", "library") if problem.states[state].library is None else ("states", state, "library")


def spelled(name: str) -> str:
    """A signal's name as a term has it."""
    return name if name.isidentifier() else f"`{name}`"


def open_states(problem: Problem) -> list[str]:
    """Those whose terms are to be found from the logs."""
    if problem.model.library or problem.model.equations or problem.model.robot:
        return []
    return [name for name, state in problem.states.items() if not state.rate and state.library is None]


def expand_library(problem: Problem) -> Library:
    """Parse every state's terms. A state with a `rate` has that one term, and an open one has none."""
    names = [*problem.states, *problem.inputs]
    shared = _parse(problem, ("model", "library"), problem.model.library)
    indices: dict[Expression, int] = {}
    terms: list[Term] = []
    equations: dict[str, dict[str, int]] = {}
    for name, state in problem.states.items():
        if state.rate is not None:
            own = [parse_term(state.rate, names)]
        elif state.library is not None:
            own = _parse(problem, library_place(problem, name), state.library)
        else:
            own = shared
        if state.library == ():
            cause = f"no terms for {name!r}; list some, such as 'poly(2)', or leave the key out"
            raise SettingError(library_place(problem, name), cause)
        for term in own:
            if term.expression not in indices:
                indices[term.expression] = len(terms)
                terms.append(term)
        equations[name] = {term.text: indices[term.expression] for term in own}
    return Library(tuple(terms), equations)


def _parse(problem: Problem, place: Place, entries: Sequence[str]) -> list[Term]:
    names, definitions = [*problem.states, *problem.inputs], definitions_of(problem)
    terms: dict[Expression, Term] = {}
    for number, entry in enumerate(entries):
        try:
            for text in _written_out(entry, names, definitions):
                term = parse_term(text, names, definitions=definitions)
                terms.setdefault(term.expression, term)
        except InputError as error:
            raise SettingError(
                (*place, number), _column_remedy(problem, entry, error) or str(error)
            ) from None
        if len(terms) > MAX_TERMS:
            raise SettingError(place, f"more than {MAX_TERMS} terms")
    return list(terms.values())


def _column_remedy(problem: Problem, entry: str, error: InputError) -> str | None:
    """A column such as `joint/angle` is not even one word to the parser, so the text is searched too."""
    word = error.name if isinstance(error, UnknownNameError) else None
    signals = {**problem.states, **problem.inputs}
    for name, signal in sorted(signals.items(), key=lambda pair: -len(pair[1].column or "")):
        column = signal.column
        if (
            column
            and column not in signals
            and word
            and word in column
            and (word == column or column in entry)
        ):
            kind = "state" if name in problem.states else "input"
            cause = f"{column!r} is a column of the logs; terms use the name of its {kind}, {spelled(name)}"
            return f"term {entry[:200]!r}: {cause}"
    return None


def _written_out(entry: str, names: Sequence[str], defined: Collection[str]) -> list[str]:
    match = _SHORTHAND.fullmatch(entry)
    if match is None or entry in names:
        return [entry]
    arguments = [argument.strip().strip("`") for argument in _ARGUMENT.findall(match[2])]
    has_order = bool(arguments) and re.fullmatch("[0-9]{1,6}", arguments[0]) is not None
    order = int(arguments.pop(0)) if has_order else 1
    polynomial = match[1] == "poly"
    if order < 1 or not (has_order if polynomial else arguments):
        usage = "poly(2) or poly(2, x, y)" if polynomial else "trig(theta) or trig(2, theta)"
        raise InputError(f"term {entry[:200]!r}: write it as {usage}")
    for name in arguments:
        if name not in names and name not in defined:
            cause = f"{name!r} is neither a state nor an input; {suggest(name, [*names, *defined])}"
            raise UnknownNameError(f"term {entry[:200]!r}: {cause}", name)
    signals = [spelled(name) for name in dict.fromkeys(arguments or names)]
    count = math.comb(len(signals) + order, order) - 1 if polynomial else 2 * order * len(signals)
    if count > MAX_TERMS:
        raise InputError(f"term {entry[:200]!r} stands for more than {MAX_TERMS} terms")
    orders = range(1, order + 1)
    if polynomial:
        products = (Counter(p) for k in orders for p in itertools.combinations_with_replacement(signals, k))
        return ["*".join(x if k == 1 else f"{x}**{k}" for x, k in powers.items()) for powers in products]
    return [f"{f}({x if k == 1 else f'{k}*{x}'})" for x in signals for k in orders for f in ("sin", "cos")]
