"""Files from elsewhere are judged before CasADi reads them. All of these are harmless."""

import subprocess
from pathlib import Path

import casadi
import pytest

from ddneural.errors import InputError
from ddneural.export.folder.casadi_check import casadi_difference
from ddneural.export.folder.casadi_format import is_plain_sx
from ddneural.export.symbolic import saved
from ddneural.sims import casadi_response


def function(kind=casadi.SX, body=casadi.tanh, **options):
    x = kind.sym("x", 2)
    return casadi.Function("controller", [x], [body(x)], ["x"], ["u"], options)


def with_jit_flag():
    """The flag is the byte after the last output's name. Setting it here needs no compiler."""
    name = b"baaaaaaafh"  # one letter, "u"
    assert saved(function()).count(name + b"aa") == 1
    return saved(function()).replace(name + b"aa", name + b"ba")


OTHERS = {
    "MX": lambda: saved(function(casadi.MX)),
    "map": lambda: saved(function().map(2)),
    "table": lambda: saved(casadi.interpolant("controller", "linear", [[0, 1]], [0, 1])),
    "SX that holds an MX": lambda: saved(function(derivative_of=function(casadi.MX))),
    "jit": with_jit_flag,
    "other letters": lambda: saved(function()) + b"qq",
    "cut short": lambda: saved(function())[:120],
    "empty": lambda: b"",
}


@pytest.mark.parametrize("content", OTHERS.values(), ids=OTHERS)
def test_anything_but_a_plain_function_is_refused_unread(content, monkeypatch, tmp_path):
    (tmp_path / "controller.casadi").write_bytes(content())
    for owner, reader in ((subprocess, "run"), (casadi, "StringDeserializer")):
        monkeypatch.setattr(owner, reader, lambda *_, **__: pytest.fail("CasADi was given the file"))
    assert "no plain SX function" in casadi_difference(content(), saved(function()))
    with pytest.raises(InputError, match=r"controller\.casadi is no plain SX function"):
        casadi_response(tmp_path, [0, 0], [0, 1])


@pytest.mark.skipif(not hasattr(casadi.SX, "is_call"), reason="this CasADi has no calls within SX")
def test_a_call_within_an_sx_function_is_refused():
    assert not is_plain_sx(saved(function(body=function(casadi.MX, never_inline=True))))


def test_our_own_files_pass_whichever_casadi_wrote_them():
    stored = list(Path(__file__).parents[1].rglob("*.casadi"))
    assert stored and all(is_plain_sx(path.read_bytes()) for path in stored)
    symbols = casadi.vertcat(*(casadi.SX.sym(name) for name in ("d", "External", "MXFunction")))
    assert is_plain_sx(saved(casadi.Function("model", [symbols], [100 * symbols])))
