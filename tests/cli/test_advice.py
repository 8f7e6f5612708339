"""The library's advice reaches the command line in flags that it accepts."""

import shlex

import pytest

from hdfe_iols._cli.advice import as_flags
from hdfe_iols._cli.arguments import parse_arguments


@pytest.mark.parametrize(
    ("advice", "flags"),
    [
        ("vcov={'CRV3': 'firm'}", "--vcov CRV3 --cluster firm"),
        ("vcov={'CRV1': 'a^b + c'}", "--vcov CRV1 --cluster 'a^b + c'"),
        ("vcov='HC3'", "--vcov HC3"),
        ("debias=True", "--debias"),
        ("method='fd-hdfe'", "--method fd-hdfe"),
        ("fepois", "--estimator fepois"),
        ("short='firm'", "--short firm"),
        ("offset='log(n)'", "--offset 'log(n)'"),
        ("ssc(k_exact=False)", "--ssc k_exact=False"),
        ("k_exact=False", "--ssc k_exact=False"),
        ("ssc(k_fixef='none', G_adj=False)", "--ssc k_fixef=none --ssc G_adj=False"),
        ("max_iter=500", "--max-iter 500"),
        ("bootstrap()", "--bootstrap"),
        ("ritest('year::2')", "--ritest 'year::2'"),
        ("ssc=hi.ssc(G_df='effective')", "--ssc G_df=effective"),
    ],
)
def test_advice_becomes_flags_that_parse(advice, flags):
    assert as_flags(f"The fit's errors are off. Use {advice}.", {}).endswith(f" Use {flags}.")
    assert len(parse_arguments(["fit", "y ~ x", "a.csv", *shlex.split(flags)])) > 3


def test_options_without_a_value():
    said = as_flags("short= has no effect. Raise max_iter, or give a panel_id.", {})
    assert said == "--short has no effect. Raise --max-iter, or give a --panel-id."


def test_flags_that_are_in_the_way_are_named():
    given = {"method": "hdfe", "cluster": ["firm"]}
    assert as_flags("fepois", given) == "--estimator fepois (without --method)"
    assert as_flags("vcov='hetero'", given) == "--vcov hetero (without --cluster)"


def test_the_users_text_stays():
    message = "The column 'max_iter' of 'method=a/fepois.csv' needs C(x, ref=1) or --na '-99'."
    assert as_flags(message, {}) == message
