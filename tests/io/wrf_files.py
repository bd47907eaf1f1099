"""Small WRF files in hydrostatic balance, on a Lambert grid, written from the formulas alone."""

import numpy as np
import xarray as xr

R, RV, G, TOP = 287.0, 461.6, 9.81, 5000.0
MASS = ("Time", "bottom_top", "south_north", "west_east")
FLAT = ("Time", *MASS[2:])


def lambert(x, y, cone=0.7, latitude=45.0, longitude=-100.0):
    """Latitude, longitude and the grid's turn at metres east and north of a point on the standard longitude."""
    scale = 6.37e6 * np.cos(np.radians(latitude)) / cone
    turn, distance = np.arctan2(x, scale - y), np.hypot(x, scale - y)
    half = np.tan(np.radians(45 - latitude / 2)) * (distance / scale) ** (1 / cone)
    return 90 - 2 * np.degrees(np.arctan(half)), longitude + np.degrees(turn) / cone, -turn


def gas_law_pressure(data):
    """The pressure that WRF's dynamics would diagnose from the mass, the geopotential and the temperature."""
    step = -np.diff(data.ZNW.values)[..., None, None]
    volume = np.diff((data.PH + data.PHB).values.astype(float), axis=1) / (
        step * (data.MU + data.MUB).values[:, None]
    )
    moist = (data["T"].values.astype(float) + 300) * (1 + RV / R * data.QVAPOR.values)
    return 1e5 * (R * moist / (1e5 * volume)) ** 1.4


def wrfout(seed=0, time="2021-03-14_12:00:00", shape=(6, 9, 10), spacing=60e3):
    rng, (levels, ny, nx) = np.random.default_rng(seed), shape
    j, i = np.indices((ny + 1, nx + 1))

    def waves(count):
        phases = rng.uniform(0, 7, (3, 2, 1, 1, 1))
        depth = np.cos(np.arange(count)[:, None, None] / 3 + phases[:, 0])
        return (depth * np.sin(i / 2.5 + phases[:, 1]) * np.sin(j / 2 + phases[::-1, 0])).sum(0)

    eta = np.linspace(1, 0, levels + 1) ** 0.7
    middle, step = (eta[1:] + eta[:-1])[:, None, None] / 2, -np.diff(eta)[:, None, None]
    ground = (300 + 20 * i + 10 * j)[:ny, :nx].astype(float)
    base, extra = 1e5 * np.exp(-ground / 8000) - TOP, 100 * waves(1)[0, :ny, :nx]
    theta = 290 + 90 * (1 - middle) ** 2 + waves(levels)[:, :ny, :nx]
    ratio = 0.004 * middle**4 * (1 + 0.3 * waves(levels)[:, :ny, :nx])
    weight = step * (base + extra) * (1 + ratio)
    pressure = TOP + weight[::-1].cumsum(0)[::-1] - weight / 2
    volume = R * theta * (1 + RV / R * ratio) * (pressure / 1e5) ** (2 / 7) / pressure
    geopotential = G * ground + np.pad((volume * step * (base + extra)).cumsum(0), ((1, 0), (0, 0), (0, 0)))
    reference = G * ground + 1.5e5 * (1 - eta)[:, None, None]
    u, v, surface = 8 + 2 * waves(levels)[:, :ny], -3 + 2 * waves(levels)[..., :nx], TOP + weight.sum(0)
    fields = {
        "T": (MASS, theta - 300, "K"),
        "THM": (MASS, theta * (1 + RV / R * ratio) - 300, "K"),
        "QVAPOR": (MASS, ratio, "kg kg-1"),
        "QCLOUD": (MASS, 1e-4 * waves(levels)[:, :ny, :nx].clip(min=0), "kg kg-1"),
        "P": (MASS, pressure - (TOP + middle * base), "Pa"),
        "PB": (MASS, TOP + middle * base, "Pa"),
        "U": ((*MASS[:3], "west_east_stag"), u, "m s-1"),
        "V": ((*MASS[:2], "south_north_stag", MASS[3]), v, "m s-1"),
        "ZNU": (MASS[:2], middle.ravel(), ""),
        "ZNW": (("Time", "bottom_top_stag"), eta, ""),
    }
    for name, values in {
        "PH": geopotential - reference,
        "PHB": reference,
        "W": waves(levels + 1)[:, :ny, :nx] / 9,
    }.items():
        fields[name] = ("Time", "bottom_top_stag", *MASS[2:]), values, "m s-1" if name == "W" else "m2 s-2"
    latitude, longitude, turn = lambert(1.5e6 + spacing * i[:ny, :nx], spacing * j[:ny, :nx])
    flat = {
        "MU": (extra, "Pa"),
        "MUB": (base, "Pa"),
        "PSFC": (surface, "Pa"),
        "HGT": (ground, "m"),
        "T2": (theta[0] * (surface / 1e5) ** (2 / 7), "K"),
        "TH2": (theta[0], "K"),
        "Q2": (ratio[0], "kg kg-1"),
        "U10": (0.3 * (u[0, :, 1:] + u[0, :, :-1]), "m s-1"),
        "V10": (0.3 * (v[0, 1:] + v[0, :-1]), "m s-1"),
        "RAINNC": (waves(1)[0, :ny, :nx].clip(min=0), "mm"),
        "XLAT": (latitude, "degree_north"),
        "XLONG": (longitude, "degree_east"),
        "SINALPHA": (np.sin(turn), ""),
        "COSALPHA": (np.cos(turn), ""),
    }
    fields |= {name: (FLAT, *rest) for name, rest in flat.items()}
    data = {
        name: (dims, values[None].astype("f4"), {"units": units})
        for name, (dims, values, units) in fields.items()
    }
    attributes = {"MAP_PROJ": 1, "DX": spacing, "DY": spacing, "USE_THETA_M": 1, "HYPSOMETRIC_OPT": 1}
    return xr.Dataset(data | {"Times": ("Time", np.array([time], "S19"))}, attrs=attributes)


def ensemble(folder, count=8, first=0, **options):
    folder.mkdir()
    for seed in range(first, first + count):
        wrfout(seed, **options).to_netcdf(folder / f"wrfout_{seed}", unlimited_dims=["Time"])
    return f"{folder}/wrfout_*"
