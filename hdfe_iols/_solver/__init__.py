"""Two routes to the root of the estimating equations. Each returns a root or raises."""

from hdfe_iols._solver.solution import Controls, Solution
from hdfe_iols._solver.solve import SOLVERS, solve

__all__ = ["SOLVERS", "Controls", "Solution", "solve"]
