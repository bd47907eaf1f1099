"""Time DAPPER on one case: `dapper_side.py CASE DATA.npz THREADS`. Prints seconds and RMSE as JSON.

With many experiments, THREADS is the number of processes. Without DATA, it simulates its own truth and
computes its statistics, as a user's script would.
"""

import json
import multiprocessing
import sys
import time

import dapper.da_methods as methods
import dapper.mods as modelling
import dapper.stats
import dapper.tools.progressbar
import numpy as np
from cases import CASES, INITIAL_VARIANCE
from dapper.mods.Lorenz96 import dstep_dx, step
from dapper.tools.localization import nd_Id_localization
from threadpoolctl import threadpool_limits

dapper.tools.progressbar.disable_progbar = True


def model(case, x0):
    observations = modelling.partial_Id_Obs(case.size, np.arange(case.size))
    observations["noise"] = 1
    observations["localizer"] = nd_Id_localization((case.size,), (2,))
    return modelling.HiddenMarkovModel(
        {"M": case.size, "model": step, "linear": dstep_dx, "noise": 0},
        observations,
        modelling.Chronology(0.05, dko=1, Ko=case.cycles - 1, BurnIn=0.05 * (case.cycles // 5)),
        modelling.GaussRV(mu=x0, C=INITIAL_VARIANCE),
    )


def method(case):
    members, inflation = case.members, case.inflation
    return {
        "letkf": lambda: methods.LETKF(
            N=members, infl=inflation, loc_rad=case.radius / 1.82, rot=case.rotate
        ),
        "etkf": lambda: methods.EnKF("Sqrt", N=members, infl=inflation),
        "enkf": lambda: methods.EnKF("PertObs", N=members, infl=inflation),
        "ensrf": lambda: methods.EnKF("Serial", N=members, infl=inflation),
        "ekf": lambda: methods.ExtKF(infl=inflation ** (2 / 0.05)),  # On the covariance, per unit of time.
        "ienks": lambda: methods.iEnKS("Sqrt", N=members, infl=inflation, Lag=4, nIter=3),
    }[case.method]()


def assimilate(case, truth, y):
    hmm, xp, means = model(case, truth[0]), method(case), {}

    def keep_mean(self, k, ko=None, faus=None, E=None, mu=None, **_):
        if ko is not None and (faus is None or "a" in faus):
            means[ko] = mu if E is None else E.mean(0)

    if not case.diagnostics:
        dapper.stats.Stats.assess = keep_mean
        dapper.stats.Stats.write = lambda *_, **__: None
    began = time.perf_counter()
    xp.assimilate(hmm, truth, y, liveplots=False)
    seconds = time.perf_counter() - began
    estimate = xp.stats.mu.a if case.diagnostics else np.array([means[ko] for ko in range(case.cycles)])
    return seconds, np.sqrt(((estimate - truth[1:]) ** 2).mean(-1))[case.cycles // 5 :].mean()


def main(name, data=None, threads="1"):
    case = CASES[name]
    np.random.seed(0)
    if data is None:
        hmm, xp = model(case, np.eye(case.size)[0]), method(case)
        xp.assimilate(hmm, *hmm.simulate(), liveplots=False)
        xp.stats.average_in_time()
        return print(json.dumps({"rmse": xp.avrgs.err.rms.a.val}))
    arrays = np.load(data)
    jobs = [(case, truth, y) for truth, y in zip(arrays["truth"], arrays["y"], strict=True)]
    if len(jobs) == 1:
        with threadpool_limits(int(threads)):
            seconds, error = assimilate(*jobs[0])
    else:
        with threadpool_limits(1), multiprocessing.Pool(int(threads)) as pool:
            began = time.perf_counter()
            error = np.mean([error for _, error in pool.starmap(assimilate, jobs)])
            seconds = time.perf_counter() - began
    print(json.dumps({"seconds": seconds, "rmse": error}))


if __name__ == "__main__":
    main(*sys.argv[1:])
