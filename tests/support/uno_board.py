"""A packaged sketch, built for an Uno by Debian's tools and run under simavr."""

import re
import shutil
import subprocess
from pathlib import Path

HARDWARE = Path("/usr/share/arduino/hardware")
HALT = "Serial.flush(); cli(); sleep_enable(); sleep_cpu();"  # at which simavr ends


def missing_tool():
    tools = [name for name in ("arduino-builder", "avr-gcc", "simavr") if not shutil.which(name)]
    return next(iter(tools), None if (HARDWARE / "arduino" / "avr").is_dir() else "arduino-core-avr")


def example(library):
    return (library / "examples" / "Control" / "Control.ino").read_text()


def build(library, sketch, work, definitions=""):
    """The firmware, its bytes of flash and of static RAM, and the warnings outside Arduino's own core."""
    (work / "Control").mkdir(parents=True, exist_ok=True)
    (work / "build").mkdir(exist_ok=True)
    (work / "Control" / "Control.ino").write_text(definitions + sketch)
    # Debian's core needs DECIMAL_DIG, which its avr-gcc defines only for C.
    command = [
        *("arduino-builder", "-hardware", HARDWARE, "-hardware", "/usr/share/arduino-builder"),
        *("-tools", "/usr/bin", "-libraries", library.parent, "-fqbn", "arduino:avr:uno", "-warnings", "all"),
        *("-prefs", "compiler.cpp.extra_flags=-DDECIMAL_DIG=__DECIMAL_DIG__", "-build-path", work / "build"),
    ]
    done = subprocess.run([*command, work / "Control" / "Control.ino"], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stdout + done.stderr)
    firmware = work / "build" / "Control.ino.elf"
    text, data, bss = map(int, subprocess.check_output(["avr-size", firmware], text=True).split()[6:9])
    warnings = [line for line in done.stderr.splitlines() if "warning" in line.lower()]
    return firmware, text + data, data + bss, [line for line in warnings if str(HARDWARE) not in line]


def serial_lines(firmware):
    command = ["simavr", "-m", "atmega328p", "-f", "16000000", firmware]
    done = subprocess.run(command, capture_output=True, timeout=60, check=True)
    printed = re.findall(r"\x1b\[32m(.*)\n", (done.stdout + done.stderr).decode(errors="replace"))
    return [line.removesuffix("..") for line in printed]


def halting(sketch, updates):
    """The sketch, which stops after so many updates."""
    stop = f"void loop() {{ for (int k = 0; k < {updates}; ++k) {{ update(); }} {HALT} }}\n"
    sketch = sketch.replace("for (;;) {\n        }", HALT)  # after a vector has failed
    return "#include <avr/sleep.h>\n" + sketch.replace("void loop()", "void update()") + stop


def measuring(source, library):
    """The sketch beside the equilibrium. It prints its longest and its last update in µs, and its stack."""
    sketch, signals = example(library), source.call.readings
    for k, signal in enumerate(signals):
        reading = f"{signal.raw(signal.rest)!r} + {1e-4 / signal.scale!r} * (micros() % 7 + 1)"
        sketch = sketch.replace(f"readings[{k}] = NAN", f"readings[{k}] = {reading}")
    call = re.search(r" *const int status = ddneural_update.*\n", sketch)[0]
    timed = f"last = micros();\n{call}last = micros() - last; longest = max(longest, last);\n"
    sketch = sketch.replace(call, timed).replace(
        "void readSensors", "uint32_t last, longest;\nvoid readSensors"
    )
    paint = "for (char *p = &__heap_start; p < (char *)SP - 8; ++p) { *(volatile char *)p = 85; }\n"
    sketch = sketch.replace("    Serial.begin", paint + "    Serial.begin")
    report = (
        "char *p = &__heap_start; while (*(volatile char *)p == 85) { ++p; } "
        "Serial.println(controller.engaged); "
        "Serial.println(longest); Serial.println(last); Serial.println(RAMEND + 1 - (int)p); "
        "Serial.println(lateUpdates);"
    )
    updates = 10 + sum(routine.constants.get("warm_up", 0) for routine in source.routines)
    return "extern char __heap_start;\n" + halting(sketch, updates).replace(HALT, report + HALT)


def measured(source, library, work):
    """With readings that the compiler cannot foresee, so that it keeps the whole controller."""
    firmware, flash, static, warnings = build(library, measuring(source, library), work)
    lines = serial_lines(firmware)
    engaged, longest, last, stack, late = map(int, lines[-5:])
    cycles = {"cycles": 16 * longest, "engaged_cycles": 16 * last}
    return {
        "flash": flash,
        "ram": static + stack,
        **cycles,
        "engaged": engaged,
        "late": late,
        "warnings": warnings,
    }
