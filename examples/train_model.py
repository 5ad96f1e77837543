"""Train a small classifier on made-up data: torchrun --nproc-per-node 2 examples/train_model.py [STEPS]"""

import hashlib
import sys
import time
from collections.abc import Iterator

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel

import corba.torch

FEATURES, CLASSES, BATCH = 64, 10, 64


def make_model(width: int = 464) -> nn.Module:
    """At the default width it has a quarter of a million weights, or 1 MB."""
    torch.manual_seed(0)
    layers = nn.Linear(FEATURES, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, CLASSES)
    return nn.Sequential(*layers)


def train(model: nn.Module, steps: int) -> Iterator[float]:
    """Learn which of ten overlapping clouds a point was drawn from. Yields each step's loss."""
    centres = 0.4 * torch.randn(CLASSES, FEATURES, generator=torch.Generator().manual_seed(0))
    own = torch.Generator().manual_seed(1 + dist.get_rank())
    shared, optimizer = DistributedDataParallel(model), torch.optim.Adam(model.parameters(), lr=0.003)
    for _ in range(steps):
        clouds = torch.randint(CLASSES, (BATCH,), generator=own)
        points = centres[clouds] + torch.randn(BATCH, FEATURES, generator=own)
        loss = nn.functional.cross_entropy(shared(points), clouds)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        yield loss.item()


def fingerprint(model: nn.Module) -> str:
    return hashlib.sha256(nn.utils.parameters_to_vector(model.parameters()).detach().numpy()).hexdigest()[:16]


def main() -> None:
    dist.init_process_group("gloo")
    corba.torch.attach()

    model, started_s = make_model(), time.monotonic()
    for step, loss in enumerate(train(model, int(sys.argv[1] if sys.argv[1:] else 20)), 1):
        if dist.get_rank() == 0:
            print(f"step {step}: loss {loss:.3f}, {time.monotonic() - started_s:.2f} s", flush=True)
        started_s = time.monotonic()
    if dist.get_rank() == 0:
        print("weights", fingerprint(model))
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
