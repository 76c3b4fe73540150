"""The options with which numba compiles the kernels.

A first run waits for the compiler. So kernels keep to loops: an assignment of slices, a sum along an axis or a search
brings in seconds of numba's own code, and does so again for each set of options.
"""

from typing import Any

EXACT: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
"""For kernels whose sums must be taken as they are written."""

FAST = {**EXACT, "fastmath": True}
"""For most kernels. They assume that no value is NaN or infinite."""

BARE = {**FAST, "_nrt": False}
"""For kernels that allocate nothing: numba's reference counts would triple their time."""

PART = {**BARE, "cache": False, "no_cpython_wrapper": True}
"""For such kernels that only other kernels call. Python must not, since they have no entry for it."""

INNER: dict[str, Any] = {"_nrt": False, "forceinline": True}
"""For the small functions that those kernels call for each row of isochromats or points."""
