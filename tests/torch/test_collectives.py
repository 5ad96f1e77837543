"""What `corba collective --method gloo` predicts, against what real ranks write to their sockets."""

import json
import os
import subprocess
import sys
from collections import Counter

import pytest

import corba

pytestmark = pytest.mark.torch

RANKS, SIZE_BYTES, ROOT = 6, 2_400_000, 2
SCRIPT = f"""
import json, sys, time, torch, torch.distributed as dist
from corba.torch.sockets import Sockets
dist.init_process_group("gloo", store=dist.FileStore(sys.argv[2], {RANKS}), rank=int(sys.argv[1]), world_size={RANKS})
whole, other, part = (torch.ones({SIZE_BYTES} // 4 // parts) for parts in (1, 1, {RANKS}))
calls = {{
    "all-reduce": lambda: dist.all_reduce(whole),
    "all-gather": lambda: dist.all_gather_into_tensor(whole, part),
    "reduce-scatter": lambda: dist.reduce_scatter_tensor(part, whole),
    "all-to-all": lambda: dist.all_to_all_single(other, whole),
    "broadcast": lambda: dist.broadcast(whole, {ROOT}),
}}
sent = {{}}
for kind, call in calls.items():
    before = Sockets().counts(0)
    call()
    dist.barrier()
    sent[kind] = [(*each, count.sent_bytes - before[each].sent_bytes) for each, count in Sockets().counts(0).items()]
    dist.barrier()
print(json.dumps(sent))
"""


def test_every_kind_sends_what_is_predicted(tmp_path):
    options = {"env": os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, "stdout": subprocess.PIPE}
    ranks = [
        subprocess.Popen([sys.executable, "-c", SCRIPT, str(n), tmp_path / "store"], **options) for n in range(RANKS)
    ]
    told = [json.loads(rank.communicate(timeout=200)[0].splitlines()[-1]) for rank in ranks]
    for kind in told[0]:
        owner = {(near, far): rank for rank, each in enumerate(told) for _, near, _, far, _ in each[kind]}
        sent = Counter()
        for rank, each in enumerate(told):
            for _, near, _, far, size_bytes in each[kind]:
                sent[rank, owner[far, near]] += size_bytes
        root = ROOT if kind == "broadcast" else None
        flows = corba.collective(kind, range(RANKS), SIZE_BYTES, method="gloo", root=root).flows
        predicted = pytest.approx({(flow.src, flow.dst): flow.size_bytes for flow in flows}, rel=0.02)
        assert {ends: size for ends, size in sent.items() if size > 10_000} == predicted, kind
