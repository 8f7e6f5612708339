"""How often a fake policy in a few units of a real panel is rejected at 5%, by each test.

python -m benchmarks.few_clusters DATA_FOLDER [--draws 100] [--seed 0] [--panels castle ...]
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import hdfe_iols as hi
from benchmarks.simulations.real_data import Panel, read

PANELS = (
    Panel("castle", "homicide", "sid", "year"),
    Panel("diseases", "count", "state", "year", "disease == 'Measles'"),
    Panel("patents_hgh", "patents", "cusip", "year"),
    Panel("avz_innovation", "cites", "company", "year"),
    Panel("goldcrest", "birds", "site", "yr"),
    Panel("terrorism", "attacks", "country", "year"),
)
TREATED = (1, 2, 5)
ESTIMATORS = (hi.feiols, hi.fepois)
REPS = 99


def with_policy(rng, data, panel, treated):
    """`treated` units get a fake policy from one random period on."""
    units = rng.choice(np.unique(data[panel.unit]), treated, replace=False)
    periods = np.unique(data[panel.period])
    is_late = data[panel.period].isin(periods[rng.integers(1, len(periods)) :])
    return data.assign(policy=1.0 * (data[panel.unit].isin(units) & is_late))


def watched(function, *arguments, **options):
    """The result, and whether it came with a warning on its errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, any(warning.category is hi.InferenceWarning for warning in caught)


def rejections(estimator, data, panel, seed):
    """By test, whether it rejects, or NaN if it has no p-value. None if there is no estimate."""
    try:
        crv1, warned = watched(estimator, panel.formula, data, {"CRV1": panel.unit}, threads=1)
    except hi.HdfeError:
        return None
    if "policy" not in crv1.coef():
        return None
    crv3, warned_again = watched(crv1.with_vcov, {"CRV3": panel.unit})
    effective = hi.ssc(G_df="effective")
    pvalues = {
        "CRV1": crv1.pvalue().item(),
        "CRV3": crv3.pvalue().item(),
        "CRV1, effective": watched(crv1.with_vcov, ssc=effective)[0].pvalue().item(),
        "CRV3, effective": watched(crv3.with_vcov, ssc=effective)[0].pvalue().item(),
        "bootstrap": crv1.bootstrap(reps=REPS, seed=seed)["Pr(>|t|)"].item(),
        "ritest": watched(crv1.ritest, "policy", REPS, seed=seed)[0]["Pr(>|t|)"],
    }
    found = {test: np.nan if np.isnan(p) else float(p <= 0.05) for test, p in pvalues.items()}
    found["CRV1, unwarned"] = float(found["CRV1"] == 1 and not warned)
    found["CRV3, unwarned"] = float(found["CRV3"] == 1 and not warned_again)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=100, help="for each panel and number treated")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--panels", nargs="+", default=[panel.file for panel in PANELS])
    given, rows = parser.parse_args(), []
    for number, panel in enumerate(PANELS):
        for treated in TREATED if panel.file in given.panels else ():
            rng = np.random.default_rng([given.seed, number, treated])
            for draw in range(given.draws):
                data = with_policy(rng, read(given.folder, panel.file, panel.query), panel, treated)
                estimator = ESTIMATORS[draw % len(ESTIMATORS)]
                if found := rejections(estimator, data, panel, draw):
                    cell = {"panel": panel.file, "estimator": estimator.__name__}
                    rows.append(cell | {"treated": treated} | found)
    for by in (["treated"], ["treated", "estimator"], ["treated", "panel"]):
        groups = pd.DataFrame(rows).groupby(by)
        print(groups.mean(numeric_only=True).round(3).assign(draws=groups.size()).to_string(), "\n")


if __name__ == "__main__":
    main()
