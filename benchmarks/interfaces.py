"""The time and memory of each public call and command, on a simulated input and on one ten times as large.

    python benchmarks/interfaces.py                # every row, worst first
    python benchmarks/interfaces.py fit:sky load   # the rows whose names start so; --list names them
    python benchmarks/interfaces.py --threads fit  # also on one thread

A row stands beside its quickest rival, or else beside the work that it needs. The worst loses the most CPU seconds to
that on the large input. The row `real:M87` runs only if it is named, and needs ehtim and NDMD_TEST_DATA.
"""

import argparse
import contextlib
import os
import sys
import tempfile
import warnings
import zlib
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from unittest import mock

import field_inputs
import jet_suite
import numpy as np
import pandas as pd
import problems
import rivals
import torch
import xarray as xr
from astropy.io import fits
from measuring import HEADER, Job, describe_machine, markdown, ndmd, python, timed

import ndmd_fast as nd
from ndmd_fast import analysis, fit, ops, report, simulate
from ndmd_fast.inference.langevin import Sampler
from ndmd_fast.kernels.instructions import Movie, Product

ROWS = {}  # name: (the Job for a size, its sizes)
FITS = {}  # (row, size): the result, for the rows that use one
SCENE, FOV_UAS = simulate.turbulent_disk(seed=41), 160


def row(name, make, sizes=(1, 10)):
    ROWS[name] = make, sizes


def fitting(name, size, data, **options):
    def call():
        FITS[name, size] = fit(data, progress=False, device="cpu", **options)
        return FITS[name, size]

    return call


def fitted(name, size=1):
    if (name, size) not in FITS:
        ROWS[name][0](size).ours()
    return FITS[name, size]


def transform_of(array):
    """The yardstick of any work that looks at each value a few times."""
    values = np.asarray(array)
    return {"one FFT of it": partial(np.fft.fft2 if values.ndim > 1 else np.fft.fft, values)}


# Fits of the sky. The paper's recipe is timed for a step, and extrapolated to its 12,000.


@cache
def night(size, scene=SCENE, **options):
    return simulate.observe(scene, cadence_seconds=60 / size, seed=41, **options)


