"""The dyadic covariance of Fafchamps and Gubert (2007), for rows that each link two members."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hdfe_iols._data.frame import Frame
from hdfe_iols._data.times import comparable
from hdfe_iols._data.values import Coded, combine, factorise
from hdfe_iols._errors import EstimationWarning, InferenceWarning, InputError, joined, listed
from hdfe_iols._inference.scores import Scores, keyed_products
from hdfe_iols._inference.spec import Covariance, Spec, Ssc, repaired
from hdfe_iols._runtime.arrays import Codes

# With fewer members, simulated 95% intervals covered under 88% (benchmarks/gravity.py).
_FEW_MEMBERS = 30
_REPAIRED = (
    "The dyadic covariance is not positive definite, and was repaired: its negative eigenvalues "
    "were set to zero, and any variance that was negative to the larger of its sums by member "
    "and by pair. Check the result against clusters by pair."
)


def dyadic(scores: Scores, spec: Spec, ssc: Ssc) -> Covariance:
    """Σ sᵢsⱼ' over all pairs of rows that share a member, in either role.

    That is the sum by member, less the sum by unordered pair, which it counts twice. A domestic row
    enters its member's sum once. As for two-way clusters, G is the smaller count of the two roles.
    """
    sample, names = scores.sample, joined(repr(way.name) for way in spec.clusters)
    frame, roles = sample.backend.columns, []
    assert isinstance(frame, Frame)
    sides = (sample.backend.row_labels(sample, way).items() for way in spec.clusters)
    for (_, one), (_, other) in zip(*sides, strict=True):  # Several times for a^t + b^t.
        codes, labels = match_members(frame, one, other)
        roles.append(Coded(codes.ravel(), len(labels)))
    first, second = members = combine(roles).codes.reshape(2, -1)
    in_role = [np.bincount(own, minlength=members.max() + 1) > 0 for own in members]
    counts = {way.name: int(own.sum()) for way, own in zip(spec.clusters, in_role, strict=True)}
    fewest, count = min(counts.values()), int(np.any(in_role, axis=0).sum())
    if fewest < 2 or count < 4:
        raise InputError(
            f"{names} have too few members for dyadic errors, which need two in each role and "
            "four in all. Use vcov='hetero'."
        )

    rows, abroad = np.arange(len(first)), np.flatnonzero(first != second)
    pairs = np.minimum(first, second).astype(np.int64) * len(in_role[0]) + np.maximum(first, second)
    by_pair = keyed_products(scores, pairs[abroad], abroad).matrix
    by_member = keyed_products(scores, np.r_[first, second[abroad]], np.r_[rows, abroad]).matrix
    matrix = by_member - by_pair

    warnings: list[EstimationWarning] = []
    if (mended := repaired(matrix, np.maximum(by_member, by_pair).diagonal())) is not None:
        matrix = mended
        warnings.append(EstimationWarning(_REPAIRED))
    if count == sum(counts.values()):
        message = f"No label is in both {names}, so the dyadic errors are two-way clusters."
        warnings.append(InferenceWarning(f"{message} Spell each member alike in both columns."))
    if fewest < _FEW_MEMBERS:
        message = f"With only {fewest} members, the dyadic errors are likely too small."
        ways = {"CRV3": " + ".join(counts)}
        warnings.append(InferenceWarning(f"{message} Compare them with those of vcov={ways}."))
    factor = fewest / (fewest - 1) if ssc.G_adj else 1
    description = f"dyadic by {joined(counts)} ({count:,} members)"
    return Covariance(spec, matrix * factor, fewest - 1, description, counts, tuple(warnings))


def match_members(frame: Frame, one: pd.Series, other: pd.Series) -> tuple[Codes, pd.Index]:
    """Codes (2 × rows) that are equal where two columns name the same member, and their labels.

    Labels match by value, whatever the columns' types: 4, 4.0 and "004" are one member if either
    column holds numbers. Stata numbers each column apart, so value labels replace their codes.
    """
    columns = [one, other]
    if missing := [own.name for own in columns if own.isna().any()]:
        raise InputError(f"{listed(missing)} has missing labels. Fill them in, or drop the rows.")
    codes, distinct = zip(*map(factorise, columns), strict=True)
    labels = [list(map(comparable, own.tolist())) for own in distinct]
    texts = [frame.value_labels.get(str(own.name), {}) for own in columns]
    named = [[text.get(x, x) for x in own] for text, own in zip(texts, labels, strict=True)]
    is_text = [all(isinstance(label, str) for label in own) for own in named]
    both = named[0] + named[1] if all(is_text) or all(texts) else labels[0] + labels[1]
    if not all(isinstance(label, str) for label in both):
        both = [int(x) if isinstance(x, str) and x.isdecimal() else x for x in both]
    places, found = pd.factorize(pd.Series(both, dtype=object).infer_objects())
    return places.astype(np.int32)[np.stack([codes[0], codes[1] + len(labels[0])])], found
