"""The methods under test, one to a line, and the refusals that are expected of them."""

from dataclasses import dataclass, field

import torchda as da

FILTER = "radius inflation rotate"
VAR = "window shift term minimizer"
HYBRID = f"{VAR} radius inflation weight"
BOTH = ("dynamics", "observe")


@dataclass
class Entry:
    """A method.

    Attributes:
        prior: `gaussian`, `state` (with a static B), `ensemble`, `hybrid` (an ensemble and B) or `particles`.
        options: The axes of `Case` that are arguments of this method; those of the problem apply to all. `lag` stands
            for a window, `factor` for inflation by a number only, `own_factor` for one that it finds itself, and
            `marginals` marks an analysis that is right for each variable alone.
        definition: How it differs from the Kalman filter, as arguments of `reference.Definition`.
        differentiates: The functions whose gradient it needs.
        random: Whether its analysis draws numbers.
        filter: The one inside it by default.
        fixed: More arguments for it.
    """

    build: type
    prior: str
    options: str = ""
    definition: dict = field(default_factory=dict)
    differentiates: tuple = ()
    random: bool = False
    filter: str | None = None
    fixed: dict = field(default_factory=dict)

    def takes(self, option):
        return option in self.options.split()


def _kalman(build, differentiates=BOTH, **definition):
    return Entry(build, "gaussian", "factor", {"inflated": "noise", **definition}, differentiates)


def _var(build, mean, differentiates=BOTH, options=f"{VAR} samples"):
    return Entry(build, "state", options, {"mean": mean, "spread": "static"}, differentiates)


def _hybrid(build, mean, differentiates=BOTH, **fixed):
    definition, options = {"mean": mean, "inflated": "window"}, f"{HYBRID} filter rotate"
    return Entry(build, "hybrid", options, definition, differentiates, filter="LETKF", fixed=fixed)


_MDA = {"inflated": "window", "passes": 4, "relaxes_first": True}
_TIGHT = {"tolerance": 1e-6}  # By default the MLEF leaves out a step below a thousandth of the spread.

# fmt: off
METHODS = {
    "KalmanFilter": _kalman(da.KalmanFilter),
    "EKF": _kalman(da.EKF),
    "SquareRootKalmanFilter": _kalman(da.SquareRootKalmanFilter),
    "SEEK": _kalman(da.SEEK),
    "UKF": _kalman(da.UKF, ()),
    "RTSSmoother": _kalman(da.RTSSmoother, window=99),
    "TwoFilterSmoother": _kalman(da.TwoFilterSmoother, window=99),
    "OptimalInterpolation": _var(da.OptimalInterpolation, "persistent", ("observe",), ""),
    "FreeRun": Entry(da.FreeRun, "ensemble", "", {"spread": "free"}),
    "ETKF": Entry(da.ETKF, "ensemble", "inflation rotate"),
    "EnKFN": Entry(da.EnKFN, "ensemble", "rotate own_factor"),
    "AdaptiveETKF": Entry(da.AdaptiveETKF, "ensemble", "inflation rotate", fixed={"rate": 0.0}),
    "LETKF": Entry(da.LETKF, "ensemble", FILTER),
    "GETKF": Entry(da.GETKF, "ensemble", FILTER, fixed={"share": 1.0}),
    "EnSRF": Entry(da.EnSRF, "ensemble", FILTER, {"serial": True}),
    "EAKF": Entry(da.EAKF, "ensemble", FILTER, {"serial": True}),
    "BNRHF-normal": Entry(da.BNRHF, "ensemble", FILTER, {"serial": True}, fixed={"distribution": "normal"}),
    "EnKF": Entry(da.EnKF, "ensemble", FILTER, random=True),
    "DEnKF": Entry(da.DEnKF, "ensemble", FILTER, {"spread": "half"}),
    "EnKS": Entry(da.EnKS, "ensemble", f"{FILTER} lag filter", filter="LETKF"),
    "LETKF4D": Entry(da.LETKF4D, "ensemble", f"{FILTER} window shift filter", filter="LETKF"),
    "IEnKS": Entry(da.IEnKS, "ensemble", "inflation rotate lag shift", {"inflated": "window"}),
    "ESMDA": Entry(da.ESMDA, "ensemble", f"{FILTER} window filter", _MDA, filter="EnKF"),
    "MLEF": Entry(da.MLEF, "ensemble", "radius factor term", differentiates=("observe",), fixed=_TIGHT),
    "MLEF-derivative-free": Entry(da.MLEF, "ensemble", "radius factor term", fixed={"derivative_free": True, **_TIGHT}),
    "Var3D": _var(da.Var3D, "persistent", ("observe",)),
    "Var4D": _var(da.Var4D, "strong"),
    "IncrementalVar4D": _var(da.IncrementalVar4D, "strong", options="window shift term samples"),
    "WeakVar4D": _var(da.WeakVar4D, "weak"),
    "HybridVar3D": _hybrid(da.HybridVar3D, "persistent", ("observe",)),
    "HybridVar4D": _hybrid(da.HybridVar4D, "strong"),
    "EnVar4D": _hybrid(da.EnVar4D, "rerun", ("observe",)),
    "EnVar4D-no-rerun": _hybrid(da.EnVar4D, "envar", ("observe",), rerun=False),
    "HybridGain": _hybrid(da.HybridGain, "gain"),
    "HybridGain-sequential": _hybrid(da.HybridGain, "sequential", sequential=True),
    "EDA": Entry(da.EDA, "hybrid", HYBRID, {"mean": "strong", "spread": "members", "inflated": "window"}, BOTH, True),
    "BNRHF": Entry(da.BNRHF, "particles", "marginals", random=True),
    "ParticleFilter": Entry(da.ParticleFilter, "particles", random=True),
    "LocalParticleFilter": Entry(da.LocalParticleFilter, "particles", "radius marginals", random=True),
}
# fmt: on
INNER = ("LETKF", "ETKF", "EnSRF", "EAKF", "EnKF", "DEnKF")


