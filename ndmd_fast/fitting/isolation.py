"""Keeping a fit apart from the caller's torch settings."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress

import torch

from ndmd_fast.host import borrowed
from ndmd_fast.result.insulation import insulated


@contextmanager
def isolated_torch() -> Iterator[None]:
    """Gradients on and no autocast, for the calling thread alone.

    The default dtype and the global generator belong to the whole process, so a fit neither sets nor relies on them:
    a tensor that is made from nothing or from integers names its dtype, and a draw names its generator.
    """
    with (
        insulated(),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.autocast("cuda" if torch.cuda.is_available() else "cpu", enabled=False),
    ):
        yield


def full_float32(device: torch.device) -> AbstractContextManager[None]:
    """cuDNN rounds to TF32 by default, which makes a convolution look nonlinear. The process has one such setting."""
    return borrowed("TF32", _without_tf32) if device.type == "cuda" else nullcontext()


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Torch has old switches, and new ones since 2.9. It refuses to read the old once a caller has set the new."""
    cudnn = torch.backends.cudnn
    with ExitStack() as back:
        with suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                torch.set_float32_matmul_precision("highest")
                back.callback(torch.set_float32_matmul_precision, precision)
        with suppress(RuntimeError):
            if cudnn.allow_tf32:
                cudnn.allow_tf32 = False
                back.callback(setattr, cudnn, "allow_tf32", True)
        for owner in (torch.backends.cuda.matmul, getattr(cudnn, "conv", None)):
            with suppress(AttributeError):
                if owner is not None and owner.fp32_precision == "tf32":
                    owner.fp32_precision = "ieee"
                    back.callback(setattr, owner, "fp32_precision", "tf32")
        yield
