"""What must go before any method can fit: separated rows and collinear columns."""

from hdfe_iols._existence.checked import CheckedSample, check_sample

__all__ = ["CheckedSample", "check_sample"]
