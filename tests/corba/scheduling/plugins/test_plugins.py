"""Users' own policies and algorithms, in the planner and the simulator."""

import sys
import threading
from pathlib import Path

import networkx
import pytest

import corba
from corba.scheduling.plugins import finding
from corba.scheduling.policy.functions import varys
from corba.scheduling.policy.views import FIELDS
from corba.simulation import simulate, simulate_jobs
from tests.corba.scheduling.plugins import faulty

ROOT = Path(__file__).parents[4]
MINE, FAULTY = ROOT / "examples/my_schedulers.py", faulty.__file__
SWITCH = "switch:ports=3,capacity=8kbps"


def coflow(name, size, dst="h2", **terms):
    return {"name": name, "flows": [{"src": "h1", "dst": dst, "size": size}], **terms}


PAIR = [(0, coflow("large", 10_000)), (2, coflow("small", 1000, "h3"))]


def ccts_s(*arguments, **options):
    return [outcome.cct_s for outcome in simulate(SWITCH, *arguments, **options)]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    finding.forget()
    yield tmp_path
    finding.forget()


def test_an_order_is_all_that_a_policy_must_give():
    assert ccts_s(PAIR, lambda coflows: sorted(coflows, key=lambda each: -each.age_s)) == pytest.approx([10, 9])
    assert ccts_s(PAIR, lambda coflows: sorted(coflows, key=lambda each: each.age_s)) == pytest.approx([11, 1])


@pytest.mark.parametrize("options", [{}, {"hide_sizes": True}, {"classes": 4}], ids=str)
def test_least_attained_service_has_equals_take_turns(options):
    equals = [(0, coflow("a", 10**8)), (0, coflow("b", 10**8))]
    first_s, last_s = sorted(ccts_s(equals, f"{MINE}:least_attained_service", **options))
    assert (first_s > 0.9 * last_s, last_s) == (True, pytest.approx(2e5))


def test_a_policy_may_set_the_rates():
    assert ccts_s(PAIR, f"{MINE}:equal_shares") == pytest.approx([11, 2])


def test_rates_may_be_off_by_rounding_may_wait_for_a_promise_and_are_asked_for_again_when_a_brief_flow_ends():
    def one_at_a_time(coflows, links=None):
        first, *others = (flow for each in coflows for flow in each.flows)
        return {first: min(links[link] for link in first.links) * (1 + 1e-12)} | dict.fromkeys(others, -1e-9)

    brief = [{"src": "h1", "dst": dst, "size": 10} for dst in ("h2", "h3")]
    assert ccts_s([(0, brief)], one_at_a_time) == pytest.approx([0.02])
    apart = {"flows": [{"src": "h3", "dst": "h1", "size": 1000}]}
    assert ccts_s([(0, coflow("due", 1000, deadline_s=1)), (0, apart)], one_at_a_time) == pytest.approx([1, 2])


def test_our_varys_gives_the_same_as_a_users_own():
    coflows = [(n / 3, coflow(f"c{n}", 500 + 700 * n % 3000, f"h{2 + n % 2}")) for n in range(12)]
    assert ccts_s(coflows, varys) == pytest.approx(ccts_s(coflows, "varys"))


def test_a_promise_is_kept_whatever_the_policy_says():
    coflows = [(0, coflow("large", 10_000)), (2, coflow("due", 1000, deadline_s=3))]
    assert ccts_s(coflows, lambda coflows: sorted(coflows, key=lambda each: -each.bytes_left))[1] <= 3


def test_what_a_policy_sees():
    seen = []

    def look(coflows):
        seen.append([{name: getattr(each, name) for name in FIELDS} for each in coflows])
        return coflows

    ccts_s([PAIR[0], (2, coflow("small", 1000, "h3", weight=3))], look)
    large, small = next(each for each in seen if len(each) == 2)
    [flow] = large.pop("flows")
    wanted = {"name": "large", "weight": 1, "age_s": 2, "due_s": None, "bytes_sent": 2000, "bytes_left": 8000}
    assert (large, small["weight"]) == (wanted | {"alone_s": 8, "width": 1}, 3)
    assert (flow.src, flow.dst, flow.bytes_left, list(map(str, flow.links))) == (
        "h1",
        "h2",
        8000,
        ["h1 > s1", "s1 > h2"],
    )
    manual = (ROOT / "docs/your-own.md").read_text()
    assert [name for name in FIELDS if f"`{name}`" not in manual] == []


