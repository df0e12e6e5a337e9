"""A kernel as a torch custom operator, `torch.ops.ndmd_fast.<name>`, with a short cut for eager calls."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

# `torch.library.custom_op` would import torch._dynamo on the first call, which takes longer than a small fit.
_LIBRARY = torch.library.Library("ndmd_fast", "DEF")
_PLAIN_TENSORS = (Tensor, torch.nn.Parameter)


def _dense(arguments: tuple[Any, ...]) -> list[Any]:
    """Kernels read raw memory, so strides and torch's lazy conjugation and negation must be made real."""
    return [
        item.resolve_conj().resolve_neg().contiguous()
        if isinstance(item, Tensor) and (not item.is_contiguous() or item.is_conj() or item.is_neg())
        else item
        for item in arguments
    ]


def is_eager(tensor: Tensor) -> bool:
    """Whether a call on this tensor may pass by the dispatcher."""
    return not torch.compiler.is_compiling() and type(tensor) in _PLAIN_TENSORS and not tensor.is_meta


def first_derivative_only(backward: Callable[..., Any]) -> Callable[..., Any]:
    """`once_differentiable`, at no cost in the usual backward pass, which records no graph."""
    guarded = once_differentiable(backward)
    return lambda ctx, *grads: (guarded if torch.is_grad_enabled() else backward)(ctx, *grads)


class Operator:
    """Calls `kernel` with dense tensors; `fake` gives the shapes of its outputs.

    Compiled, fake and meta tensors go through the registered operator. Eager calls run the same kernel and the same
    derivative without the dispatcher, whose trip through Python costs as much as a small transform.
    """

    def __init__(self, schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> None:
        self._name = _LIBRARY.define(schema)
        self.run = self._eager = lambda *arguments: kernel(*_dense(arguments))
        _LIBRARY.impl(self._name, self.run, "CompositeExplicitAutograd")
        self.registered = getattr(torch.ops.ndmd_fast, self._name).default
        torch.library.register_fake(self.registered, fake, lib=_LIBRARY)

    def set_derivative(self, save: Callable[..., None], backward: Callable[..., tuple[Tensor, ...]]) -> None:
        """`save(ctx, inputs, output)` keeps what `backward(ctx, *grads)` needs for the leading inputs' gradients."""

        def forward(ctx: Any, *inputs: Any) -> Any:
            output = self.run(*inputs)
            save(ctx, inputs, output)
            return output

        def eager_backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
            leading = backward(ctx, *grads)
            return *leading, *[None] * (len(ctx.needs_input_grad) - len(leading))

        def registered_save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            ctx.no_gradients = [[None] * len(item) if isinstance(item, list) else None for item in inputs]
            save(ctx, inputs, output)

        def registered_backward(ctx: Any, *grads: Tensor) -> tuple[Any, ...]:
            leading = backward(ctx, *grads)
            return *leading, *ctx.no_gradients[len(leading) :]

        methods = {"forward": staticmethod(forward), "backward": staticmethod(first_derivative_only(eager_backward))}
        function: Any = type(self._name, (torch.autograd.Function,), methods)
        self._eager = function.apply
        torch.library.register_autograd(
            self.registered, once_differentiable(registered_backward), setup_context=registered_save, lib=_LIBRARY
        )

    def __call__(self, *arguments: Any) -> Any:
        if not is_eager(arguments[0]):
            return self.registered(*arguments)
        return self._eager(*arguments) if torch.is_grad_enabled() else self.run(*arguments)
