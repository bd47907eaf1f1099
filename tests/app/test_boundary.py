from pathlib import Path

import netCDF4
import numpy as np
import pytest

from tests.support import outside_data
from torchda import InputError
from torchda.app.cli import main
from torchda.offline.wrf.boundary import update_boundaries

L, NY, NX, WIDTH = 2, 5, 6, 2
TIMES = ["2020-02-29_18:00:00", "2020-02-29_21:00:00", "2020-03-01_00:00:00"]
START, END = (f"md___{which}bdytimee_x_t_d_o_m_a_i_n_m_e_t_a_data_" for which in ("this", "next"))
SHAPES = {"U": (L, NY, NX + 1), "V": (L, NY + 1, NX), "PH": (L + 1, NY, NX), "MU": (NY, NX)}
SHAPES |= dict.fromkeys(("T", "QVAPOR", "W"), (L, NY, NX))
SIDES = "XS", "XE", "YS", "YE"


def write(path, fields, times, **attributes):
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts({"DX": 3e4, "ISWATER": 17, "HYBRID_OPT": 2, "USE_THETA_M": 1} | attributes)
        file.createDimension("Time", None)
        texts = {name: np.array([list(text) for text in rows], "S1") for name, rows in times.items()}
        for name, values in (fields | texts).items():
            for size in values.shape[1:]:
                if f"n{size}" not in file.dimensions:
                    file.createDimension(f"n{size}", size)
            kind = "S1" if name in texts else "i4" if name == "IVGTYP" else "f4"
            file.createVariable(name, kind, ("Time", *(f"n{size}" for size in values.shape[1:])))[:] = values


