"""From the text of a formula to the models it names. Nothing here reads data."""

from hdfe_iols._formula.factor import Expression, Factor, factor_named, option_factor
from hdfe_iols._formula.model import Dimension, Model, Term, expand, parse, parse_dimensions
from hdfe_iols._formula.regressor import Level, Part, Regressor

__all__ = [
    "Dimension", "Expression", "Factor", "Level", "Model", "Part", "Regressor", "Term", "expand",
    "factor_named", "option_factor", "parse", "parse_dimensions",
]  # fmt: skip
