"""What is public is documented, and what version 0.1.0 had is still there."""

import dataclasses
import importlib
import inspect
import pkgutil
import re

import pytest
import typer.main

from ddneural.cli.commands import app

MODULES = ["", ".sims", ".adapters", ".export.symbolic", ".export.control_system"]
INTERNAL = {"Problem.at_equilibrium", "Problem.without"}  # steps of synthesis, and no part of the manual
SHAPE = re.compile(r"\bshape \(")
UNIT = re.compile(r"\b(seconds|units)\b", re.IGNORECASE)

# Each function's arguments in order, with * before those that are keywords only, and = after optional ones.
RELEASED_CALLS = {
    ":identify": "problem logs= *progress=",
    ":inspect": "log",
    ":load": "directory",
    ":load_problem": "problem",
    ":plots": "result",
    ":save": "result directory *uncertified=",
    ":simulate": "result *plant=",
    ":synthesize": "problem logs= *out= *seed= *time_limit= *cluster= *uncertified= *progress=",
    ":verify": "directory *backend= *time_limit= *cluster= *smtlib= *slowest_rate= *progress=",
    ".sims:casadi_response": "directory start time",
    ".sims:collect": "plant problem *samples= *period= *seed=",
    ".sims:compare": "result directory= plant= *starts= *seed=",
    ".sims:control_response": "result start time",
    ".sims:edge_states": "result count seed=",
    ".sims:gymnasium_simulator": "environment *period= *read= *write=",
    ".sims:mujoco_simulator": "model",
    ".sims:open_loop": "result starts duration",
    ".sims:stress": "result directory= plant= *runs= *seed=",
    ".sims:Plant": "description equations states inputs period excitation=",
    ".sims:Plant.derivative": "self state control",
    ".sims:Plant.problem": "self",
    ".sims:Plant.sampled_problem": "self noise=",
    ".sims:Plant.samples": "self count seed= noise=",
    ".sims:Plant.runs": "self seed=",
    ".sims:Plant.write": "self directory seed=",
    ".sims:Simulator": "name step period states inputs",
    ".sims:Simulator.step_rows": "self states controls",
    ".adapters:draft_problem": "paths",
    ".adapters:inspect_log": "path",
    ".adapters:read_runs": "problem logs=",
    ".export.symbolic:controller_function": "result",
    ".export.symbolic:lyapunov_function": "result",
    ".export.symbolic:model_function": "result",
    ".export.symbolic:saved": "function",
    ".export.symbolic:required_design": "result",
    ".export.control_system:controller_system": "result name=",
    ".export.control_system:model_system": "result name=",
    ".export.control_system:signal_labels": "result",
}
RELEASED_MEMBERS = {
    ":Certificate": "scope witness volume volume_error inner_volume assumptions reason failed_at boxes "
    "certified status level inner_level decay_rate",
    ":DdneuralError": "args",
    ":InputError": "args",
    ":Problem": "data states inputs model deployment synthesis source scope has_error_bounds equilibrium "
    "ranges limits",
    ":Result": "problem model design certificate baseline fit warnings slowest_period",
    ":Verification": "certificate mismatches slowest_period notes verified",
    ".sims:PLANTS": "keys",
    ".sims:Comparison": "neural lqr time certified_starts plant notes rows to_json",
    ".sims:Stress": "runs duration breaches peak_level final_level target_level holds",
    ".adapters:LogSummary": "name signals time needs_time_unit other notes to_json",
    ".problem:Data": "logs time period run input_interpolation time_unit time_format stamps window max_gap "
    "sheet delimiter decimal encoding",
    ".problem:State": "column scale offset range equilibrium rate derivative_column library angle measured "
    "derivative_noise noise disturbance",
    ".problem:Input": "column scale offset limits equilibrium",
    ".problem:ModelSettings": "library uncertainty model_set energy_bound sparse glitches",
    ".problem:Deployment": "period delay",
    ".problem:Synthesis": "seed time_limit preset decay_rate state_weights input_weights lyapunov_layers "
    "controller_layers backend cluster paper",
    ".problem.paper_settings:PaperSettings": "pretraining_scale input_scale margin margin_reward "
    "positivity_weight decrease_weight alpha radius precision learning_rate controller_learning_rate "
    "controller_weight_decay batches batch_size epochs rounds searches search_steps near_share pgd_points "
    "pgd_step gan_points pso_points pso_inertia pso_own_gain pso_swarm_gain",
}
RELEASED_COMMANDS = {
    "demo": "name --out --time-limit",
    "inspect": "log --json",
    "init": "logs",
    "identify": "problem --log --json",
    "synthesize": "problem --out --seed --time-limit --cluster --uncertified",
    "verify": "directory --backend --time-limit --cluster --smtlib --slowest-rate",
    "simulate": "directory --plant --json",
}


