# Seven training jobs on leafspine:leaves=32,spines=16,hosts=32,capacity=100Gbps, where h1 to h32 are the first rack.
jobs:
  - name: one-rack
    kind: all-reduce
    hosts: h[1-32]
    size: 1 GB
    compute_s: 300 ms
  - name: packed  # seven whole racks, with the ring in the racks' order
    kind: all-reduce
    hosts: h[33-256]
    size: 2 GB
    compute_s: 500 ms
  - name: halving  # four whole racks
    kind: all-reduce
    method: halving-doubling
    hosts: h[257-384]
    size: 2 GB
    compute_s: 500 ms
  - name: experts  # two whole racks
    kind: all-to-all
    hosts: h[385-448]
    size: 1 GB
    compute_s: 200 ms

  # The rest share the last 18 racks. The ranks of the first two were dealt out rack by rack, so every hop leaves one.
  - name: scattered-a  # eight hosts in each rack
    kind: all-reduce
    hosts: h[449-1024/32,450-1024/32,451-1024/32,452-1024/32,453-1024/32,454-1024/32,455-1024/32,456-1024/32]
    size: 2 GB
    compute_s: 500 ms
  - name: scattered-b  # eight more
    kind: all-reduce
    hosts: h[457-1024/32,458-1024/32,459-1024/32,460-1024/32,461-1024/32,462-1024/32,463-1024/32,464-1024/32]
    size: 1 GB
    compute_s: 300 ms
  - name: sorted  # eight more, with the ring in the racks' order
    kind: all-reduce
    hosts: h[465-472,497-504,529-536,561-568,593-600,625-632,657-664,689-696,721-728,
      753-760,785-792,817-824,849-856,881-888,913-920,945-952,977-984,1009-1016]
    size: 1 GB
    compute_s: 300 ms
