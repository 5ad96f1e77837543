"""Plan an all-to-all shuffle on a NetworkX graph, and see what routing gains over ECMP."""

from itertools import permutations

import networkx

import corba

torus = networkx.grid_2d_graph(4, 4, periodic=True)
workers = [(0, 0), (0, 2), (1, 1), (2, 0), (2, 2), (3, 3)]
shuffle = [{"src": src, "dst": dst, "size": "500 MB"} for src, dst in permutations(workers, 2)]

for algorithm in ("ecmp", "corba-plus"):
    plan = corba.plan(torus, shuffle, algorithm, capacity="10 Gbps")
    print(f"{algorithm}: CCT {plan.cct_s:.2f} s, and no plan beats {plan.lower_bound_s:.2f} s")
