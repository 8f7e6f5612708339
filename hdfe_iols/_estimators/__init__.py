"""The paper's estimators as definitions (`algorithms.py`), and the one solver that they share."""

from hdfe_iols._estimators.family import GAMMA, GAUSSIAN, POISSON, Family, PrimaryFE
from hdfe_iols._estimators.problem import Problem, build_problem
from hdfe_iols._estimators.solution import Controls, Solution
from hdfe_iols._estimators.solve import SOLVERS, solve

__all__ = [
    "GAMMA",
    "GAUSSIAN",
    "POISSON",
    "SOLVERS",
    "Controls",
    "Family",
    "PrimaryFE",
    "Problem",
    "Solution",
    "build_problem",
    "solve",
]
