"""Count the lines of source that docs/trust.md says must be trusted.

Run with: python benchmarks/trusted_share.py
"""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = ("ddneural", "adapters", "export", "sims")


class Part(NamedTuple):
    name: str
    trusted: bool


def parts(page: str) -> Iterator[tuple[str, Part]]:
    """Each path in the page's tables, with the row that names it."""
    heading = ""
    for line in page.splitlines():
        if line.startswith("## "):
            heading = line[3:]
        elif line.startswith("| "):
            name, code = line.split("|")[1:3]
            for path in re.findall(r"`([\w.]+/[\w/.]*)`", code):
                yield path, Part(name.strip(), heading == "Trusted")


def lines_by_part(root: Path) -> Counter[Part]:
    """Python files and templates both count. The longest path that matches a file decides."""
    rows = dict(parts((root / "docs" / "trust.md").read_text(encoding="utf-8")))
    lines: Counter[Part] = Counter()
    for file in (file for folder in FOLDERS for file in (root / folder).rglob("*")):
        if file.suffix in (".py", ".j2"):
            path = max(filter(file.relative_to(root).as_posix().startswith, rows), key=len)
            lines[rows[path]] += len(file.read_bytes().splitlines())
    return lines


def main() -> None:
    lines = lines_by_part(ROOT)
    for part, count in sorted(lines.items(), key=lambda entry: (not entry[0].trusted, -entry[1])):
        print(f"{count:>7,}  {'trusted' if part.trusted else '':<8} {part.name}")
    trusted = sum(count for part, count in lines.items() if part.trusted)
    print(f"{trusted:,} of {lines.total():,} lines are trusted: {trusted / lines.total():.0%}")


if __name__ == "__main__":
    main()
