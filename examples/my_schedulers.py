"""Schedulers of one's own, as docs/your-own.md describes them. Name one as examples/my_schedulers.py:FUNCTION."""

import networkx


def least_attained_service(coflows):
    """A policy that gives an order."""
    return sorted(coflows, key=lambda coflow: coflow.bytes_sent)


def equal_shares(coflows, links):
    """A policy that gives rates: each flow gets an equal part of its tightest link."""
    flows = [flow for coflow in coflows for flow in coflow.flows]
    users = {link: sum(link in flow.links for flow in flows) for link in links}
    return {flow: min(links[link] / users[link] for link in flow.links) for flow in flows}


def shortest(graph, flows):
    """An algorithm."""
    return [networkx.shortest_path(graph, flow.src, flow.dst) for flow in flows]