def sky_fit(name, scene=SCENE, array="eht2017", gains=False, **options):
    def make(size):
        data = night(size, scene, array=array, gains=gains)
        frames, hours = len(np.unique(data.time)), np.unique(data.time)[:: 8 * size]
        truth = scene.movie(hours, npix=64, fov_uas=FOV_UAS)

        def error(result):
            movie = result.movie(hours, npix=64, fov_uas=FOV_UAS)
            return float(
                analysis.normalised_error(
                    analysis.align(movie, truth, each_frame=True) if gains else movie, truth
                ).mean()
            )

        # The dense matrix of the large input would take gigabytes, so the rival always has the small one.
        step = rivals.paper_step(problems.Size(64, frames // size, len(data) // frames))
        steps = options["recipe"].steps if name == "fit:sky, paper's recipe" else 12_000
        ours = fitting(name, size, data, gains=gains, **options)
        return Job(ours, {"the paper's recipe in torch, small": step}, error, steps)

    return name, make


row(*sky_fit("fit:sky, turbulent"))
row(*sky_fit("fit:sky, ngEHT with gains", array="ngeht", gains=True))
row(*sky_fit("fit:sky, periodic", simulate.ring_with_spot(omega=6.1)), (1,))
row(*sky_fit("fit:sky, still and polarised", simulate.polarise(simulate.still_ring()), gains=True, stokes="IQU"), (1,))
row(*sky_fit("fit:sky, neural recipe", recipe="neural"), (1,))
row(*sky_fit("fit:sky, paper's recipe", recipe=replace(nd.Recipe.named("paper"), steps=20, zernike_steps=0)), (1,))


def jet_fit(epochs):
    jet = jet_suite.Jet(141)
    data = jet_suite.observe(jet, np.arange(epochs) * 0.7 / jet.speed)[0]
    return Job(
        fitting("fit:jet, 1 and 10 epochs", epochs, data), {"100 FFTs of 512² an epoch": ffts}, repeats=100 * epochs
    )


def real_night(_):
    path = Path(os.environ["NDMD_TEST_DATA"], "eht/SR1_M87_2017_101_lo_hops_netcal_StokesI.uvfits")
    return Job(fitting("real:M87", 1, path), {"eht-imaging": partial(rivals.eht_imaging, path)})


def sampler_step(_):
    """Of the last run of a default fit."""
    with mock.patch.object(Sampler, "__init__", autospec=True, side_effect=Sampler.__init__) as made:
        fit(night(1), gains=False, progress=False, device="cpu")
    sampler, products = made.call_args.args[0], 0
    for each in sampler.program.instructions:
        if isinstance(each, Product):
            products += each.rows * each.columns * each.depth
        elif isinstance(each, Movie):
            products += len(each.cycles) * each.functions.size + 4 * each.counts.sum() * len(each.functions)
    square, name = problems.random(1024, 1024), "as many multiply-adds in a product of "
    yardsticks = {name + "torch": lambda: square @ square, name + "NumPy": partial(np.dot, *[square.numpy()] * 2)}
    return Job(partial(sampler.advance, 100), yardsticks, repeats=100 * sampler.count * products / 1024**3)


ffts = partial(torch.fft.rfft2, problems.random(512, 512))
row("fit:jet, 1 and 10 epochs", jet_fit)
row("real:M87", real_night, (1,))
row("sampler:100 steps", sampler_step, (1,))

# Fits of fields, each with its prediction at a thousand points that it has not seen.


def field_fit(name, readings_of, rival):
    def make(size):
        readings = readings_of(size)
        ours = fitting(name, size, readings.data)
        yardstick = {rival.__name__.replace("_", " "): partial(rival, readings.data, readings.points)}
        return Job(lambda: ours().predict(**readings.points).value, yardstick, readings.error)

    row(name, make)


def cine_fit(size):
    data, mask, truth = field_inputs.cine(round(30.4 * size**0.5))
    ours, yardstick = fitting("fit:cine", size, data), partial(rivals.total_variation, data.value, mask)
    return Job(
        lambda: ours().movie().values,
        {"total variation": yardstick},
        lambda movie: np.linalg.norm(movie - truth) / np.linalg.norm(truth),
    )


STATIONS = "fit:50 and 500 stations"
field_fit(STATIONS, lambda size: field_inputs.stations(50 * size, 168), rivals.kriging)
field_fit("fit:168 and 1,680 hours", lambda size: field_inputs.stations(50, 168 * size), rivals.kriging)
field_fit("fit:300 stations, 120 months, gaps", lambda size: field_inputs.stations(30 * size, 120, 0.3), rivals.kriging)
field_fit("fit:1,000 floats", lambda size: field_inputs.floats(100 * size), rivals.local_kriging)
field_fit(
    "fit:10 cloudy images of 200 × 300",
    lambda size: field_inputs.cloudy_images(*(round(side * (size / 10) ** 0.5) for side in (200, 300))),
    rivals.local_kriging,
)
row("fit:cine of 30 × 96 × 96", cine_fit)

# Files, and what is done to data.


def network(size):
    data = field_inputs.stations(100 * size, 168).data
    return pd.DataFrame({"lon": data.x, "lat": data.y, "time": pd.to_datetime(data.time, unit="h"), "t2m": data.value})


def grid(size):
    axes = {"time": np.arange(20.0 * size), "lat": np.linspace(30, 40, 80), "lon": np.linspace(0, 12, 100)}
    return xr.DataArray(problems.random(20 * size, 80, 100).numpy(), axes, name="t2m")


def written(suffix, size):
    writers = {
        "uvfits": lambda path: simulate.write_uvfits(night(size, array="ngeht"), path),
        "csv": lambda path: network(size).to_csv(path, index=False),
        "parquet": lambda path: network(size).to_parquet(path),
        "xlsx": lambda path: network(size)[: 2000 * size].to_excel(path, index=False),
        "nc": lambda path: grid(size).to_netcdf(path),
    }
    if not (path := Path(f"data{size}.{suffix}")).exists():
        writers[suffix](path)
    return path


def loading(suffix, library, read, size):
    return Job(partial(nd.load, path := written(suffix, size)), {library: partial(read, path)})


def groups_of(path):
    with fits.open(path) as hdus:
        return np.array(hdus[0].data.data), [hdus[0].data.par(name) for name in hdus[0].data.parnames]


for suffix, *reader in (
    ("uvfits", "astropy", groups_of),
    ("csv", "pandas", partial(pd.read_csv, parse_dates=["time"])),
    ("parquet", "pandas", pd.read_parquet),
    ("xlsx", "pandas", pd.read_excel),
    ("nc", "xarray", xr.load_dataset),
):
    row(f"load:{suffix}", partial(loading, suffix, *reader))

for name, call in {
    "data:average": lambda data: data.average(seconds=120),
    "data:select": lambda data: data.select(uv_min=1e9),
    "data:inflate_sigma": lambda data: data.inflate_sigma(fraction=0.02),
    "data:deblur": lambda data: data.deblur(),
    "simulate:write_uvfits": lambda data: simulate.write_uvfits(data, "out.uvfits", overwrite=True),
    "simulate:observe": lambda data: simulate.observe(SCENE, array=data, gains=True),
}.items():
    row(name, lambda size, call=call: Job(partial(call, data := night(size, array="ngeht")), transform_of(data.vis)))

# Results. The large input has ten times the frames of the sky, or ten times the stations.


def on_result(call, source, needs, size):
    result = fitted(source, size if source == STATIONS else 1)
    time = np.linspace(*result.times[[0, -1]], 97 * size) if source != STATIONS else result.times
    return Job(partial(call, result, time), needs(result, time))


def products(count, blur=lambda movie: movie):
    def needs(result, time):
        modes = problems.random(1 + 2 * result.spectrum.sizes["mode"], *result.movie(time[:1]).shape[1:])
        dynamics = problems.random(len(time), len(modes))
        return {
            f"{count} × the sum of modes": lambda: [
                blur(torch.tensordot(dynamics, modes, 1)).sum() for _ in range(count)
            ]
        }

    return needs


def packing(result, time):
    return {"zlib on the movie": partial(zlib.compress, result.movie(time).values.tobytes(), 1)}


def packing_its_file(result, _):
    result.save("saved.nc", overwrite=True)
    return {"zlib on as many bytes": partial(zlib.compress, Path("saved.nc").read_bytes(), 1)}


def export(name, **options):
    return lambda result, time: result.export_movie(name, time, overwrite=True, **options)


def predict(result, time):
    low, high = zip(*((each.min(), each.max()) for each in (result.data.x, result.data.y, time)), strict=True)
    x, y, time = np.random.default_rng(0).uniform(low, high, (50_000, 3)).T
    return result.predict(x=x, y=y, time=time)


BOTH = {
    "movie": (lambda result, time: result.movie(time), products(1)),
    "std": (lambda result, time: result.std(time), products(32)),
    "sample_movies": (lambda result, time: result.sample_movies(time, count=4), products(4)),
    "modes": (lambda result, _: result.modes(), products(1)),
    "export_movie, NetCDF with std": (export("out.nc", std=True), packing),
    "save": (lambda result, _: result.save("out.nc", overwrite=True), packing_its_file),
    "open_result": (lambda *_: nd.open_result("saved.nc"), packing_its_file),
    "write_report": (lambda result, _: report.write_report(result, "out.html", overwrite=True), packing),
}
SKY = {
    "export_movie, FITS with beam and std": (
        export("out.fits", beam=True, std=True),
        products(32, lambda movie: torch.fft.irfft2(torch.fft.rfft2(movie))),
    ),
    "export_movie, HDF5": (export("out.h5"), packing),
    "calibrated": (lambda result, _: result.calibrated(), products(1)),
    "export_gains": (lambda result, _: result.export_gains("gains", overwrite=True), products(1)),
    "ring_figures": (lambda result, _: analysis.ring_figures(result), products(32)),
    "prune": (lambda result, _: analysis.prune(result), products(1)),
    "write_summary": (lambda result, _: report.write_summary(result, "out.png", overwrite=True), packing),
    "write_gif": (lambda result, _: report.write_gif(result, "out.gif", overwrite=True), packing),
}
MOVIE = "fit:sky, ngEHT with gains"
for name, (call, needs) in (BOTH | SKY).items():
    takes_times = name in ("movie", "std", "sample_movies") or name.startswith("export_movie")
    row(f"sky:{name}", partial(on_result, call, MOVIE, needs), (1, 10) if takes_times else (1,))
for name, (call, needs) in (BOTH | {"predict at 50,000 points": (predict, products(32))}).items():
    row(f"stations:{name}", partial(on_result, call, STATIONS, needs))


def measuring(call, source, size):
    result = fitted(source, size)
    return Job(partial(call, result), transform_of(result.movie(result.times[:: len(result.times) // 10 + 1])))


for call in analysis.components, analysis.jet_profile, analysis.apparent_speeds:
    row(f"analysis:{call.__name__}", partial(measuring, call, "fit:jet, 1 and 10 epochs"), (10,))
row(
    "analysis:polarisation_figures",
    partial(measuring, analysis.polarisation_figures, "fit:sky, still and polarised"),
    (1,),
)


@cache
def movie_of(size):
    return SCENE.movie(np.linspace(12.6, 14.2, 97 * size), npix=64, fov_uas=FOV_UAS)


SCORES = "rmse", "psnr", "ssim", "normalised_error", "dynamic_error", "cross_correlation", "align"
for name, call in {
    **{name: lambda movie, name=name: getattr(analysis, name)(movie, movie) for name in SCORES},
    "blur": lambda movie: analysis.blur(movie, 20),
    "mean_flow": analysis.mean_flow,
    "pattern_speed": lambda movie: analysis.pattern_speed(analysis.cylinder(movie, 25)),
}.items():
    row(f"analysis:{name}", lambda size, call=call: Job(partial(call, movie_of(size)), transform_of(movie_of(size))))

# Kernels, forward and backward.


def kernel(function, yardsticks, *arguments):
    steps = {name: problems.make_step(each, *arguments) for name, each in yardsticks.items()}
    return Job(problems.make_step(function, *arguments), steps)


def fourier(function, arguments, wrapped, size):
    size = problems.Size(100, 97, 16 * size)
    ours = partial(function, plan=problems.fourier_plan(size))
    yardsticks = {"torch": wrapped(rivals.separable(size, "cpu")), "FINUFFT": wrapped(rivals.finufft_plans(size))}
    return kernel(ours, yardsticks | {"torch, by hand": partial(ours, backend="reference")}, *arguments(size))


def crowded_frame(size):
    size = problems.Size(256, 1, 2000 * size, cycles=85)
    ours = partial(ops.nudft, plan=problems.fourier_plan(size))
    return kernel(ours, {"FINUFFT": rivals.finufft_plans(size)}, *problems.nudft_arguments(size))


def gains(size):
    model, *data = problems.gain_arguments(23, 10 * size, 157)
    ours, plain = (lambda model, on=on: ops.gain_marginal(model, *data, backend=on).loss for on in ("cpu", "reference"))
    return kernel(ours, {"torch": plain}, [model], [torch.ones(10 * size, dtype=torch.float64)])


def synthesis(size):
    shape, frame = (5000 * size, 168), torch.arange(168).repeat_interleave(500 * size)
    point = torch.randint(shape[0], frame.shape, generator=torch.Generator().manual_seed(0))
    ours = partial(ops.synthesis, plan=ops.plan_samples(point, frame, *shape))
    model = [problems.random(81, shape[0]), problems.random(168, 81)]
    return kernel(ours, {"torch": rivals.product_then_pick(point, frame, *shape)}, model, [problems.random(len(frame))])


row("ops:nudft", partial(fourier, ops.nudft, problems.nudft_arguments, lambda transform: transform))
row("ops:nudft, one crowded frame", crowded_frame)
row("ops:modal_visibilities", partial(fourier, ops.modal_visibilities, problems.modal_arguments, rivals.modal_with))
row("ops:gain_marginal", gains)
row("ops:synthesis", synthesis)

# Commands, each in a process of its own.


def saved(source):
    fitted(source).save("result.nc", overwrite=True)
    return "result.nc"


def places(size):
    network(size)[["lon", "lat", "time"]].assign(time=3.0).to_csv(path := "places.csv", index=False)
    return path


def command(name, words, sizes=(1, 10), needs=("importing torch and xarray", "import torch, xarray")):
    def make(size):
        given = words(size)
        return Job(partial(ndmd, name, *given), {needs[0]: partial(python, needs[1], *given)})

    row(f"ndmd {name}", make, sizes)


def to(path):
    return "-o", path, "--overwrite"


FIT = "a script with only the fit", "import ndmd_fast as nd; nd.fit(sys.argv[1], modes=0)"
command("--help", lambda _: [], (1,), ("starting Python", "pass"))
command("info", lambda size: [written("uvfits", size)])
command("fit", lambda size: [written("uvfits", size), "--modes", 0, *to("fit")], needs=FIT)
command("sweep", lambda _: [written("uvfits", 1), "--modes", 0, "-o", tempfile.mkdtemp(dir=".")], (1,), FIT)
command("demo", lambda _: to("demo"), (1,))
command("simulate", lambda size: ["turbulent_disk", "--cadence-seconds", 60 / size, *to("seen.uvfits")])
command("render", lambda size: [saved(MOVIE), "--frames", 97 * size, "--std", "--beam", *to("out.fits")])
command("measure", lambda _: [saved(MOVIE)], (1,))
command("report", lambda _: [saved(MOVIE), *to("out.html")], (1,))
command("predict", lambda size: [saved(STATIONS), places(size), *to("out.csv")])
command("selftest", lambda _: [], (1,))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="the starts of the rows' names")
    parser.add_argument("--list", action="store_true", help="only name the rows")
    parser.add_argument("--threads", action="store_true", help="also time each small input on one thread")
    options = parser.parse_args()
    names = [name for name in ROWS if name.startswith(tuple(options.names)) or not (options.names or "real:" in name)]
    if options.list or not names:
        parser.exit(not names, "\n".join(names or ["no such row; choose among", *ROWS]) + "\n")
    lines, failures = [], []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        for name in names:
            try:
                lines.append(timed(name, *ROWS[name], options.threads and not name.startswith("ndmd")))
                print(markdown(lines[-1].cells()), file=sys.stderr)
            except Exception as error:  # the other rows have taken minutes
                failures.append(f"{name} failed: {error!r}")
    lines.sort(key=lambda line: -line.seconds_lost)
    rows = HEADER, ["---"] * len(HEADER), *(line.cells() for line in lines)
    print(describe_machine(), "", *map(markdown, rows), *failures, sep="\n")
    parser.exit(bool(failures))


if __name__ == "__main__":
    main()
