"""Q and U as format version 2 stored them: I × `carried` + modes of their own, on a square of the field."""

from dataclasses import replace

import torch
import xarray as xr
from torch import Tensor

from ndmd_fast.model import Channel, DirectSpectrum, LatticeModes, ModeField, NeuralDMD, Posterior, pixel_centres


@torch.no_grad()
def polarised_component(stored: xr.Dataset, total: Channel, stokes: str) -> Channel:
    """Q or U, with the modes of I and then their own."""
    own = {str(name): torch.tensor(values.values) for name, values in stored.data_vars.items()}
    part, npix, side = "QU".index(stokes), total.domain.shape[0], own["carried"].shape[-1]
    corner = int(stored.attrs["first_row"]), int(stored.attrs["first_column"])
    spectrum, (down, across) = total.model.spectrum(), (pixel_centres(npix)[first : first + side] for first in corner)

    def sampled(field: ModeField) -> Tensor:
        return field.on_grid(across, down)

    def joined(shared: Tensor, added: Tensor) -> Tensor:
        return torch.cat([spectrum.static.float() * shared[:1] + added[:1], shared[1:], added[1:]])

    ones, carrier = torch.ones_like(own["omega"]), sampled(total.model.modes)
    amplitudes = torch.cat([ones.new_ones(1), torch.polar(spectrum.modulus, spectrum.phase), ones])
    rates = torch.cat([spectrum.alpha, 0 * ones]), torch.cat([spectrum.omega, own["omega"]])
    modes = LatticeModes.from_values(joined(carrier * own["carried"][part], own["modes"][:, part]))
    model = NeuralDMD(modes, DirectSpectrum.from_values(*rates, amplitudes), torch.cat([total.model.fade, own["fade"]]))
    y_edges, x_edges = (
        (start + (end - start) * first / npix, start + (end - start) * (first + side) / npix)
        for first, (start, end) in zip(corner, (total.domain.y_edges, total.domain.x_edges), strict=True)
    )
    domain = replace(total.domain, x_edges=x_edges, y_edges=y_edges, shape=(side, side), light_curve=None, name=stokes)
    domain, drawn = replace(domain, value_scale=domain.value_scale * (side / npix) ** 2), total.posterior
    if drawn is None or "mode_draws" not in own:
        return Channel(model.requires_grad_(False), domain, None)

    count = min(len(drawn), len(own["mode_draws"]))
    shared = (
        sampled(drawn.mode_deviations(k)) * own["fraction"][part] + carrier * own["carried_draws"][k, part]
        for k in range(count)
    )
    deviations = torch.stack(list(map(joined, shared, own["mode_draws"][:count, :, part])))
    omega = torch.cat([drawn.omega[:count], own["omega_draws"][:count]], 1)
    alpha = torch.cat([drawn.alpha[:count], 0 * own["omega_draws"][:count]], 1)
    return Channel(model.requires_grad_(False), domain, Posterior(deviations, omega, alpha))
