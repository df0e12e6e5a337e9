"""The state of an unfinished fit on disk: a NumPy archive of plain arrays, replaced atomically."""

import os
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
import torch

from ndmd_fast.atomic import atomic_path
from ndmd_fast.errors import InputError

_SECONDS_BETWEEN_WRITES = 10.0
_IDENTITY = "identity"


class KeptPath(str):
    """The name of a checkpoint that outlasts its fit. The caller deletes it, once the result is on disk."""


class Checkpoint:
    """Named sections of arrays. `identity` holds, as text, all that must be the same for a fit to be resumed."""

    def __init__(self, path: str | os.PathLike[str], identity: Mapping[str, str], *, resume: bool):
        self.path, self._kept = Path(path).expanduser(), isinstance(path, KeptPath)
        self._sections: dict[str, dict[str, np.ndarray]] = {}
        self._next_write = 0.0
        if not self.path.exists():
            self._sections[_IDENTITY] = {name: np.array(text) for name, text in identity.items()}
            try:
                self._flush()  # a bad path should fail now, not an hour into the fit
            except OSError as error:
                raise InputError(f"the checkpoint {self.path} {error.strerror}") from error
        elif resume:
            self._load(identity)
        else:
            raise InputError(f"{self.path} exists; resume to go on from this checkpoint, or delete it to start again")

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_write

    def recall(self, section: str) -> dict[str, np.ndarray]:
        return {name: array.copy() for name, array in self._sections.get(section, {}).items()}

    def write(self, sections: Mapping[str, Mapping[str, np.ndarray]]) -> None:
        for section, arrays in sections.items():
            self._sections[section] = {name: np.array(array) for name, array in arrays.items()}
        began = time.monotonic()
        try:
            self._flush()
        except OSError as error:  # a full disk should cost the checkpoint, not the fit
            warnings.warn(f"the fit goes on, but its checkpoint {self.path} {error.strerror}", stacklevel=2)
        self._next_write = time.monotonic() + max(_SECONDS_BETWEEN_WRITES, 20 * (time.monotonic() - began))

    def store(self, section: str, tensors: Mapping[str, torch.Tensor]) -> None:
        self.write({section: {name: tensor.cpu().numpy() for name, tensor in tensors.items()}})

    def restore(self, section: str, tensors: Mapping[str, torch.Tensor], is_sound: Callable[[], bool]) -> None:
        """Copy a section into live tensors, if it was stored, and if `is_sound()` then holds.

        On another machine or number of threads a search can end elsewhere, and the saved state then means nothing.
        """
        saved = self._sections.get(section)
        if saved is None:
            return
        if {name: array.shape for name, array in saved.items()} == {name: t.shape for name, t in tensors.items()}:
            fresh = {name: tensor.clone() for name, tensor in tensors.items()}
            for name, tensor in tensors.items():
                tensor.copy_(torch.from_numpy(saved[name]))
            if is_sound():
                return
            for name, tensor in tensors.items():
                tensor.copy_(fresh[name])
        warnings.warn(f"the search ended differently from that in {self.path}, so training starts again", stacklevel=2)

    def discard(self) -> None:
        if not self._kept:
            self.path.unlink(missing_ok=True)

    def _flush(self) -> None:
        flat = {f"{section}/{name}": a for section, arrays in self._sections.items() for name, a in arrays.items()}
        with atomic_path(self.path) as scratch, scratch.open("wb") as file:
            np.savez(file, **flat)  # type: ignore[arg-type]

    def _load(self, identity: Mapping[str, str]) -> None:
        try:
            with self.path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                for key in archive.files:
                    section, _, name = key.rpartition("/")
                    self._sections.setdefault(section, {})[name] = archive[key]
            saved = self._sections[_IDENTITY]
        except Exception as error:  # zipfile, zlib and NumPy each have their own ways to refuse a file
            raise InputError(f"{self.path} is damaged or is not a checkpoint; delete it to start again") from error
        changed = [name for name, text in identity.items() if str(saved.get(name)) != text]
        if changed:
            raise InputError(
                f"{self.path} is the checkpoint of a fit with different {', '.join(changed)}; "
                "repeat that fit's data and settings, or delete the checkpoint to start again"
            )
