"""The stages of the package import one way."""

import ast
import graphlib
from pathlib import Path

import hdfe_iols as hi

PACKAGE = Path(hi.__file__).parent
# A stage imports only those before it.
STAGES = """
    _errors _public datasets _runtime _formula _data _effects _estimate _inference _report _post
    _fit _fits _options _pipeline _api _demean _compare _counterfactual _recommend _load __init__
    _cli __main__
""".split()  # noqa: SIM905


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


def imports():
    """The modules of ours that each one imports, also inside functions and for types alone."""
    sources = {module_name(path): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    graph = {}
    for module, source in sources.items():
        names = []
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    is_module = inner.removeprefix("hdfe_iols.") in sources
                    names.append(inner if is_module else node.module)
        ours = [name for name in names if name.partition(".")[0] == "hdfe_iols"]
        graph[module] = {name.partition(".")[2] or "__init__" for name in ours}
    return graph


def test_imports_run_one_way():
    graph, backwards = imports(), []
    for module, targets in graph.items():
        allowed = STAGES[: STAGES.index(module.partition(".")[0]) + 1]
        backwards += [f"{module} → {t}" for t in targets if t.partition(".")[0] not in allowed]
    assert not backwards
    graphlib.TopologicalSorter(graph).prepare()  # Raises on a cycle inside a stage.
