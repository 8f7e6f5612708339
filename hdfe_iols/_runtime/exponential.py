"""Moved to `lanes.py`."""

from hdfe_iols._runtime.lanes import exponentiate as exponentiate
