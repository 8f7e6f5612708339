"""From the text of a formula to the models it names. Nothing here reads data."""

from hdfe_iols._formula.expand import expand
from hdfe_iols._formula.factor import Factor
from hdfe_iols._formula.model import Dimension, Model, Term, parse, parse_dimensions
from hdfe_iols._formula.regressor import Level, Part, Regressor

__all__ = [
    "Dimension", "Factor", "Level", "Model", "Part", "Regressor", "Term", "expand", "parse",
    "parse_dimensions",
]  # fmt: skip
