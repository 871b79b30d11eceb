"""The script that each rank of test_ranks.py runs: ``rank_script.py SCENARIO FOLDER``."""

import os
import sys
import time
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DistributedSampler

from tests.cases import TwoTargets, bowls, loader, on_problem, regression
from torchfront import FPD_NMT

scenario, folder, rank = sys.argv[1], Path(sys.argv[2]), int(os.environ["RANK"])
torch.manual_seed(rank)  # Ranks need not agree on their start weights.


class Watched(TwoTargets):
    calls, fault = 0, None

    def forward(self, x, y):
        self.calls += 1
        if self.fault and rank == 1:
            self.fault()
        return super().forward(x, y)


model = Watched()
shared = {"distributed": True, "solver": "native", "max_points": 20}
if scenario == "work":
    results = {}
    optimizer = FPD_NMT(
        model, data=regression(), evaluator="loop", log_dir=folder / f"log{rank}", **shared
    )
    optimizer.run(
        checkpoint=folder / f"state{rank}.pt", callback=lambda r: rank == 1 and r.step == 3
    )
    optimizer.load(folder / "state0.pt")
    results["network"], results["calls"] = optimizer.run(2).values, model.calls
    results["timed"] = optimizer.run(max_seconds=0.2 + rank).values
    results["loader"] = FPD_NMT(model, data=loader(shuffle=True), **shared).run(max_evals=60).values
    net = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(0.1), nn.Linear(4, 1))
    early = FPD_NMT(TwoTargets(net), data=regression(), early_stopping=True, seed=rank, **shared)
    results["early"] = early.run(max_evals=600).values
    results["early, timed"] = early.run(max_seconds=0.1 + rank).state_dict(0)
    adam = {"optimizer": lambda model: torch.optim.Adam(model.parameters(), 0.05)}
    results["adam"] = FPD_NMT(model, data=regression(), **adam, **shared).run(max_evals=250).values
    results["problem"] = on_problem("CEC09_5", 6, **shared).run(3).values
    results["paper"] = on_problem("CEC09_2", 6, search=None, **shared).run(5).values
    ring = FPD_NMT(
        lambda x: (x[0], x[1], x @ x),
        x0=[0.0, 0.0],
        bounds=(0, 2),
        constraints={"f3": (1, 1)},
        maximize=["f1", "f2"],
        **shared,
    )
    results["ring"] = ring.run(1).values
    redrawn = FPD_NMT(model, data=regression(), resample=lambda _: regression(seed=1), **shared)
    results["redrawn"] = redrawn.run(1).values

    def propose(front, problem, rng):
        """The ranks disagree, and only the first one's proposal may count."""
        return torch.tensor([[0.5 + rank], [-9.0]]) + 0 * problem.values([[0.0]]).sum()

    def spike(x):
        return [value - 9 * (x == 0.5).sum() for value in ((x**2).sum(), ((x - 1) ** 2).sum())]

    results["proposed"] = FPD_NMT(spike, x0=[3.0], search=["auto", propose], **shared).run(1).points
    torch.save(results, folder / f"results{rank}.pt")
elif scenario == "rank 0 fails":

    def build():
        return FPD_NMT(bowls, x0=[3.0], search=None, **shared)

    def failure(**options):
        try:
            optimizer.run(2, **options)
        except Exception as error:
            # Rank 0 lives on, as one that handles its error does.
            torch.distributed.barrier()
            return repr(error)

    optimizer = build()
    (folder / "file").touch()
    results = {"callback": failure(callback=lambda _: rank == 0 and {}["tracker"])}
    results["checkpoint"] = failure(checkpoint=folder / "file/state.pt")
    results["front"] = optimizer.run(1).values
    files, closed = len(os.listdir("/dev/fd")), []
    for _ in range(5):
        with build() as optimizer:
            closed.append(optimizer.step() and optimizer)
    results["opened"] = len(os.listdir("/dev/fd")) - files
    torch.save(results, folder / f"results{rank}.pt")
elif scenario == "other data":
    FPD_NMT(model, data=regression(seed=rank), **shared)
elif scenario == "other validation":
    # At the start, a model of zeros gives the same values on both ranks' rows.
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    x, y = regression()
    FPD_NMT(model, data=(x, y), validation=(x + rank, y), **shared)
elif scenario == "shards":
    shard = DistributedSampler(range(50), 2, rank)
    FPD_NMT(model, data=regression(), validation=loader(sampler=shard), **shared)
else:
    optimizer = FPD_NMT(model, data=regression(), **shared)
    optimizer.step()
    faults = {
        "dies": lambda: os._exit(9),
        "hangs": lambda: time.sleep(600),
        "raises": lambda: 1 / 0,
    }
    model.fault = faults[scenario]
    optimizer.run(5, checkpoint=folder / "state.pt")
