"""The terms and equations of a problem as text, and the names that they hold."""

import re
from collections.abc import Iterable

from ddneural.problem.schema import Problem

# A number is matched only so that its exponent is not taken for a name. A function's name is no word.
_WORD = re.compile(r"[0-9.]+(?:[eE][+-]?[0-9]+)?|`([^`]+)`|([^\W\d]\w*+)(?!\s*\()")


def model_texts(problem: Problem) -> list[str]:
    """The equations, or the entries of the libraries."""
    own = (term for state in problem.states.values() for term in state.library or ())
    return [*problem.model.library, *problem.model.equations, *own]


def controller_texts(problem: Problem) -> list[str]:
    """The laws, the observations and the next values of the memory."""
    given = problem.controller
    return (
        [*(given.laws or {}).values(), *(given.observations or ()), *(given.memory or {}).values()]
        if given
        else []
    )


def words_in(text: str) -> list[str]:
    """The names in a term or an equation, other than those of functions."""
    return [quoted or plain for quoted, plain in _WORD.findall(text) if quoted or plain]


def words_reached(problem: Problem, texts: Iterable[str]) -> set[str]:
    """The names that these terms hold, themselves or through definitions."""
    waiting, found = list(texts), set[str]()
    while waiting:
        fresh = set(words_in(waiting.pop())) - found
        found |= fresh
        waiting += [problem.definitions[word] for word in fresh if word in problem.definitions]
    return found


def used_definitions(problem: Problem) -> dict[str, str]:
    """Those that the model or the controller needs."""
    used = words_reached(problem, [*model_texts(problem), *controller_texts(problem)])
    return {name: text for name, text in problem.definitions.items() if name in used}
