"""On every real data set, no warning's remedy ends in an error, a NaN or the same advice."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import hdfe_iols as hi

# By file: a formula, its clusters, and for the largest files a query that keeps the test quick.
MODELS = {
    "agtpa": ("trade ~ rta | exporter^year + importer^year + pair_id", "pair_id", "year % 10 == 6"),
    "avz_innovation": ("cites ~ inst + lkl | industry + year", "industry"),
    "bay_bikes": ("trips ~ log_km | origin + dest + month", "pair", "month < 3 and same_city == 1"),
    "castle": ("homicide ~ sunab(cohort, year) | sid + year", "sid"),
    "chicago_police": ("force ~ post | uid + period", "uid", "uid % 40 == 0"),
    "cp_sectors": ("trade ~ ltariff | exp^sector + imp^sector", "pair", "sector < 5"),
    "diseases": ("count ~ lexp | state + year", "state", "disease == 'Measles'"),
    "divorce_suicide": ("suicide ~ sunab(cohort, year) | st + year", "st", "1969 < year < 1979"),
    "fixest_trade": (
        "Euros ~ log(dist_km) | Origin + Destination",
        "Origin + Destination + Year",
        "Year < 2010",
    ),
    "football_goals": ("goals ~ home | team + opponent", "team", "decade < 1960"),
    "ge_gravity_wiod": (
        "trade ~ eu_enlargement | exporter^year + importer^year + exporter^importer",
        "exporter^importer",
    ),
    "german_health": ("docvis ~ outwork + hhninc | id + year", "id"),
    "giants_citations": ("citations ~ window + post_brc | article + age + year", "article"),
    "glick_rose_extensive": (
        "trade ~ regional + curcol | cty1 + cty2",
        "pairid",
        "year == year.max() and index % 3 == 0",
    ),
    "goldcrest": ("birds ~ firstSurvey | site + yr", "site"),
    "gravity_zeros": ("flow ~ log(distw) + rta | iso_o + iso_d", "iso_o"),
    "insteval": ("worst ~ service | d", "d", "dept == dept.max()"),
    "ir90s": ("exports ~ ldist + shared_igos | o + d", "pair"),
    "korea_migration": (
        "flow ~ log(dist_cent) + contig | orig^year + dest^year",
        "orig + dest + year",
    ),
    "lahman_batting": ("HR ~ coors + lAB | playerID + yearID", "teamID", "yearID > 2012"),
    "leeds_commuting": ("bicycle ~ ldist | o + d", "o"),
    "log_of_gravity": ("trade ~ lypex + lypim + ldist + border", "s1_im"),
    "london_deaths": ("deaths ~ heat | msoa^month + dow", "msoa", "day < day.quantile(0.1)"),
    "mp2013": ("mean_lights0708 ~ centr_tribe + petroleum | wbcode", "wbcode + cluster"),
    "mpdta": ("emp ~ sunab(cohort, year) | countyreal + year", "state"),
    "mullahy_birthwt": ("birthwt ~ parity | cigarettes ~ edmother + cigtax", "cigtax"),
    "mullahy_cigmales": ("cigarettes ~ price + age + habit", "income"),
    "orange_juice": ("ounces ~ log_price + deal | store^brand + week", "store", "week < 55"),
    "patents_hgh": ("patents ~ log(rd) | cusip + year", "cusip"),
    "penppml_trade": ("export ~ fta | exp + imp", "exp", "time == 1964"),
    "portal_rodents": ("n ~ excl | plot + species^year", "plot", "year < 1983"),
    "ppmlhdfe_trade_fta": (
        "trade ~ fta | isoexp^year + isoimp^year + isoexp^isoimp",
        "isoexp^isoimp",
        "category == 'TOTAL'",
    ),
    "randhie_panel": ("mdu ~ disease + age | year", "coins"),
    "ships": ("acc ~ C(constr) + C(operate) | type", "type"),
    "swiss_naturalisation": (
        "nat_rate_ord ~ sunab(cohort, year) | bfs + year",
        "bfs",
        "year > 2000",
    ),
    "terrorism": ("attacks ~ lag_any | country + year", "country"),
    "wz_sectors": ("trade ~ fta | isoexp^year + isoimp^year + pair", "pair", "category == 'MANUF'"),
}
# What a warning can advise: options of the fit, another estimator, or a test after the fit.
OPTION = r"(?:vcov|method|short|debias)=(?:\{.*?\}|'[^']*'|True)|ssc=hi\.ssc\(.*?\)"
REMEDY = re.compile(
    rf"(?:{OPTION})(?: with (?:{OPTION}))?|\b(?:fepois|recommend)\b|bootstrap\(\)|ritest\('.*?'\)"
    r"|anderson_rubin\(\)|confint\(method='anderson-rubin'\)"
)


def advised(function, *arguments, **options):
    """The result, and the remedies in its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    # The warning that "auto" fell back reports a method, and advises none.
    texts = [text for warning in caught if not (text := str(warning.message)).startswith("Fell")]
    return result, set(REMEDY.findall(" ".join(texts)))


def followed(remedy, fit, function, arguments, options):
    """The table that a user gets by doing as told, and the remedies that come with it."""
    if remedy == "bootstrap()":
        return advised(fit.bootstrap, reps=99)
    if remedy.startswith("ritest"):
        return advised(fit.ritest, ast.literal_eval(remedy[7:-1]), 19)
    if remedy == "anderson_rubin()":
        return advised(fit.anderson_rubin)
    if remedy.startswith("confint"):
        return advised(fit.confint, method="anderson-rubin")
    if remedy in ("fepois", "recommend"):
        function = getattr(hi, remedy)
    else:
        options = options | eval(f"dict({remedy.replace(' with ', ', ')})", {"hi": hi})
    again, remedies = advised(function, *arguments, **options)
    # An error that the fit lacked before is not the remedy's fault.
    return again.tidy().drop(fit.se().index[fit.tstat().isna()], errors="ignore"), remedies


def test_every_data_set_has_a_model(shared):
    assert set(MODELS) == {path.stem for path in (shared / "data").glob("*.parquet")}


@pytest.mark.parametrize("name", MODELS)
def test_every_remedy_works(shared, name):
    formula, cluster, *query = MODELS[name]
    data = pd.read_parquet(shared / "data" / f"{name}.parquet")
    arguments = formula, data.query(*query) if query else data
    clustered = {"CRV1": cluster}
    for function, vcov in ((hi.feiols, None), (hi.fepois, clustered), (hi.recommend, clustered)):
        fit, remedies = advised(function, *arguments, vcov=vcov)
        for remedy in sorted(remedies):
            table, further = followed(remedy, fit, function, arguments, {"vcov": vcov})
            assert not np.isnan(table.to_numpy()).any(), (function.__name__, vcov, remedy)
            assert remedy not in further, (function.__name__, vcov)
