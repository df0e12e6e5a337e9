"""A kernel as a torch custom operator, `torch.ops.ndmd_fast.<name>`, with a short cut for eager calls."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

# `torch.library.custom_op` would import torch._dynamo on the first call, which takes longer than a small fit.
_LIBRARY = torch.library.Library("ndmd_fast", "DEF")
_PLAIN_TENSORS = (Tensor, torch.nn.Parameter)


def _dense(argument: Any) -> Any:
    """Kernels read raw memory, so strides and torch's lazy conjugation and negation must be made real."""
    return argument.resolve_conj().resolve_neg().contiguous() if isinstance(argument, Tensor) else argument


class Operator:
    """Calls `kernel` with dense tensors; `fake` gives the shapes of its outputs.

    Compiled, fake and meta tensors go through the registered operator. Eager calls run the same kernel and the same
    derivative without the dispatcher, whose trip through Python costs as much as a small transform.
    """

    def __init__(self, schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> None:
        self._name = _LIBRARY.define(schema)
        self._run = self._eager = lambda *arguments: kernel(*map(_dense, arguments))
        _LIBRARY.impl(self._name, self._run, "CompositeExplicitAutograd")
        self.registered = getattr(torch.ops.ndmd_fast, self._name).default
        torch.library.register_fake(self.registered, fake, lib=_LIBRARY)

    def set_derivative(self, save: Callable[..., None], backward: Callable[..., tuple[Tensor, ...]]) -> None:
        """`save(ctx, inputs, output)` keeps what `backward(ctx, *grads)` needs for the leading inputs' gradients."""

        def forward(ctx: Any, *inputs: Any) -> Any:
            output = self._run(*inputs)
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

        methods = {"forward": staticmethod(forward), "backward": staticmethod(once_differentiable(eager_backward))}
        function: Any = type(self._name, (torch.autograd.Function,), methods)
        self._eager = function.apply
        torch.library.register_autograd(
            self.registered, once_differentiable(registered_backward), setup_context=registered_save, lib=_LIBRARY
        )

    def __call__(self, *arguments: Any) -> Any:
        first = arguments[0]
        if torch.compiler.is_compiling() or type(first) not in _PLAIN_TENSORS or first.is_meta:
            return self.registered(*arguments)
        return self._eager(*arguments) if torch.is_grad_enabled() else self._run(*arguments)
