"""A linear layer that draws its weights from a given generator, and so leaves torch's global one alone."""

import torch
from torch import Tensor, nn


class Dense(nn.Module):
    """`nn.Linear`, with the same distribution of starting weights."""

    def __init__(self, inputs: int, outputs: int, generator: torch.Generator, dtype: torch.dtype = torch.float32):
        super().__init__()

        def uniform(*shape: int) -> nn.Parameter:
            return nn.Parameter((2 * torch.rand(shape, generator=generator, dtype=dtype) - 1) / inputs**0.5)

        self.weight, self.bias = uniform(outputs, inputs), uniform(outputs)

    def forward(self, features: Tensor) -> Tensor:
        return nn.functional.linear(features, self.weight, self.bias)
