from typing import Any

ModelSet = Any


def enclose_models(problem: Any, fit: Any, budget: Any) -> Any:
    from ddneural.errors import InputError

    raise InputError("error bounds are not supported yet")
