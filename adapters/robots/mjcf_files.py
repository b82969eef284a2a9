"""Look at an MJCF file and all that it pulls in, before MuJoCo opens any of it."""

from pathlib import Path

from ddneural.adapters.robots.xml_file import MAX_ELEMENTS, Element, is_remote, read_xml

MAX_FILES = 200

_UNSUPPORTED = {
    "plugin": "a plugin runs code whose forces are unknown",
    "flex": "only rigid bodies are supported",
    "flexcomp": "only rigid bodies are supported",
    "composite": "only rigid bodies are supported",
}


def checked_elements(root: Element, path: Path) -> list[Element]:
    """Every element of the model. Raises for other hosts, for entities, and for growth without limit."""
    elements: list[Element] = []
    waiting: list[tuple[Element, tuple[Path, ...]]] = [(root, (path,))]
    files, copies = 1, 1.0
    while waiting:
        element, chain = waiting.pop()
        elements.append(element)
        if element.tag in _UNSUPPORTED:
            raise element.error(f"<{element.tag}> is not supported: {_UNSUPPORTED[element.tag]}")
        for key, value in element.attributes.items():
            if (key.startswith("file") or key.endswith("dir")) and is_remote(value):
                raise element.error(f"{value[:80]!r} is no local path; copy the file to this machine")
        if element.tag == "replicate":
            copies *= max(element.amount("count"), 1)
        elif element.tag == "attach":
            copies *= 2  # a model can hold two of a model that holds two of a model
        if copies * len(elements) > MAX_ELEMENTS:
            raise element.error(f"with its copies the model could grow past {MAX_ELEMENTS:,} elements")
        if element.tag in ("include", "model"):
            for file in _candidates(element, chain):
                if (files := files + 1) > MAX_FILES:
                    raise element.error(f"the model pulls in more than {MAX_FILES} files")
                waiting.append((read_xml(file), (*chain, file)))
        waiting += [(child, chain) for child in reversed(element.children)]
    return elements


def _candidates(element: Element, chain: tuple[Path, ...]) -> list[Path]:
    """MuJoCo's versions differ in the folder from which a path counts, so all that exist are checked."""
    given = element.word("file").replace("\\", "/")
    files = (file.parent / given for file in chain)
    found = {file.resolve(): file for file in files if _exists(file)}
    if not found:
        raise element.error(f"there is no file {given[:200]!r}")
    if any(file.resolve() in found for file in chain):
        raise element.error(f"{given!r} includes itself")
    return list(found.values())


def _exists(file: Path) -> bool:
    try:
        return file.exists()
    except OSError:
        return False
