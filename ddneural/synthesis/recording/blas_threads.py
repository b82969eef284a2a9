"""Keeps OpenBLAS to one thread while small matrices are multiplied."""

import ctypes
import importlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

# A module that is linked to each copy of OpenBLAS in the wheels, and how that copy names its functions.
_COPIES = (("numpy.linalg._umath_linalg", "64_"), ("scipy.linalg._flapack", ""))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """More gain nothing, and on a busy machine they wait for each other. Another BLAS is left as it is."""
    with ExitStack() as restore:
        for module, suffix in _COPIES:
            with suppress(ImportError, OSError, AttributeError):
                library = ctypes.CDLL(importlib.import_module(module).__file__)
                limit = getattr(library, f"scipy_openblas_set_num_threads{suffix}")
                restore.callback(limit, getattr(library, f"scipy_openblas_get_num_threads{suffix}")())
                limit(1)
        yield
