"""The C export, built for a Cortex-M4F and run on an emulated one."""

import subprocess
from pathlib import Path

import pytest
from law_results import Scheduled, pid, walled_filter, with_law, written
from made_results import CART, CASES, STRICT_C, made_result, tool
from observed_results import cart_pole, observed, unproved

from ddneural.export.folder.result_folder import save_result

TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"]
FLUSH_TO_ZERO = 1 << 24
RESULTS = {
    "cart": lambda: made_result(CART, (32,), (32,)),
    "odd": lambda: made_result(*CASES["odd"]),
    "observer": lambda: observed("pendulum"),
    "two encoders": lambda: unproved(cart_pole()),
}


@pytest.fixture(scope="module", params=RESULTS)
def folder(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("firmware")
    save_result(RESULTS[request.param](), folder, uncertified=True)
    return folder


def build(folder, *arguments):
    subprocess.run([tool("arm-none-eabi-gcc"), *TARGET, *STRICT_C, *arguments], cwd=folder, check=True)


def run_vectors(folder, *flags):
    sources = [Path(__file__).with_name("cortex_m4_start.c"), "test_vectors.c", "controller.c"]
    layout = "-Wl,--section-start=.vectors=0,-Ttext=0x100,--entry=start"
    build(folder, *flags, "-DDDNEURAL_NO_MAIN", "-nostartfiles", layout, *sources, "-lm", "-o", "vectors.elf")
    machine = [
        tool("qemu-system-arm"),
        "-M",
        "mps2-an386",
        "-display",
        "none",
        "-nic",
        "none",
        "-semihosting",
    ]
    return subprocess.run([*machine, "-kernel", folder / "vectors.elf"], timeout=120).returncode


@pytest.mark.parametrize(
    "flags",
    [["-DFPSCR=0"], [f"-DFPSCR={FLUSH_TO_ZERO}", "-ffp-contract=fast"]],
    ids=["plain", "fused and flushed"],
)
def test_the_vectors_pass(folder, flags):
    assert run_vectors(folder, *flags) == 0


@pytest.mark.parametrize("result", [pid, lambda: with_law(cart_pole(), Scheduled()), walled_filter])
def test_a_law_a_table_and_a_filter_pass_their_vectors_in_64_kb(result, tmp_path):
    assert run_vectors(written(result(), tmp_path), f"-DFPSCR={FLUSH_TO_ZERO}", "-ffp-contract=fast") == 0
    build(tmp_path, "-nostartfiles", "-Wl,--entry=ddneural_update", "loop.c", "controller.c", "-lm")
    sizes = subprocess.check_output([tool("arm-none-eabi-size"), tmp_path / "a.out"], text=True)
    assert sum(map(int, sizes.splitlines()[1].split()[:2])) <= 64 * 1024


def test_a_failing_vector_reaches_the_exit_status(folder):
    assert 0 < run_vectors(folder, "-DFPSCR=0", "-Dtanhf=atanf") < 255


@pytest.mark.parametrize("level", ["-O0", "-Os", "-O2"])
def test_tanhf_is_the_only_dependency_and_nothing_is_kept_in_ram(folder, level):
    build(folder, level, "-c", "controller.c")
    symbols = subprocess.check_output([tool("arm-none-eabi-nm"), "-P", folder / "controller.o"], text=True)
    kinds = {line.split()[0]: line.split()[1] for line in symbols.splitlines()}
    assert [name for name, kind in kinds.items() if kind not in "TtRr"] == ["tanhf"]


def test_both_functions_fit_in_16_kb_of_flash_with_tanhf(folder):
    build(folder, "-nostartfiles", "-Wl,--entry=ddneural_control", "controller.c", "-lm", "-o", "flash.elf")
    sizes = subprocess.check_output([tool("arm-none-eabi-size"), folder / "flash.elf"], text=True)
    text, data = map(int, sizes.splitlines()[1].split()[:2])
    assert 1000 < text + data <= 16 * 1024
