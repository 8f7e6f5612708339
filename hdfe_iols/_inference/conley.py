"""Conley's (1999) covariance: Σ sᵢsⱼ' over all pairs of rows at most a cutoff apart.

The kernel is uniform, as in fixest, and rows are paired whatever their periods. Scores are summed
by place, and a k-d tree finds each place's neighbours, so the time grows with the number of pairs
of places within the cutoff and not with the square of the rows.
"""

from __future__ import annotations

import math
from collections.abc import Container, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hdfe_iols._data.sample import Sample
from hdfe_iols._errors import EstimationWarning, InferenceWarning, InputError, check_choice, counted
from hdfe_iols._formula import Dimension
from hdfe_iols._inference.scores import Scores, summed_scores
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, repaired
from hdfe_iols._runtime.arrays import Floats, Mask
from hdfe_iols._runtime.blocks import in_parallel
from hdfe_iols._runtime.progress import heartbeat

EARTH_RADIUS = 6371.0  # The mean, in km.
# fixest's flat approximation, its "triangular" distance, takes a degree as this many km.
_KM_IN_A_DEGREE = 111.0
# The flat distance can be a little shorter than the great circle, so the search reaches further.
_FLAT_MARGIN = 1.05
# Pairs that one search may return, at 24 bytes each.
_PAIRS_AT_ONCE = 1 << 21
# With G equal towns far apart, 1/G of the pairs are within the cutoff and the errors are those of
# G clusters. Below this G, the normal interval that Conley errors get covers under 93%.
_FEW_AREAS = 20
_ROUNDING = 1e-12
_KEYS = ("lat", "lon", "cutoff", "distance")
_REPAIRED = (
    "The Conley covariance is not positive definite, and was repaired: its negative eigenvalues "
    "were set to zero, and any variance that was negative to its value at a cutoff of zero. Check "
    "the result against a smaller cutoff."
)


def conley_spec(kind: str, keywords: Mapping[str, Any], columns: Container[str]) -> Spec:
    """The request for Conley errors, read from `vcov_kwargs`."""
    for key in keywords:
        check_choice("A key of vcov_kwargs", key, _KEYS)
    lat, lon, cutoff = (keywords.get(key) for key in _KEYS[:3])
    if not isinstance(lat, str) or not isinstance(lon, str) or cutoff is None:
        raise InputError(
            "vcov='conley' needs vcov_kwargs={'lat': 'latitude', 'lon': 'longitude', 'cutoff': "
            "100}: the names of two columns in degrees, and a distance in km."
        )
    is_number = isinstance(cutoff, Real) and not isinstance(cutoff, bool)
    if not is_number or not 0 <= float(cutoff) < math.inf:
        raise InputError(f"cutoff={cutoff!r} must be a distance in km, 0 or more.")
    distance = keywords.get("distance", Spec.distance)
    check_choice("distance", distance, ("spherical", "triangular"))
    place = Dimension((lat,)), Dimension((lon,))
    return Spec(kind, place=place, cutoff=float(cutoff), distance=distance)


def conley(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """Σ sᵢsⱼ'·1(the distance from i to j ≤ the cutoff)."""
    lat = _degrees(scores.sample, spec.place[0], "latitude", 90)
    lon = _degrees(scores.sample, spec.place[1], "longitude", 360)
    numbers, places = pd.factorize(lat + 1j * (lon % 360))
    by_place = summed_scores(scores, numbers.astype(np.int64))
    shares = np.bincount(numbers) / len(numbers)
    matrix, linked = _sum_over_neighbours(places.real, places.imag, by_place, shares, spec)
    if linked > 1 - _ROUNDING:
        raise InputError(
            f"All rows are within cutoff={spec.cutoff:g} km of each other, so they form one "
            "cluster and have no Conley errors. Use a smaller cutoff."
        )
    warnings: list[EstimationWarning] = []
    if (mended := repaired((matrix + matrix.T) / 2, (by_place**2).sum(axis=0))) is not None:
        matrix = mended
        warnings.append(EstimationWarning(_REPAIRED))
    if linked * _FEW_AREAS > 1:
        message = (
            f"The Conley errors are likely too small: {linked:.0%} of all pairs of rows are within "
            f"{spec.cutoff:g} km, so the sample is worth only {1 / linked:.1f} independent areas. "
            "Use a smaller cutoff, or cluster on separate regions and use bootstrap()."
        )
        warnings.append(InferenceWarning(message))
    return Covariance(spec, matrix, np.inf, f"Conley ({spec.cutoff:g} km)", warnings=(*warnings,))


def _degrees(sample: Sample, coordinate: Dimension, role: str, limit: float) -> Floats:
    """A coordinate of each row, block after block."""
    name = coordinate.name
    column = sample.backend.row_labels(sample, coordinate).iloc[:, 0]
    try:
        degrees = column.astype(float).to_numpy()
    except (TypeError, ValueError) as error:
        raise InputError(f"The {role} {name!r} must hold numbers, in degrees.") from error
    if count := int(np.count_nonzero(~(np.abs(degrees) <= limit))):
        raise InputError(
            f"The {role} {name!r} is outside −{limit} to {limit} in {counted(count, 'row')}. Give "
            "it in degrees, and check that lat and lon are not swapped."
        )
    return degrees


def _sum_over_neighbours(
    lat: Floats, lon: Floats, scores: Floats, shares: Floats, spec: Spec
) -> tuple[Floats, float]:
    """The matrix, and the share of all pairs of rows that are within the cutoff.

    `scores` and `shares` hold each place's summed score and its share of the rows.
    """
    from scipy.spatial import KDTree  # It imports slowly.

    phi, theta = np.radians(lat), np.radians(lon)
    points = np.column_stack(
        [np.cos(phi) * np.cos(theta), np.cos(phi) * np.sin(theta), np.sin(phi)]
    )
    is_flat = spec.distance == "triangular"
    angle = spec.cutoff / EARTH_RADIUS * (_FLAT_MARGIN if is_flat else 1)
    chord = 2 * math.sin(angle / 2) if angle < math.pi else math.inf
    tree = KDTree(points)

    def of_part(members: np.ndarray) -> tuple[Floats, float]:
        pairs = KDTree(points[members]).sparse_distance_matrix(tree, chord, output_type="ndarray")
        own, other = pairs["i"], pairs["j"]
        if is_flat:
            first = members[own]
            is_near = _within_flat(lat[first], lon[first], lat[other], lon[other], spec.cutoff)
            own, other = own[is_near], other[is_near]
        near = sparse.coo_array((np.ones(len(own)), (own, other)), (len(members), len(points)))
        heartbeat()
        return scores[members].T @ (near @ scores), float(shares[members] @ (near @ shares))

    # The tree's own order keeps each part compact.
    order = tree.indices
    counts = tree.query_ball_point(points[order], chord, return_length=True)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _PAIRS_AT_ONCE)) + 1
    parts = in_parallel(of_part, np.split(order, cuts))
    return np.sum([matrix for matrix, _ in parts], axis=0), sum(share for _, share in parts)


def _within_flat(lat: Floats, lon: Floats, other_lat: Floats, other_lon: Floats, km: float) -> Mask:
    """Whether two places are within `km` on a map that is flat at their mean latitude."""
    east = np.abs(lon - other_lon)
    east = np.minimum(east, 360 - east) * np.cos(np.radians((lat + other_lat) / 2))
    return _KM_IN_A_DEGREE * np.hypot(lat - other_lat, east) <= km
