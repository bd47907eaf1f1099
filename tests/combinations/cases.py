"""The axes that users combine, and a function that draws one value from each."""

from dataclasses import dataclass, fields, replace

from tests.combinations.methods import INNER, METHODS

# The first value of each is the plain one.
PROBLEM = {
    "parameters": (None, "model", "bias", "both"),
    "unplaced": (False, True),
    "gaps": (None, "some", "first time", "later times"),
    "errors": (None, "correlated", "NaN at gaps"),
    "moving": (False, True),
    "noise": (False, True),
    "scales": (None, "precise", "vague", "units"),
    "singular": (None, "P", "Q", "P", "Q", "R"),
    "dtype": ("float64", "float32"),
    "functions": (None, "write", "numpy dynamics", "numpy observe"),
    "gradient": (False, True),
}
# These are plain three times in four, as they are refused or costly more often.
EXTRAS = {
    "bounds": (None, "distant", "transform"),
    "likelihood": (False, True),
    "taper": (None, "function", "by_variable", "by_kind", "nearest"),
    "forecast_bias": (False, True),
    "initialization": (None, "update", "digital"),
    "noise_form": (None, "function", "drawn"),
    "timed": (False, True),
    "distribution": (False, True),
}
OPTIONS = {
    "filter": (None, *INNER),
    "window": (1, 2, 3, 4),
    "shift": (None, 1, 2),
    "radius": (None, "all", "site", "site"),
    "inflation": (
        None,
        None,
        None,
        "factor",
        "factor",
        "additive",
        "gain",
        "rtps",
        "rtpp",
        "adaptive",
        "spatial",
        "finite_size",
    ),
    "rotate": (False, True),
    "term": (None, "huber", "lognormal"),
    "minimizer": (None, "GaussNewton", "PSAS"),
    "weight": (0.5, 0.0, 1.0, 0.8),
    "samples": (False, True),
}


@dataclass(frozen=True, repr=False)
class Case:
    """One combination. `check(Case(...))` repeats a failure from its message."""

    method: str
    seed: int = 0
    parameters: str | None = None
    unplaced: bool = False
    gaps: str | None = None
    errors: str | None = None
    moving: bool = False
    noise: bool = False
    scales: str | None = None
    singular: str | None = None
    dtype: str = "float64"
    functions: str | None = None
    gradient: bool = False
    bounds: str | None = None
    likelihood: bool = False
    taper: str | None = None
    forecast_bias: bool = False
    initialization: str | None = None
    noise_form: str | None = None
    timed: bool = False
    distribution: bool = False
    filter: str | None = None
    window: int = 1
    shift: int | None = None
    radius: str | None = None
    inflation: str | None = None
    rotate: bool = False
    term: str | None = None
    minimizer: str | None = None
    weight: float = 0.5
    samples: bool = False

    def __repr__(self):
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"Case({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


def posed(case):
    """The nearest case that is a linear Gaussian problem, and that the method has the arguments for."""
    entry = METHODS[case.method]
    taken = {name for name in OPTIONS if entry.takes(name)} | ({"window"} if entry.takes("lag") else set())
    changes = {name: values[0] for name, values in OPTIONS.items() if name not in taken}
    if entry.takes("factor"):
        changes["inflation"] = case.inflation and "factor"
    case = replace(case, **changes)
    changes = {"filter": case.filter or entry.filter, "noise": case.noise or case.singular == "Q"}
    if case.shift and case.shift >= case.window:
        changes["shift"] = None
    if (
        case.inflation == "rtpp"
        and changes["noise"]
        and case.window > 1
        and entry.definition.get("relaxes_first")
    ):
        changes["inflation"] = "rtps"  # The spread would depend on which square root the filter takes.
    if case.radius == "site" and case.unplaced and not case.parameters and "passes" in entry.definition:
        changes["radius"] = "all"  # The first pass links the sites, so that localizing the next is not exact.
    if case.radius and case.parameters and case.scales == "precise" and "passes" in entry.definition:
        # The localized gain's rounding then parts the state's passes from the parameters', which are run apart.
        changes["scales"] = None
    if case.term == "lognormal":  # A bias is added outside the exponential, and a vague prior overflows it.
        changes["parameters"] = case.parameters and "model"
        changes["scales"] = None if case.scales == "vague" else case.scales
    if entry.prior == "particles" and case.scales != "units":  # No feasible number of particles would do.
        changes["scales"] = None
    if (
        entry.prior == "particles"
        and case.functions == "numpy dynamics"
        and case.parameters in ("model", "both")
    ):
        changes["functions"] = "write"  # NumPy would be called once for each of 128,000 particles.
    if case.method == "ParticleFilter" and case.parameters:
        # With so many constants, too few particles would survive resampling.
        changes["forecast_bias"] = False
    if not case.radius:
        changes["taper"] = None
    if case.term or case.singular == "R":  # Each says what the errors are, as a likelihood does.
        changes["likelihood"] = False
    if case.scales == "precise" and (case.inflation in ("additive", "gain") or case.window > 1):
        changes["likelihood"] = False  # Either would magnify the error of its quadrature by up to 1e8.
    if case.errors or not changes.get("likelihood", case.likelihood or case.distribution):
        changes["distribution"] = False
    elif case.distribution:
        changes["likelihood"] = True
    if not changes["noise"]:
        changes["noise_form"] = None
    elif (
        case.noise_form == "drawn"
        and entry.prior in ("state", "hybrid")
        and (case.window == 1 or entry.definition["mean"] not in ("strong", "weak", "rerun"))
    ):
        changes["noise_form"] = "function"  # The reference runs a single state without the noise.
    sampled = entry.random or changes["filter"] == "EnKF" or changes["noise"] or case.inflation == "additive"
    if entry.prior == "hybrid" and case.window > 1 and sampled and case.scales == "precise":
        # Its mean would scatter by far more than the answer's std, which sets the tolerance.
        changes["scales"] = None
    if changes.get("shift", case.shift) and case.method != "LETKF4D":  # No forecast starts from the analysis.
        changes["initialization"] = None
    elif case.initialization == "update" and (
        entry.prior not in ("state", "gaussian") or case.scales == "precise"
    ):
        # An ensemble's spread would depend on its square root, and a precise forecast would be 1e8 errors off.
        changes["initialization"] = "digital"
    # Finite differences need digits to spare, and a result that is smooth.
    rough = case.scales in ("precise", "vague") or case.dtype == "float32" or entry.prior == "particles"
    changes["gradient"] = case.gradient and not rough and "numpy" not in (case.functions or "")
    return replace(case, **changes)


def draw_case(method, random):
    """Independent draws on all axes, from a seeded `Random`.

    Hypothesis would crowd a small sample around a few cases, and its draws depend on which modules are imported.
    Each axis of the problem is plain half the time, so that a refusal on one hides little of the rest.
    """
    axes = {name: random.choice(random.choice([values[:1], values[1:]])) for name, values in PROBLEM.items()}
    axes |= {name: random.choice(values) for name, values in OPTIONS.items()}
    axes |= {
        name: random.choice(values[1:] if random.random() < 0.25 else values[:1])
        for name, values in EXTRAS.items()
    }
    axes["noise"] |= method == "WeakVar4D" and random.random() < 0.8
    return posed(Case(method, random.randrange(1000), **axes))


def simplest(case, fails):
    """With each axis made plain in turn, as long as it still `fails`."""
    for axis in fields(case)[2:]:
        plain = posed(replace(case, **{axis.name: axis.default}))
        case = plain if plain != case and fails(plain) else case
    return case
