"""Which solver takes which problem. The subject for the kind of data goes down its rows, and takes the first that fits.

| Data         | If                                     | Prior                       | Solver                        |
|--------------|----------------------------------------|-----------------------------|-------------------------------|
| Any          | recipe="paper" or "neural"             | The paper's networks        | `training`: Adam, L-BFGS      |
| Visibilities | The source spans many fringes          | `sky.jets`: components      | Their posterior mode          |
| Visibilities | Otherwise                              | `sky.compact`               | `inference.langevin`          |
| Samples      | Fixed stations report at shared times  | `priors.covariance`         | `inference.table`, kriging    |
| Samples      | Otherwise                              | `priors.bands`              | `inference.matrix_free`       |
| Measurements |                                        | `priors.bands`              | `inference.matrix_free`       |
"""

from importlib import import_module
from typing import Any, cast

from ndmd_fast.errors import InputError
from ndmd_fast.result.data_kinds import kind_of
from ndmd_fast.subject import Options, Subject

# For each kind of data: its module, and the options that only it takes.
_SUBJECTS = {
    "visibilities": ("ndmd_fast.sky.subject", ("fov_uas", "flux", "data_terms", "gains", "stokes", "imager")),
    "samples": ("ndmd_fast.fields.samples", ("holdout", "transform")),
    "measurements": ("ndmd_fast.fields.operator", ("holdout",)),
}


def load_data(source: Any) -> Any:
    if kind_of(source):
        return source
    from ndmd_fast.io import load  # astropy is slow to import, and data in memory do not need it

    return load(source)


def subject_for(data: Any, options: Options) -> Subject:
    kind = str(kind_of(data))
    module, own = _SUBJECTS[kind]
    for name in (name for _, names in _SUBJECTS.values() for name in names if name not in own):
        if not isinstance(value := getattr(options, name), bool) and value != getattr(Options, name):
            raise InputError(f"{name}= does not apply to {kind}, which these data are; leave it out")
    return cast(Subject, import_module(module))