def public_functions():
    for module in (importlib.import_module(f"ddneural{name}") for name in MODULES):
        own = [
            name
            for name, value in vars(module).items()
            if inspect.isfunction(value) and value.__module__ == module.__name__
        ]
        for name in getattr(module, "__all__", own):
            value = getattr(module, name)
            members = vars(value).items() if inspect.isclass(value) else [(name, value)]
            functions = (member for key, member in members if inspect.isfunction(member) and key[0] != "_")
            yield from (function for function in functions if function.__qualname__ not in INTERNAL)


def undocumented(function):
    """Arrays need a shape and a unit, and real numbers a unit."""
    section = (inspect.getdoc(function) or "").partition("Args:\n")[2]
    entries = dict(re.findall(r"^    (\w+): (.*(?:\n        .*)*)", section, re.MULTILINE))
    parameters = {n: p for n, p in inspect.signature(function).parameters.items() if n != "self"}
    yield from (f"{name} is no argument" for name in entries.keys() - parameters.keys())
    for name, parameter in parameters.items():
        kind, text = str(parameter.annotation), " ".join(entries.get(name, "").split())
        is_array = re.search("Array|ndarray", kind)
        if not text:
            yield f"{name} is missing"
        elif is_array and not SHAPE.search(text):
            yield f"{name} has no shape"
        elif (is_array or "float" in kind) and not UNIT.search(text):
            yield f"{name} has no unit"


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda function: function.__qualname__)
def test_every_argument_is_documented(function):
    assert not list(undocumented(function))


def test_what_a_docstring_lacks_is_noticed():
    def function(absent, start: "Array", delay: float, good: "Array"):  # noqa: F821
        """A title.

        Args:
            start: A state.
            delay: A wait.
            gone: An old argument.
            good: Of shape (n,),
                in seconds.
        """

    expected = ["gone is no argument", "absent is missing", "start has no shape", "delay has no unit"]
    assert list(undocumented(function)) == expected


@pytest.mark.parametrize("name", RELEASED_CALLS)
def test_a_released_call_still_works(name):
    parameters = inspect.signature(pkgutil.resolve_name(f"ddneural{name}")).parameters
    released = RELEASED_CALLS[name].split()
    by_position = [word.rstrip("=") for word in released if word[0] != "*"]
    now = [p.name for p in parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert now[: len(by_position)] == by_position
    assert {word.strip("*=") for word in released} <= set(parameters)
    assert {p.name for p in parameters.values() if p.default is p.empty} <= set(released)


@pytest.mark.parametrize("name", RELEASED_MEMBERS)
def test_a_released_class_keeps_its_members(name):
    value = pkgutil.resolve_name(f"ddneural{name}")
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    assert set(RELEASED_MEMBERS[name].split()) <= {*dir(value), *fields, *getattr(value, "model_fields", ())}


@pytest.mark.parametrize("name", RELEASED_COMMANDS)
def test_a_released_command_keeps_its_flags(name):
    parameters = typer.main.get_command(app).commands[name].params
    released = set(RELEASED_COMMANDS[name].split())
    assert released <= {option for parameter in parameters for option in parameter.opts}
    assert {parameter.opts[0] for parameter in parameters if parameter.required} <= released
