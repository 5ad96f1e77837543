"""Plug-ins with the faults that a first try has."""

import os
import re
import sys
import threading

import networkx


def drops_one(coflows):
    return coflows[1:]


def repeats_one(coflows):
    return coflows + coflows[:1]


def sorts_in_place(coflows):
    return coflows.sort(key=lambda coflow: coflow.age_s)


def gives_names(coflows):
    return [coflow.name for coflow in coflows]


def guesses_a_field(coflows):
    return sorted(coflows, key=lambda coflow: coflow.size)


def changes_one(coflows):
    coflows[0].bytes_left = 0


def raises(*_):
    return 1 / 0


def exits(*_):
    sys.exit(3)


def spins(*_):
    while True:
        pass


def blocks(*_):
    threading.Event().wait()


def never_stops_yielding(coflows):
    while True:
        yield from coflows


def keeps_the_interpreter(*_):
    re.fullmatch("(a+)+", "a" * 100 + "b")


def ends_the_process(*_):
    os._exit(1)


def overloads(coflows, links):
    return {flow: 2 * links[flow.links[0]] for coflow in coflows for flow in coflow.flows}


def gives_nan(coflows, _links):
    return {coflows[0].flows[0]: float("nan")}


def gives_a_coflow_a_rate(coflows, _links):
    return {coflows[0]: 1.0}


def idles(_coflows, _links):
    return {}


def leaps(_graph, flows):
    return [[flow.src, flow.dst] for flow in flows]


def drops_a_flow(graph, flows):
    return [networkx.shortest_path(graph, flow.src, flow.dst) for flow in flows[1:]]


def goes_backwards(graph, flows):
    return [networkx.shortest_path(graph, flow.dst, flow.src) for flow in flows]


def loops(graph, flows):
    return [2 * networkx.shortest_path(graph, flow.src, flow.dst) for flow in flows]


def invents_a_node(_graph, flows):
    return [[flow.src, "s9", flow.dst] for flow in flows]
