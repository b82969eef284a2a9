"""What is assumed of a float32 runtime.

One operation returns r (1 + δ) + η for the exact r, with |δ| ≤ `ROUNDOFF` and |η| ≤ `TINY`; η covers a
denormal that is rounded, flushed to zero or later read as zero.
"""

ROUNDOFF = 2.0**-24
TINY = 2.0**-126
TANH_ERROR = 1e-6
FUNCTION_ERROR = 1e-6
LARGEST_ANGLE = 1e4

POLICY_ASSUMPTION = (
    f"Where the controller uses them, the runtime's sin and cos are within {FUNCTION_ERROR:g} of the true "
    f"ones for angles up to {LARGEST_ANGLE:g} rad; its exp, sqrt and reciprocal are within that share of "
    "the true value, but for underflow; and its log is within that share of the true value or of 1, "
    "whichever is larger."
)
RARE_FUNCTIONS = ("atan", "erf")
"""Each is assumed to be within `FUNCTION_ERROR`, which a certificate says only where it is used."""
