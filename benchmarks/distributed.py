"""One large assimilation: `torchrun --nproc-per-node 2 benchmarks/distributed.py --size 1000000`.

It prints each rank's time and peak memory, and with --check the difference from the LETKF in one process.
"""

import argparse
import datetime
import json
import resource
import time

import torch
import torch.distributed as dist

import torchda as da


def normal(size, seed):
    return torch.randn(size, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=100_000)
    parser.add_argument("--members", type=int, default=20)
    parser.add_argument("--cycles", type=int, default=10)
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    # A rank that dies closes its connections. The time-out ends the wait for one that is stuck.
    dist.init_process_group("gloo", timeout=datetime.timedelta(minutes=5))
    rank, ranks = dist.get_rank(), dist.get_world_size()

    model = da.Lorenz96(options.size)
    system = da.System(da.RK4(model, 0.05), da.Identity(), da.Diagonal(std=1.0), geometry=model.geometry)
    x0 = da.RK4(model, 0.05, steps=100)(2 + normal(options.size, 0))
    truth, y = system.simulate(x0, options.cycles, generator=torch.Generator().manual_seed(1))

    def members(numbers):
        return x0 + 0.5 * (
            normal(options.size, 2) + torch.stack([normal(options.size, 3 + k) for k in numbers])
        )

    settings = {"radius": 7.3, "inflation": 1.02}
    own = range(options.members * rank // ranks, options.members * (rank + 1) // ranks)
    method = da.DistributedLETKF(system, **settings)
    belief = method.forecast(
        method.analyse(da.EnsembleShard(members(own)), y[0])
    )  # Includes the neighbour search.
    began = time.perf_counter()
    result = method(belief, y[1:])
    report = {
        "rank": rank,
        "seconds_per_cycle": round((time.perf_counter() - began) / (options.cycles - 1), 4),
        "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        "last_rmse": round(float(da.diagnostics.rmse(result.analysis.mean[-1], truth[-1])), 4),
    }
    if options.check:
        whole = da.LETKF(system, **settings, likelihood=False)(
            da.Ensemble(members(range(options.members))), y
        )
        report["difference"] = float(
            (whole.final.members[own.start : own.stop] - result.final.members).abs().max()
        )
    print(json.dumps(report) + "\n", end="", flush=True)
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
