"""What an editor, a type checker and a user of pyfixest meet."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest
from panels import panel

import hdfe_iols as hi

PACKAGE = Path(hi.__file__).parent


def public_members():
    """Each exported object and each public member of an exported class, by name."""
    exported = {name: getattr(hi, name) for name in hi.__all__ if name != "FitOrFits"}
    exported |= {name: getattr(hi.datasets, name) for name in hi.datasets.__all__}
    for name, value in exported.items():
        yield name, value
        if inspect.isclass(value):
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            for member, attribute in vars(value).items():
                if not member.startswith("_") and member not in [field.name for field in fields]:
                    yield f"{name}.{member}", getattr(attribute, "fget", attribute)


def test_every_public_member_has_a_docstring():
    # A dataclass without one is given its signature instead.
    bare = [n for n, m in public_members() if not m.__doc__ or m.__doc__.startswith(f"{n}(")]
    assert not bare


def test_every_class_in_a_public_signature_is_exported():
    source = "\n".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py"))
    private = set(re.findall(r"(?m)^class (\w+)", source)) - set(hi.__all__)
    for name, member in public_members():
        if inspect.isfunction(member):
            assert private.isdisjoint(re.findall(r"[\w.]+", str(member.__annotations__))), name


@pytest.mark.parametrize("estimator", ["feiols", "fepois", "feols"])
def test_an_editor_completes_the_members_of_a_fit(estimator):
    jedi = pytest.importorskip("jedi")
    script = jedi.Script(
        f"import hdfe_iols as hi\nfit = hi.{estimator}('y ~ x', None)\nfit.",
        project=jedi.Project(PACKAGE.parent),
        environment=jedi.InterpreterEnvironment(),
    )
    assert {"tidy", "nobs", "predict", "lincom"} <= {found.name for found in script.complete()}


@pytest.fixture(scope="module")
def fits():
    return hi.feols("y ~ csw(x1, x2) | firm", panel())


@pytest.mark.parametrize(
    ("expression", "ours"),
    [
        ("fits[0].wildboottest", "bootstrap"),
        ("fits[0]._r2", "stats"),
        ("fits[0].IV_Diag", "first_stage"),
        ("fits[0].confit", "Did you mean 'confint'"),
        ("fits.vcov", "with_vcov"),
        ("fits.predict", r"fits\[0\].predict"),
        ("hi.get_ssc", r"hdfe_iols.ssc"),
        ("hi.feiol", "Did you mean 'feiols'"),
    ],
)
def test_a_name_that_we_spell_otherwise_gets_ours(fits, expression, ours):
    with pytest.raises(AttributeError, match=ours):
        eval(expression, {"hi": hi, "fits": fits})


def test_an_option_that_we_spell_otherwise_gets_ours(fits):
    with pytest.raises(TypeError, match="model_stats"):
        hi.etable(fits, show_se_type=False)


def test_vcov_returns_the_matrix_and_says_that_the_fit_is_unchanged(fits, recwarn):
    fit, before = fits[0], fits[0].se()
    fit.vcov()
    assert not recwarn
    with pytest.warns(hi.EstimationWarning, match=r"fit = fit.with_vcov") as caught:
        matrix = fit.vcov("iid")
    assert caught[0].filename == __file__
    assert matrix.equals(fit.with_vcov("iid").vcov())
    assert fit.se().equals(before)


def test_summary_prints_each_model(fits, capsys):
    hi.summary([fits, {"again": fits[0]}])
    assert capsys.readouterr().out == "\n\n".join(map(repr, [*fits, fits[0]])) + "\n"
    with pytest.raises(hi.InputError, match="not a fitted model"):
        hi.summary("y ~ x1")
