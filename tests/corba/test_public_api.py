import re
import subprocess
import sys
from pathlib import Path
from pkgutil import resolve_name

import networkx as nx
import pytest

import corba

HEAVY = {"numpy", "pydantic", "networkx", "numba", "scipy", "matplotlib", "highspy", "cvxpy", "yaml"}
ROOT = Path(__file__).parents[2]
LISTED = set(re.findall(r"`(corba\.[\w.]+)", (ROOT / "docs/cli.md").read_text().partition("These names are public")[2]))


def names_in(code):
    """Our names that the code imports, or spells out in full."""
    imports = re.findall(r"^from ((?:corba|topology|controller|mininet_scripts)\S*) import (.*)", code, re.M)
    spelt = re.findall(r"\bcorba(?:\.\w+)+", re.sub(r"(?m)^(from|import) .*", "", code))
    return {*spelt, *(f"{module}.{name}" for module, names in imports for name in names.split(", "))}


def heavy_imports_of(statement):
    script = f"import sys; {statement}; print(*sys.modules)"
    return HEAVY & set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_the_client_the_agent_and_the_command_line_start_light():
    assert heavy_imports_of("import corba.agent.main") == set()
    assert heavy_imports_of("from corba import Client, Flow, InputError, plan") == set()
    assert heavy_imports_of("import corba.cli.main, corba.cli.collective") == set()


def test_a_small_plan_from_the_command_line_does_not_load_the_compiler():
    arguments = ["corba", "plan", str(ROOT / "examples/network.json"), str(ROOT / "examples/coflow.json")]
    report = "import atexit; atexit.register(lambda: print(*sys.modules))"
    assert heavy_imports_of(f"{report}; sys.argv = {arguments}; import corba.cli.main as m; m.main()") == {
        "numpy",
        "pydantic",
    }


def test_every_public_name_exists():
    assert all(getattr(corba, name).__name__ == name and name in dir(corba) for name in corba.__all__)
    assert not hasattr(corba, "absent")


def test_the_manual_lists_every_public_name_and_each_exists():
    assert {f"corba.{name}" for name in corba.__all__} <= LISTED
    assert all(resolve_name(name) for name in LISTED)


def test_the_manual_and_the_examples_use_only_public_names():
    pages = [page.read_text().partition("## Adding a")[0] for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]]
    blocks = [block for page in pages for block in re.findall(r"```python.*?\n(.*?)```", page, re.S)]
    used = names_in("\n".join(blocks + [path.read_text() for path in ROOT.glob("examples/*.py")]))
    assert "corba.plan" in used
    assert used - LISTED == set()


def test_plan_takes_a_networkx_graph_and_gives_back_its_nodes():
    flows = [corba.Flow((0, 0), (1, 1), 10**9), corba.Flow((0, 0), (1, 1), 10**9)]
    plan = corba.plan(nx.grid_2d_graph(2, 2), flows, algorithm="corba-fast", capacity="1 Gbps")
    assert plan.cct_s == 8
    assert {flow.path for flow in plan.flows} == {((0, 0), (0, 1), (1, 1)), ((0, 0), (1, 0), (1, 1))}


def test_plan_raises_the_public_errors():
    flows = {"flows": [{"src": "a", "dst": "b", "size": 1}]}
    assert issubclass(corba.NoRouteError, corba.CorbaError)
    with pytest.raises(corba.NoRouteError):
        corba.plan({"directed": True, "edges": [["b", "a", 1]]}, flows)
    with pytest.raises(corba.InputError, match="expected a path"):
        corba.plan(42, flows)
