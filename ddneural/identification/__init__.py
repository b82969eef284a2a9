"""From logged runs to a model x' = A Z(x, u), and to the set of models that the logs allow."""

from ddneural.identification.identify import identify_runs
from ddneural.identification.summary import Identification

__all__ = ["Identification", "identify_runs"]
