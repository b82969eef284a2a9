"""Which encoding a text file has."""

LEGACY_ENCODING = "cp1252"

# A few names among numbers are too little text to tell code pages apart, so only the commonest is offered.
_CANDIDATES = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", LEGACY_ENCODING)


def detect_encoding(text: bytes) -> str:
    """The Unicode encoding that `text` is in, or else `LEGACY_ENCODING`, which is a guess."""
    if text.isascii() and b"\0" not in text:  # nothing to guess, and chardet takes 0.15 s to start
        return "utf-8"
    import chardet

    found = chardet.detect(text, max_bytes=len(text) + 1, include_encodings=_CANDIDATES, compat_names=False)
    return (found["encoding"] or "ascii").replace("ascii", "utf-8")
