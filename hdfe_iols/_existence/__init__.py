"""What must go before any method can fit: separated rows and collinear columns."""

from hdfe_iols._existence.screen import Screened, screen

__all__ = ["Screened", "screen"]
