"""Measure the tables of docs/benchmarks.md again, and write them into that page.

Run with: python benchmarks/remake_tables.py [TEXT ...] [--list]
A table is remade if the line above it is a comment that holds its command: <!-- benchmarks/loops.py rigs -->.
With TEXT, only the commands that hold one of them run. All of them together take hours.
"""

import argparse
import re
import shlex
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
TABLE = r"(?:\|.*\n)+"


def commands(page: str) -> list[str]:
    return re.findall(rf"^<!-- (.+) -->\n{TABLE}", page, re.MULTILINE)


def measured(command: str) -> str | None:
    """The rows that the command prints; None if it fails or prints no table."""
    run = subprocess.run([sys.executable, *shlex.split(command)], cwd=ROOT, stdout=subprocess.PIPE, text=True)
    rows = [line for line in run.stdout.splitlines() if line.startswith("|")]
    return "\n".join([*rows, ""]) if run.returncode == 0 and len(rows) > 2 else None


def with_table(page: str, command: str, table: str) -> str:
    comment = f"<!-- {command} -->\n"
    return re.sub(re.escape(comment) + TABLE, lambda _: comment + table, page)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", default=[""], metavar="TEXT")
    parser.add_argument("--list", action="store_true", help="only print the commands")
    options, failed = parser.parse_args(), []
    for command in commands(PAGE.read_text(encoding="utf-8")):
        if not any(text in command for text in options.texts):
            continue
        print(command, flush=True)
        if options.list:
            continue
        if table := measured(command):
            PAGE.write_text(with_table(PAGE.read_text(encoding="utf-8"), command, table), encoding="utf-8")
        else:
            failed.append(command)
    sys.exit(f"These failed, and their tables are unchanged: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
