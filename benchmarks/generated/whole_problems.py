"""Runs generated problems from their files to their exports, and tries each claim on the true plant.

Run with: python benchmarks/generated/whole_problems.py [--first SEED] [--count N] [--keep DIR] [--demands]
The exit status is 1 if a claim was broken or a run ended in a traceback.
"""

import argparse
import json
import tempfile
import time
import traceback
from collections import Counter
from pathlib import Path

from drawn_demands import draw_demanding_case
from drawn_problems import Case, draw_case
from true_loop import breach, lqr_holds
from true_missions import mission_breach

import ddneural

OUTCOMES = {
    "certified": "Certified, and the true plant keeps the claim",
    "refused": "No proof, and clipped LQR does not hold the plant either",
    "refused, though LQR holds": "No proof, though clipped LQR holds the plant",
    "REFUTED BY THE ATTACK": "A proof that ddneural's own attack refuted",
    "BROKEN": "A claim that the true plant broke",
    "TRACEBACK": "A traceback",
}


def beyond_tolerance(case: Case, folder: Path) -> str | None:
    errors = json.loads((folder / "certificate.json").read_text())["final_error"] or {}
    states = case.problem["states"]
    missed = [name for name, error in errors.items() if error > states[name].get("tolerance", error)]
    return f"the final error of {missed[0]} is beyond its tolerance" if missed else None


def outcome(seed: int, folder: Path, seconds: float | None = None, draw=draw_case) -> tuple[str, str]:
    """A word, which is in capitals for a fault, and the details."""
    case = draw(seed)
    try:
        result = ddneural.synthesize(case.write(folder), out=folder / "result", time_limit=seconds)
        reason = result.certificate.reason
    except ddneural.InputError as error:
        reason = str(error)
    except Exception:
        return "TRACEBACK", traceback.format_exc()
    if reason is None:
        broken = beyond_tolerance(case, folder / "result")
        broken = broken or (mission_breach if case.has_a_mission else breach)(case, folder / "result")
        return ("BROKEN", broken) if broken else ("certified", "")
    if "ddneural is at fault" in reason:
        return "REFUTED BY THE ATTACK", reason
    return "refused, though LQR holds" if lqr_holds(case) else "refused", reason


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--time-limit", type=float, default=30.0, help="Seconds for each problem.")
    parser.add_argument("--keep", type=Path, help="Leave each problem and its result in this folder.")
    parser.add_argument("--demands", action="store_true", help="Add set points, constraints and the like.")
    options, counts = parser.parse_args(), Counter()
    draw = draw_demanding_case if options.demands else draw_case
    for seed in range(options.first, options.first + options.count):
        with tempfile.TemporaryDirectory() as scratch:
            folder, started = (options.keep or Path(scratch)) / str(seed), time.process_time()
            folder.mkdir(parents=True, exist_ok=True)
            word, details = outcome(seed, folder, options.time_limit, draw)
        counts[word] += 1
        features, seconds = ", ".join(draw(seed).features), time.process_time() - started
        print(f"{seed}: {word} in {seconds:.1f} CPU s ({features}) {details}", flush=True)
    print("| Outcome | Problems |\n|---|---|")
    for word, meaning in OUTCOMES.items():
        print(f"| {meaning} | {counts[word]} |")
    raise SystemExit(any(word.isupper() for word in counts))


if __name__ == "__main__":
    main()