def read(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        return {name: x[:].astype(float) for name, x in file.variables.items() if x.dtype != "S1"}


def state(path="a.nc", times=TIMES[:1], seed=0, **attributes):
    shapes = SHAPES | {"C1H": (L,), "C2H": (L,), "C1F": (L + 1,), "C2F": (L + 1,), "SMOIS": (4, NY, NX)}
    shapes |= {"MAPFAC_U": (NY, NX + 1), "MAPFAC_V": (NY + 1, NX)}
    shapes |= dict.fromkeys(("MUB", "TSK", "SST", "SNOW", "SNOWH", "IVGTYP"), (NY, NX))
    rng = np.random.default_rng(seed)
    fields = {name: rng.uniform(0.5, 1.5, (len(times), *shape)) for name, shape in shapes.items()}
    fields["QVAPOR"] /= 100
    fields["IVGTYP"] = np.where(fields["IVGTYP"] > 1, 17, 16)
    if not attributes:
        fields["THM"] = (fields["T"] + 300) * (1 + 461.6 / 287 * fields["QVAPOR"]) - 300
    write(path, fields, {"Times": times}, **attributes)
    return read(path)


def boundaries(records=2, **attributes):
    rng, fields = np.random.default_rng(1), {}
    for name, (*levels, ny, nx) in SHAPES.items():
        for side in SIDES:
            shape = records, WIDTH, *levels, ny if side[0] == "X" else nx
            fields[f"{name}_B{side}"] = rng.normal(size=shape)
            fields[f"{name}_BT{side}"] = 1e-4 * rng.normal(size=shape)
    times = {"Times": TIMES[:records], START: TIMES[:records], END: TIMES[1 : records + 1]}
    write("b.nc", fields, times, **attributes)
    return read("b.nc")


def weighted(a, name, k, j, i, old):
    if name == "MU":
        return a["MU"][j, i]
    mass = a["MU"] + a["MUB"]
    before = mass[max(j - (name == "V"), 0), max(i - (name == "U"), 0)]
    m, kind = (before + mass[min(j, NY - 1), min(i, NX - 1)]) / 2, "F" if name == "PH" else "H"
    value = a["THM" if name == "T" and not old else name][k, j, i]
    value *= m if old else a[f"C1{kind}"][k] * m + a[f"C2{kind}"][k]
    return value / a[f"MAPFAC_{name}"][j, i] if name in ("U", "V") else value


@pytest.mark.parametrize("records, record, old", [(2, 0, False), (1, 0, False), (2, 1, False), (2, 0, True)])
def test_the_lateral_update_equals_a_plain_loop(records, record, old):
    attributes = {"HYBRID_OPT": -1, "TITLE": " OUTPUT FROM WRF V3.9 MODEL"} if old else {}
    a = {name: x[record] for name, x in state(times=TIMES, **attributes).items()}
    expected = boundaries(records, **attributes)
    update_boundaries("a.nc", "new.nc", wrfbdy="b.nc", time=TIMES[record], record=record)
    for name in SHAPES.keys() - {"W"}:
        for side in SIDES:
            values, tendencies = expected[f"{name}_B{side}"], expected[f"{name}_BT{side}"]
            for place in np.ndindex(values.shape[1:]):
                j, i = (
                    place[-1],
                    place[0] if side[1] == "S" else a[name].shape[-1 - (side[0] == "Y")] - 1 - place[0],
                )
                new = weighted(a, name, place[1], *((j, i) if side[0] == "X" else (i, j)), old)
                end = values[record][place] + 10800 * tendencies[record][place]
                end = values[record + 1][place] if record + 1 < records else end
                values[record][place], tendencies[record][place] = new, (end - new) / 10800
    for name, values in read("new.nc").items():
        np.testing.assert_allclose(values, expected[name], rtol=1.2e-7, err_msg=name)


@pytest.mark.parametrize("lsm, water", [(False, None), (True, 16)])
def test_both_boundaries_at_once(lsm, water):
    expected, fresh, _ = state(times=TIMES[:2]), state("i.nc", seed=1), boundaries()
    inputs = {path: path.read_bytes() for path in Path().glob("*.nc")}
    options = f"time=2020-02-29T18:00 update_lsm={lsm} iswater={water or 'null'} analysis_output=low.nc"
    main(f"boundary analysis=a.nc wrfbdy=b.nc wrfinput=i.nc output=new.nc {options}".split())
    for name in ("SST", "IVGTYP", *("SNOW", "SNOWH", "SMOIS") * lsm):
        expected[name][0] = fresh[name][0]
    for j, i in np.ndindex(NY, NX):
        if fresh["IVGTYP"][0, j, i] == (water or 17):
            expected["TSK"][0, j, i] = fresh["TSK"][0, j, i]
            expected["SNOW"][0, j, i] = expected["SNOWH"][0, j, i] = 0
    np.testing.assert_equal(read("low.nc"), expected)
    np.testing.assert_equal(read("new.nc")["MU_BYS"][0], expected["MU"][0, :WIDTH])
    assert all(path.read_bytes() == content for path, content in inputs.items())


def test_a_lateral_update_clears_snow_only_in_a_copy(capsys):
    water, _ = state()["IVGTYP"] == 17, boundaries()
    main("boundary analysis=a.nc wrfbdy=b.nc output=new.nc".split())
    assert f"has snow on {water.sum()} water" in capsys.readouterr().out
    update_boundaries("a.nc", "new.nc", wrfbdy="b.nc", analysis_output="clear.nc", overwrite=True)
    np.testing.assert_equal(read("clear.nc")["SNOW"], read("a.nc")["SNOW"] * ~water)


@pytest.mark.parametrize(
    "analysis, options, after",
    [
        ("analysis", {"wrfbdy": "wrfbdy_before"}, "wrfbdy_after"),
        ("low_before", {"wrfinput": "low_wrfinput"}, "low_after"),
        ("low_before", {"wrfinput": "low_wrfinput"}, "low_after_lsm"),
    ],
)
def test_it_equals_wrfda(analysis, options, after):
    folder = outside_data("wrf/update_bc")
    options = {key: folder / f"{name}.nc" for key, name in options.items()}
    update_boundaries(folder / f"{analysis}.nc", "new.nc", update_lsm="lsm" in after, **options)
    found = read("new.nc")
    for name, values in read(folder / f"{after}.nc").items():
        np.testing.assert_allclose(found[name], values, rtol=1.2e-7, err_msg=name)


def edit(path, name, value):
    with netCDF4.Dataset(path, "r+") as file:
        if value is None:
            file.renameVariable(name, "OTHER")
        else:
            file[name][0, 0, 0] = value


@pytest.mark.wide
@pytest.mark.parametrize(
    "spoil, options, cause",
    [
        (lambda: state(times=TIMES[1:2]), {}, "starts at 2020-02-29T18:00:00: give record=1"),
        (lambda: state(times=TIMES[2:]), {}, "boundaries that start at that time"),
        (lambda: state(times=TIMES), {}, "has 3 times"),
        (lambda: boundaries(DX=1e4), {}, "DX is 30000"),
        (lambda: boundaries(USE_THETA_M=0), {}, "differ in USE_THETA_M"),
        (lambda: boundaries(HYBRID_OPT=0), {}, "differ in HYBRID_OPT"),
        (lambda: edit("a.nc", "MUB", None), {}, "has no MUB"),
        (lambda: edit("a.nc", "THM", None), {}, "has no THM"),
        (lambda: edit("a.nc", "V", np.nan), {}, "V in a.nc has missing or non-finite"),
        (lambda: edit("b.nc", "PH_BTYE", np.inf), {}, "PH_BTYE in b.nc has missing"),
        (lambda: edit("a.nc", "T", 3), {}, "THM in a.nc is up to"),
        (lambda: edit("a.nc", "U", 3e38), {}, "beyond what b.nc can hold"),
        (
            lambda: write("i.nc", {"IVGTYP": np.ones((1, NX, NY))}, {"Times": TIMES[:1]}),
            {"wrfbdy": None, "wrfinput": "i.nc"},
            "give files of one domain",
        ),
        (lambda: state("i.nc", TIMES[1:]), {"wrfbdy": None, "wrfinput": "i.nc"}, "give files of one time"),
        (None, {"wrfbdy": "a.nc"}, "give a wrfbdy file"),
        (None, {"wrfbdy": None}, "no boundary to update"),
        (None, {"wrfinput": "a.nc"}, "analysis_output="),
        (None, {"analysis_output": "new.nc"}, "two names"),
        (None, {"analysis_output": "a.nc", "overwrite": True}, "never replaced"),
        (None, {"time": "noon"}, "time=noon is not valid"),
        (None, {"record": 2}, "has 2 record"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(spoil, options, cause):
    state(), boundaries(), spoil and spoil()
    before = set(Path().iterdir())
    with pytest.raises(InputError, match=cause):
        update_boundaries("a.nc", "new.nc", **{"wrfbdy": "b.nc"} | options)
    assert set(Path().iterdir()) == before
