"""The choice between lines and a continuum, and what each forecasts."""

import numpy as np
import pytest
from sensor_fields import AXIS, TIMES, at_stations, errors, observe, quick_fit, rms, travelling_wave, turbulence

import ndmd_fast as nd

LONG = np.linspace(0, 1, 96)


@pytest.mark.parametrize(
    "wavenumbers",
    [[(1, 1), (2, 4), (3, 3)], [(1, 2), (2, 1), (1, 1)], [(5, 5), (1, 7), (6, 4)], [(8, 8), (2, 3), (7, 1)]],
    ids=["slow and close", "equal", "equal and close", "near Nyquist"],
)
def test_standing_waves_are_found_and_forecast(wavenumbers):
    def field(x, y, t):
        return sum(
            np.sin(m * np.pi * x) * np.sin(n * np.pi * y) * np.cos(np.pi * np.hypot(m, n) * t) for m, n in wavenumbers
        )

    axis = np.linspace(0, 1, 40)
    t, y, x = np.meshgrid(np.linspace(0, 1, 13), axis, axis, indexing="ij")
    seen = np.random.default_rng(0).random(t.shape) < 0.4
    result = quick_fit(observe(field, x[seen], y[seen], t[seen], noise=0))
    frequencies = np.unique(np.pi * np.hypot(*np.transpose(wavenumbers)).round(9))
    assert np.sort(result.spectrum.omega.values) == pytest.approx(frequencies, abs=0.03)
    assert rms(errors(result, field, np.linspace(0, 1, 13), axis, axis)) < 0.002
    assert rms(errors(result, field, [1.2, 1.5], axis, axis)) < 0.01


def test_a_damped_wave_keeps_its_rate_of_decay():
    def field(x, y, t):
        return np.exp(-1.5 * t) * np.cos(4 * x - 2 * y - 17 * t)

    spectrum = quick_fit(at_stations(field)).spectrum
    assert spectrum.alpha.values == pytest.approx([-1.5], abs=0.05)
    assert spectrum.omega.values == pytest.approx([17], abs=0.05)


@pytest.fixture(scope="module")
def turbulent():
    return nd.fit(at_stations(turbulence, times=LONG, noise=0.2), progress=False)


def test_turbulence_is_denoised_and_its_noise_is_measured(turbulent):
    assert rms(errors(turbulent, turbulence, LONG)) < 0.13
    assert turbulent.provenance["notes"]["estimated_sigma"] == pytest.approx(0.2, rel=0.15)


def test_turbulence_is_forecast_briefly_and_then_fades(turbulent):
    persistence = turbulent.movie([1.0], x=AXIS, y=AXIS).values - turbulence(AXIS, AXIS[:, None], 1.03)
    assert rms(errors(turbulent, turbulence, 1.03)) < rms(persistence)
    later = turbulent.movie(np.linspace(1.4, 3, 20), x=AXIS, y=AXIS)
    assert float(later.std("time").max()) < 0.2  # one of its waves lies far from the others, and is a line


def test_error_bars_cover_the_truth_and_grow_into_the_forecast(turbulent):
    spread = turbulent.std(LONG, x=AXIS, y=AXIS).values
    assert 0.8 < np.mean(np.abs(errors(turbulent, turbulence, LONG)) < 1.645 * spread) < 0.98
    assert rms(turbulent.std([1.5, 2.0], x=AXIS, y=AXIS)) == pytest.approx(1, rel=0.3)


def test_a_cycle_amid_turbulence_outlasts_it():
    def cycle(x, y, t):
        return 2 * (1 + x) * np.cos(90 * t + y)

    result = quick_fit(at_stations(lambda *where: cycle(*where) + turbulence(*where), times=LONG, noise=0.1))
    assert result.spectrum.omega.values[0] == pytest.approx(90, abs=0.05) and result.spectrum.fade[0] == 0
    assert result.provenance["notes"]["bank_modes"] > 0
    assert rms(errors(result, cycle, np.linspace(1.5, 1.6, 8))) < 0.6


def test_a_frequency_has_an_honest_error():
    spectrum = nd.fit(at_stations(noise=0.1), progress=False).spectrum
    assert abs(spectrum.omega.item() - 17) < 4 * spectrum.omega_error.item() < 0.15


def test_a_still_field_gets_no_modes():
    assert quick_fit(at_stations(lambda x, y, t: travelling_wave(x, y, 0))).spectrum.sizes["mode"] == 0


@pytest.mark.parametrize(("field", "modes", "most_error"), [(travelling_wave, 3, 0.02), (turbulence, 8, 0.4)])
def test_the_number_of_modes_can_be_set(field, modes, most_error):
    result = quick_fit(at_stations(field), modes=modes)
    assert result.spectrum.sizes["mode"] == modes
    assert rms(errors(result, field, TIMES)) < most_error
    assert rms(result.movie([2.0, 3.0], x=AXIS, y=AXIS)) < 1


def test_no_modes_give_the_mean_field():
    result = quick_fit(at_stations(count=80), modes=0)
    assert rms(errors(result, travelling_wave, TIMES).mean(0)) < 0.08
    assert result.spectrum.sizes["mode"] == 0
