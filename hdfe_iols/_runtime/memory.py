"""How much memory this process may still take."""

from hdfe_iols._runtime.limits import available_bytes

__all__ = ["available_bytes"]
