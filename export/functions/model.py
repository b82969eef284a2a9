"""The nominal model, for tools that simulate or optimise."""

from ddneural.algebra import Value
from ddneural.export.algebra import ExportAlgebra
from ddneural.export.interface import Float64Function, Port
from ddneural.export.wrapping import Wrap
from ddneural.result import Result


class ModelFunction(Float64Function):
    name = "model"
    needs_proof = False

    def __init__(self, result: Result) -> None:
        model, self._wrap = result.model, Wrap.of_plant(result.problem, result.model)
        output, self.claims = ("xdot", {}) if model.step is None else ("xnext", {"step": model.step})
        self.inputs = Port("x", model.states), Port("u", model.inputs)
        self.outputs = (Port(output, model.states),)
        self.period, self._model = model.step or 0, model

    def evaluate(self, algebra: ExportAlgebra, state: Value, applied: Value) -> list[Value]:
        return [self._model.update(algebra, self._wrap.apply(algebra, state), applied)]
