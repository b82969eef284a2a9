"""From logged runs to a model x' = A Z(x, u), and to the set of models that the logs allow."""

from ddneural.identification.fit_summary import Identification
from ddneural.identification.identify import identify_runs

__all__ = ["Identification", "identify_runs"]
