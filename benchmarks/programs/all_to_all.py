"""An MPI program that knows nothing of CoRBA: all_to_all.py BYTES ROUNDS. Each rank sends BYTES to each, in all."""

import hashlib
import random
import sys

from mpi4py import MPI

world, rounds = MPI.COMM_WORLD, int(sys.argv[2])
size_bytes = int(sys.argv[1]) // rounds * world.size
draw, digest, received = random.Random(world.rank), hashlib.sha256(), bytearray(size_bytes)
for _ in range(rounds):
    world.Alltoall(draw.randbytes(size_bytes), received)
    digest.update(received)
if digests := world.gather(digest.hexdigest()):
    print(*digests)
