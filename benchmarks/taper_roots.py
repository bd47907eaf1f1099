"""How far the approximate roots of a hybrid's taper are from the taper itself, in 200 of its rows."""

import warnings

import torch

import torchda as da
from torchda.covariance.convolution import Taper, truncate_to_long_waves
from torchda.localization.geometry import measure_distance
from torchda.localization.layered import Layered
from torchda.localization.tapering import get_function_and_support


def scatter(sites, dimensions=2):
    generator = torch.Generator().manual_seed(0)
    return da.Points(100 * torch.rand(sites, dimensions, generator=generator, dtype=torch.float64))


def measure(name, geometry, radius, function="gaspari_cohn"):
    sites = geometry.sites
    rows = torch.randperm(len(sites), generator=torch.Generator().manual_seed(0))[:200]
    exact = get_function_and_support(function)[0](
        measure_distance(geometry, sites[rows, None], sites) / radius
    )
    units = torch.nn.functional.one_hot(rows, len(sites)).double()
    with da.algorithms() as chosen:
        taper = truncate_to_long_waves(Taper(geometry, radius, function), units)
        found = torch.cat([taper.sqrt(taper.sqrt_adjoint(part)) for part in units.split(10)])
    errors = (found - exact).abs()
    largest, typical = errors.max(), errors[exact > 0].square().mean().sqrt()
    print(
        f"| {name} | {radius:g} | `{', '.join(chosen['taper_root'])}` | {largest:.2g} | {typical:.1g} |",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", da.SetupWarning)
    measure("2,000 in a square", scatter(2000), 10.0)
    measure("4,000 in a square", scatter(4000), 5.0)
    measure("4,000 in a square", scatter(4000), 1.5)
    measure("3,000 in a cube", scatter(3000, 3), 20.0)
    measure(
        "500 in a square, on 10 `Layered` levels 5 apart",
        Layered(scatter(500), 5.0 * torch.arange(10)[:, None]),
        10.0,
    )
    measure("5,000 in a square", scatter(5000), 1.5)
    measure("20,000 in a square", scatter(20000), 3.0)
    measure("8,000 in a cube", scatter(8000, 3), 15.0)
    measure("2,000 in a square, with a boxcar", scatter(2000), 10.0, "boxcar")
    measure("A 100 × 100 grid", da.Grid((100, 100)), 10.0)
    measure("A 100 × 100 grid", da.Grid((100, 100)), 1000.0)
