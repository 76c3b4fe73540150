"""The options with which numba compiles the kernels."""

from typing import Any

FAST: dict[str, Any] = {"cache": True, "nogil": True, "fastmath": True, "error_model": "numpy"}
"""Options of the kernels. They assume that no value is NaN or infinite."""

BARE = {**FAST, "_nrt": False}
"""For kernels that allocate nothing: numba's reference counts would triple their time."""

INNER: dict[str, Any] = {"_nrt": False, "forceinline": True}
"""For the small functions that those kernels call for each row of isochromats or points."""
