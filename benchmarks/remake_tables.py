"""Measure the tables of the manual again, and write them into its pages.

Run with: python benchmarks/remake_tables.py [TEXT ...] [--list] [--jobs N]
A table is remade if the line above it is a comment that holds its command: <!-- benchmarks/costs.py -->.
A command that prints several tables stands above each of them. With TEXT, only the commands that hold one
of them run. All of them together take hours.
"""

import argparse
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))
ROWS = r"(?:\|.*\n)+"
TABLE = r"\|.*\n\|---.*\n(?:\|.*\n(?!\|---))+"


def commands(page: str) -> list[str]:
    return list(dict.fromkeys(re.findall(rf"^<!-- (.+) -->\n{ROWS}", page, re.MULTILINE)))


def tables_in(output: str) -> list[str]:
    return re.findall(TABLE, "".join(line for line in output.splitlines(True) if line.startswith("|")))


def measured(command: str) -> list[str]:
    """The tables that the command prints; none if it fails."""
    print(command, flush=True)
    run = subprocess.run([sys.executable, *shlex.split(command)], cwd=ROOT, stdout=subprocess.PIPE, text=True)
    return tables_in(run.stdout) if run.returncode == 0 else []


def with_tables(page: str, command: str, tables: list[str]) -> str | None:
    """None unless the page has a place for each of the tables, and no more."""
    comment = f"<!-- {command} -->\n"
    first, *others = re.split(re.escape(comment) + ROWS, page)
    if len(others) != len(tables):
        return None
    return first + "".join(comment + table + text for table, text in zip(tables, others, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("texts", nargs="*", default=[""], metavar="TEXT")
    parser.add_argument("--list", action="store_true", help="only print the commands")
    parser.add_argument("--jobs", type=int, default=1, help="commands that run side by side")
    options, failed = parser.parse_args(), []
    chosen = {
        command: page
        for page in PAGES
        for command in commands(page.read_text(encoding="utf-8"))
        if any(text in command for text in options.texts)
    }
    if options.list:
        print(*chosen, sep="\n")
        return
    with ThreadPoolExecutor(options.jobs) as pool:
        for (command, page), tables in zip(chosen.items(), pool.map(measured, chosen), strict=True):
            if remade := with_tables(page.read_text(encoding="utf-8"), command, tables):
                page.write_text(remade, encoding="utf-8")
            else:
                failed.append(command)
    sys.exit(f"These failed, and their tables are unchanged: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
