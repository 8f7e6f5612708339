"""The linear space of indexes that a method searches, and the equations at a point of it."""

from hdfe_iols._index.family import GAMMA, GAUSSIAN, POISSON, Centring, Family
from hdfe_iols._index.index import Index, build_index
from hdfe_iols._index.point import Point, evaluate

__all__ = [
    "GAMMA",
    "GAUSSIAN",
    "POISSON",
    "Centring",
    "Family",
    "Index",
    "Point",
    "build_index",
    "evaluate",
]