_EVERY_OPTION = ("by_variable", "by_kind", "nearest")
TAPER_OPTIONS = dict.fromkeys(("LETKF", "LocalParticleFilter", "MLEF"), _EVERY_OPTION)
TAPER_OPTIONS |= dict.fromkeys(("EnSRF", "EAKF", "BNRHF-normal"), _EVERY_OPTION[:2])


def refusals(case):
    """Patterns of the messages by which this case may be refused when its method is built."""
    entry, filter = METHODS[case.method], case.filter or case.method
    kalman = entry.prior == "gaussian" or case.method == "OptimalInterpolation"
    serial = filter in ("BNRHF-normal", "EnSRF", "EAKF", "LocalParticleFilter")
    needs_function = (
        entry.prior in ("gaussian", "state", "hybrid")
        or entry.build in (da.IEnKS, da.ESMDA, da.MLEF)
        or case.initialization
    )
    rules = {
        "obs_noise": case.singular == "R" and not kalman,
        "radius": case.radius
        and (serial and case.errors == "correlated" or filter == "ETKF" and entry.prior != "hybrid"),
        "SpatialInflation": case.inflation == "spatial" and (not case.radius or filter == "ETKF"),
        "inflat": case.method == "IEnKS" and case.inflation not in (None, "factor", "finite_size"),
        "GainInflation": case.inflation == "gain" and case.method not in ("EnKF", "DEnKF", "EnSRF", "EAKF"),
        "local and non-local": filter in ("LocalParticleFilter", "BNRHF-normal")
        and case.radius
        and case.unplaced,
        "Normal needs independent": case.likelihood and case.errors == "correlated",
        "in the state's units": case.bounds == "transform" and case.inflation in ("additive", "gain"),
        f"taper's {case.taper}": case.taper not in (None, "function", *TAPER_OPTIONS.get(filter, ()))
        or (case.taper not in (None, "function") and entry.prior == "hybrid"),
        "cannot start": case.initialization
        and case.method in ("ParticleFilter", "RTSSmoother", "TwoFilterSmoother"),
        "model_noise": case.method == "WeakVar4D" and not case.noise,
        "Stochastic": case.noise_form == "drawn" and needs_function,
        "TorchLikelihood": case.distribution and case.method == "EDA",
        "Huber": entry.build is da.MLEF and case.radius and case.term == "huber",
    }
    return [pattern for pattern, applies in rules.items() if applies]
