"""The former interface of `leave_out.cluster_scores`, until the contrast has moved to it."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any

from hdfe_iols._inference.leave_out import cluster_scores


def adjusted_scores(fit: Any, cluster: Any) -> Any:
    parts = cluster_scores(replace(fit, reporting=fit.regressors.T), cluster)[0]
    lost = cluster_scores(fit, cluster)[0].sum(lambda own: own.rests_on.any(axis=0))
    keys = [key for own in parts.gather(lambda own: own.keys) for key in own]
    parts = parts.map(lambda own: SimpleNamespace(**own._asdict(), unidentified=lost))
    return SimpleNamespace(parts=parts, keys=keys)
