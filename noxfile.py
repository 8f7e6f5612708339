"""`nox` runs the checks in environments of their own; `nox -s benchmarks` measures speed."""

import nox

nox.options.sessions = ["lint", "types", "tests"]
nox.options.reuse_venv = "yes"


@nox.session
def tests(session: nox.Session) -> None:
    session.install("-e", ".[test]")
    session.run("pytest", "-n", "auto", *session.posargs)


@nox.session(python="3.11")
def lowest(session: nox.Session) -> None:
    """The tests, with the oldest Python and each dependency at its declared lowest version."""
    project = nox.project.load_toml("pyproject.toml")["project"]
    extras = project["optional-dependencies"]
    declared = [*project["dependencies"], *extras["plot"], *extras["dask"]]
    session.install("-e", ".[test]", *(each.replace(">=", "==") for each in declared))
    session.run("pytest", "-n", "auto", *session.posargs)


@nox.session
def lint(session: nox.Session) -> None:
    extras = nox.project.load_toml("pyproject.toml")["project"]["optional-dependencies"]
    session.install(*extras["lint"])
    session.run("ruff", "check", ".")
    session.run("ruff", "format", "--check", ".")


@nox.session
def types(session: nox.Session) -> None:
    session.install("-e", ".[plot,dask,lint]")
    session.run("mypy")


@nox.session
def docs(session: nox.Session) -> None:
    """The manual as a site in build/docs."""
    session.install("-e", ".[docs]")
    strictly = ["--fail-on-warning", "--fresh-env"]
    session.run("sphinx-build", *strictly, "docs", "build/docs", *session.posargs)


@nox.session
def benchmarks(session: nox.Session) -> None:
    session.install("-e", ".[bench]")
    session.run("python", "-m", "benchmarks.speed", *session.posargs)


@nox.session
def simulations(session: nox.Session) -> None:
    session.install("-e", ".[plot]")
    session.run("python", "-m", "benchmarks.simulations", *session.posargs)