def test_hidden_sizes_cannot_be_told_apart():
    def first_sight(size):
        seen = []
        ccts_s(
            [(0, coflow("a", size))],
            lambda coflows: seen.append(repr((coflows, coflows[0].flows))) or coflows,
            hide_sizes=True,
        )
        return seen[0]

    assert first_sight(10**3) == first_sight(10**7)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("drops_one", 'left coflow "large" out of its order'),
        ("repeats_one", 'has coflow "large" twice'),
        ("never_stops_yielding", 'has coflow "large" twice'),
        ("sorts_in_place", "returned nothing; return the coflows in a list"),
        ("gives_names", 'has "large" in its order, which must hold the coflows'),
        ("guesses_a_field", r"AttributeError at faulty.py, line \d+: a coflow has no size; it has name, weight"),
        ("changes_one", "a coflow is frozen"),
        ("raises", r"raised ZeroDivisionError at faulty.py, line \d+: division by zero$"),
        ("exits", "raised SystemExit"),
        ("overloads", "overloaded the link h1 > s1: its rates there add up to 16 kbps, and it has 8 kbps"),
        ("gives_nan", "gave the flow from h1 to h2 nan, which is not a rate"),
        ("gives_a_coflow_a_rate", "gave a rate to a coflow"),
        ("idles", "gave no flow a rate, though some could send"),
    ],
)
def test_a_faulty_policy_is_refused_by_name(name, words):
    with pytest.raises(corba.PluginError, match=f"^the policy .*faulty.py:{name} .*{words}"):
        ccts_s(PAIR, f"{FAULTY}:{name}")


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("leaps", "gave the flow from h1 to h2 a path that leaps from h1 to h2, where the graph has no edge"),
        ("drops_a_flow", "gave paths for only 0 of its 1 flows"),
        ("goes_backwards", "runs from h2 to h1"),
        ("loops", "passes h1 twice"),
        ("invents_a_node", 'has "s9", which is not a node'),
        ("raises", "raised ZeroDivisionError"),
    ],
)
def test_a_faulty_algorithm_is_refused_by_name(name, words):
    with pytest.raises(corba.PluginError, match=f"^the algorithm .*faulty.py:{name} .*{words}"):
        corba.plan(SWITCH, coflow("a", 1000), f"{FAULTY}:{name}")


@pytest.mark.parametrize("hang", [faulty.spins, faulty.blocks])
def test_one_that_never_returns_is_given_up_and_holds_up_no_other(monkeypatch, hang):
    threads = []
    monkeypatch.setenv("CORBA_PLUGIN_LIMIT_S", "0.5")
    with pytest.raises(corba.PluginError, match=r"did not return within 0\.5 s; .* raise CORBA_PLUGIN_LIMIT_S"):
        ccts_s(PAIR, lambda _: threads.append(threading.current_thread()) or hang())
    monkeypatch.delenv("CORBA_PLUGIN_LIMIT_S")
    assert ccts_s(PAIR, varys) == pytest.approx([11, 1])
    if hang is faulty.spins:  # it must not go on using a core
        threads[0].join(30)
        assert not threads[0].is_alive()


def test_an_algorithm_gets_the_users_nodes_and_what_is_free_and_may_not_pass_a_host():
    graph = networkx.MultiGraph([("a", "m"), ("m", "b"), ("a", "x"), ("a", "x"), ("x", "b"), ("x", "b")])
    flows, seen = [corba.Flow("a", "b", 1000)] * 2, []

    def by(middle):
        def algorithm(graph, flows):
            seen.append((graph["a"][middle]["capacity"], graph.nodes[middle]["kind"], flows[0].bytes_left))
            return [[flow.src, middle, flow.dst] for flow in flows]

        return corba.plan(graph, flows, algorithm, capacity=8000, hosts=["m"])

    assert by("x").cct_s == 1  # on the two parallel links
    with pytest.raises(corba.PluginError, match='passes m, whose kind is "host"'):
        by("m")
    assert seen == [(16_000, "switch", 1000), (8000, "host", 1000)]


def test_a_flow_with_no_route_is_not_blamed_on_the_algorithm():
    with pytest.raises(corba.NoRouteError):
        corba.plan(networkx.Graph([(1, 2), (3, 4)]), [corba.Flow(1, 4, 1)], f"{MINE}:shortest", capacity=1)


def test_training_jobs_take_both():
    job = {"kind": "all-reduce", "hosts": "h[1-2]", "size": "1 kB", "compute_s": 1, "start_s": 0}
    own = simulate_jobs(SWITCH, [job, job], f"{MINE}:shortest", policy=f"{MINE}:equal_shares", runs=1)
    assert [each.step_s for each in own] == pytest.approx([3, 3])


def test_a_file_here_a_package_and_an_entry_point_are_all_found(folder):
    source = "def newest(coflows):\n    return coflows[::-1]\n"
    (folder / "test.py").write_text(source)  # Python has a module of this name too
    (folder / "lab_pack").mkdir()
    (folder / "lab_pack/orders.py").write_text(source)
    (folder / "lab-1.dist-info").mkdir()
    (folder / "lab-1.dist-info/METADATA").write_text("Name: lab\nVersion: 1\n")
    (folder / "lab-1.dist-info/entry_points.txt").write_text("[corba.policies]\nlifo = lab_pack.orders:newest\n")
    for name in "test:newest", "test.py:newest", "lab_pack.orders:newest", "lifo":
        assert ccts_s(PAIR, name) == pytest.approx([11, 1])


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("mine", 'no policy "mine"; choose from .*, or name your own as module:function'),
        ("mien:order", 'no file "mien.py" here, and no such module installed; perhaps you meant "mine.py"'),
        ("mine:oder", 'mine.py has no function "oder"; perhaps you meant "order"'),
        ("mine:LIMIT", "is of type int, and not a function"),
        ("mine:", "is not of the form module:function"),
        ("broken:order", "cannot be imported: SyntaxError at broken.py, line 2"),
        ("needy:order", "cannot be imported: ModuleNotFoundError at needy.py, line 1: No module named 'absent'"),
    ],
)
def test_a_name_that_leads_nowhere_says_where_it_stops(folder, name, words):
    (folder / "mine.py").write_text("LIMIT = 1\norder = sorted\n")
    (folder / "broken.py").write_text("\ndef order(coflows)\n")
    (folder / "needy.py").write_text("import absent\n")
    with pytest.raises(corba.InputError, match=words):
        ccts_s(PAIR, name)
