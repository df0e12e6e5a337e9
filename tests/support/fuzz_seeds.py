"""Small sound files for the parsers, from which the tests and fuzz/run.py derive damaged ones."""

import numpy as np
import uvfits_files as made
import xarray as xr

TABLES = {
    "dates": "Title\nid,lat,lon,time,temp (K),err\nA,50.1,6.9,2024-01-02T06:00Z,280,0.5\nB,59,-10,2024-01-13,281.5,1\n",
    "german": "x;y;Datum;Zeit;Wert\n1,5;2;13.01.2024;06:00;1.013,2\n2,5;3;14 Jan 2024;6:30 pm;-999\n",
    "parts": "lon lat year month day hour value\n1 2 2024 1 31 6 0.5\n3 4 2024 2 1 1230 1.5\n",
    "epoch": "x\ty\ttimestamp\tu\tv\n1\t2\t1704175200\t3\t4\n2\t3\t1704175300\t3\t4\n",
    "eht": "#SRC:M87,DATE(MJD):57850,FREQ:227GHz\n#time(UTC),T1,T2,U(lambda),V(lambda),Iamp(Jy),Iphase(d),Isigma(Jy)\n"
    "1.5,AA,JC,62080.0,-33618.0,0.04,-12.7,0.006\n1.5,AA,SM,62081.0,-33619.0,0.03,0.3,0.004\n",
    "circular": "# MJD: 57850 RF: 227 GHz\nmjd T1 T2 U V RRamp RRphase LLamp LLphase RRsigma LLsigma flag source\n"
    "57850.1 AA JC 620 -336 0.4 -12 0.5 9 0.1 0.1 0 M87\n57850.2 AA SM 621 -337 0.3 3 0.3 1 0.1 0.1 1 M87\n",
    "laboratory": "WellName,lat,lon,depth,Analyte,SampleDate,Result,Unit\nW1,51d56'N,10 15 W,3,Zn,40100,12.5,mg/l\n"
    "W1,51d56'N,10 15 W,3,Zn,40100,12.5,mg/l\nW2,52°N,9°W,4,Zn,40130,1,mg/L\n",
    "zones": "x (km),y,time,tz,h (m),h_err\n,ft,,,,%\n0,0,2021-10-31 02:30,Europe/Vienna,1,2\n"
    "900,5,2021-10-31 02:30,UTC+1,2,2\n901,6,2021-10-31 03:00,EST,99,1\n",
    "wide": "site,lon,lat,13/01/66,14/01/71\nA,1,2,3,4\nB,5,6,7,NA\n",
}
DATES = ["2024-01-31T12:00:00.5+01:00", "13/01/66\n1/2/71", "Mon, 3 Feb 2024 6:30 pm", "20240131\n20240201", "40100.5"]
DATES += ["12:30\n24:00", "1704175200", "2024年1月31日", "Jan 2024", "31.1.24 0630"]
NUMERALS = ["1.013,25\n2,5", "1,234.5\n-999", "(12)\n3-", "1d3\n1e20\n7", "47°30'36\"S", "48d06m30sN", "<0.5", "1 000"]


def uvfits(folder):
    bands = made.table("AIPS FQ", FRQSEL=[1], IF_FREQ=[[0, 5e8]], CH_WIDTH=[[1e6, 1e6]], SIDEBAND=[[1, 1]])
    sources = made.table("AIPS SU", **{"ID._NO.": [1]}, SOURCE=["M87"], RAEPO=[187.7], DECEPO=[12.4])
    stations = made.antennas(POLTYA=["X", "R", "R"], POLAA=[0.0] * 3)
    pairs = made.parameters(SOURCE=np.ones(6), INTTIM=np.ones(6))
    header = {"cards": {"DATE-OBS": "2023-02-25", "POLCONV": "avg"}, "history": ["AIPS WTSCAL = 2.0"]}
    tables = [stations, bands, sources, made.table("AIPS CL", REAL1=[1.0])]
    return [
        made.write(folder / "full", made.cells(2, 2, 4), pairs, tables, **header).read_bytes(),
        made.write(folder / "plain").read_bytes(),
    ]


def classic_netcdf(folder):
    time = ("time", [58.0, 60.0], {"units": "days since 2024-01-01 06:00 0:00", "calendar": "noleap"})
    packed = (("time", "lat", "lon"), np.ones((2, 2, 2), "i2"), {"scale_factor": 0.5, "valid_range": [0, 9]})
    ragged = {"size": ("site", [2, 1], {"sample_dimension": "obs"}), "x": ("site", [1.0, 2]), "y": ("site", [3.0, 4])}
    ragged["depth"] = ("obs", [1.0, 2, 3], {"positive": "down"})
    datasets = [
        xr.Dataset({"t2m": packed}, {"time": time, "lat": [1.0, 2.0], "lon": [3.0, 4.0]}),
        xr.Dataset(ragged | {name: ("obs", [1.0, 2, 3]) for name in ("time", "value")}),
    ]
    for number, dataset in enumerate(datasets):
        dataset.to_netcdf(folder / f"grid{number}", engine="scipy", unlimited_dims=["time"][number:])
    return [(folder / f"grid{number}").read_bytes() for number in range(len(datasets))]
