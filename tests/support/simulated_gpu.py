"""A make-believe "cuda:0" on which a whole fit runs with real values, which meta tensors cannot give a search.

Its tensors are CPU tensors with a mark on their storage. They report the GPU as their device, and every breach of
CUDA's rules is noted. Its graphs replay the recorded operators on the recorded memory and run none of the Python.
"""

import contextlib
import traceback
from types import SimpleNamespace

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_map_only

from ndmd_fast import kernels
from ndmd_fast.kernels import selftest
from ndmd_fast.kernels.cuda import launchers
from ndmd_fast.ops import operator as operators

GPU = torch.device("cuda", 0)

# These wait for the device in their CUDA versions, without being tagged as dependent on data.
_WAITING = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq", "cholesky_solve"}
_FROM_HOST_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}
_ACROSS_DEVICES = {"copy_", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "reshape_as"}


def tensors_in(*nested):
    found = []
    for item in nested:
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, list | tuple | dict):
            found += tensors_in(*(item.values() if isinstance(item, dict) else item))
    return found


def waits_for_device(operator, arguments, options):
    """Whether the host needs values from the device in order to finish this operator."""
    name = operator.overloadpacket.__name__
    if name in ("index", "index_put", "index_put_", "_index_put_impl_"):
        return any(index.dtype == torch.bool for index in tensors_in(arguments[1]))
    sized_by_data = torch.Tag.dynamic_output_shape in operator.tags and options.get("output_size") is None
    return name in _WAITING or sized_by_data or torch.Tag.data_dependent_output in operator.tags


def _memory(tensor):
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _on_gpu(tensor):
    return getattr(_memory(tensor), "on_gpu", False)


def _is_gpu(device):
    return torch.device(device).type == "cuda"


class SimulatedGPU(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.faults, self.capturing, self.replays = set(), False, 0
        self.raises_on_mixing = False  # as CUDA does; otherwise a fit goes on, and shows all its faults at once
        self.graphs, self.launches, self.crossings, self.checked = [], 0, 0, []
        self.multi_processor_count = 16

    def take_launches(self, monkeypatch, *, run=True):
        """Offer the GPU back ends. Their launches count as operators, and their first-use checks are only noted."""

        def taken(launch):
            def replacement(*arguments):
                def ours():
                    with torch._C.DisableTorchFunction(), _disable_current_modes():
                        return launch(*arguments) if run else None

                is_forward = torch._C._current_graph_task_id() < 0  # a backward pass marks nothing
                if is_forward and not all(map(_on_gpu, tensors_in(arguments))):
                    self.note("a kernel is given a CPU tensor")
                if self.capturing:
                    self.graphs[-1].operators.append((ours, (), {}, ()))
                self.launches += 1
                ours()

            return replacement

        kernel = pytest.importorskip("ndmd_fast.kernels.triton.launch", exc_type=ImportError).Kernel
        monkeypatch.setattr(kernel, "__call__", taken(kernel.__call__))
        monkeypatch.setattr(launchers, "launch", taken(launchers.launch))
        monkeypatch.setattr(operators, "_PLAIN_TENSORS", (Tensor, torch.nn.Parameter))
        obstacle = kernels._obstacle
        monkeypatch.setattr(
            kernels, "_obstacle", lambda name, device: None if _is_gpu(device) else obstacle(name, device)
        )
        monkeypatch.setattr(selftest, "first_use_check", lambda work, *_: self.checked.append(selftest.name_of(work)))

    def note(self, fault):
        ours = [frame for frame in traceback.extract_stack() if "/ndmd_fast/" in frame.filename]
        self.faults.add(f"{ours[-1].filename}:{ours[-1].lineno}: {fault}" if ours else fault)

    def __torch_function__(self, function, types, arguments=(), options=None):
        name, options = getattr(function, "__name__", ""), dict(options or {})
        inputs = tensors_in(arguments, options)
        placed = [_on_gpu(tensor) for tensor in inputs]
        if name == "__get__" and placed[0]:
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            if function.__self__.__name__ in answers:
                return answers[function.__self__.__name__]
        if name in ("to", "cpu", "cuda"):
            return self._move(name, *arguments, **options)
        if name in ("__set__", "_parse_to", "device"):
            return function(*arguments, **options)

        if name in ("numpy", "__array__") and placed[0] and not options.get("force"):
            self.note("a GPU tensor cannot become a NumPy array")
        elif name in ("numpy", "tolist") and placed[0]:
            self._note_transfer()
        self._check_mixing(name, inputs, placed)
        on_gpu = any(placed) if options.get("device") is None else _is_gpu(options["device"])
        if options.get("device") is not None:
            options["device"] = "cpu"
        if on_gpu and options.get("generator") is not None:
            self.note("a CPU generator cannot draw on the GPU")
        if name in _FROM_HOST_DATA and not (isinstance(arguments[-1], Tensor) and _on_gpu(arguments[-1]) == on_gpu):
            self._note_transfer()
            return self._place(function(*arguments, **options).clone(), on_gpu)
        result = function(*arguments, **options)
        if on_gpu and not (name in ("copy_", "view_as", "expand_as", "reshape_as") and not placed[0]):
            self._place(result, True)
        return result

    def _check_mixing(self, name, inputs, placed):
        strays = [tensor for tensor, on_gpu in zip(inputs, placed, strict=True) if not on_gpu]
        if strays and self.capturing and name != "__get__":
            self.note(f"a step gives a CPU tensor to {name}")
        if not strays or not any(placed) or name in _ACROSS_DEVICES:
            return
        if name in ("__getitem__", "__setitem__") and placed[0]:  # Indices and values are copied over.
            return
        in_place = (name.endswith("_") and not name.endswith("__")) or name.startswith("__i")
        if any(tensor.ndim for tensor in strays) or name in ("stack", "cat") or (in_place and not placed[0]):
            if self.raises_on_mixing:
                raise RuntimeError("Expected all tensors to be on the same device")
            self.note(f"{name} mixes CPU and GPU tensors")

    def _note_transfer(self):
        self.crossings += 1
        if self.capturing:
            self.note("a step copies between the host and the GPU")

    def _move(self, name, tensor, *arguments, copy=False, **options):
        on_gpu, dtype = _on_gpu(tensor) if name == "to" else name == "cuda", tensor.dtype
        for target in (*arguments, *options.values()):
            if isinstance(target, Tensor):
                on_gpu, dtype = _on_gpu(target), target.dtype
            elif isinstance(target, torch.dtype):
                dtype = target
            elif isinstance(target, str | torch.device):
                on_gpu = _is_gpu(target)
        crosses = on_gpu != _on_gpu(tensor)
        if crosses:
            self._note_transfer()
        return self._place(tensor.to(dtype, copy=copy or crosses), on_gpu)

    @staticmethod
    def _place(result, on_gpu):
        for tensor in tensors_in(result):
            _memory(tensor).on_gpu = on_gpu
        return result


class _Graph(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu, self.operators, self.fresh = gpu, [], True
        gpu.graphs.append(self)

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        options = options or {}
        if waits_for_device(operator, arguments, options):
            self.gpu.note(f"a step waits for the device in {operator}")
        result = operator(*arguments, **options)
        if not operator.is_view and torch.Tag.inplace_view not in operator.tags:
            # Aliases keep their shapes even if the tensors are later squeezed in place.
            self.operators.append((operator, *tree_map_only(Tensor, Tensor.detach, (arguments, options, result))))
        return result

    def pool(self):
        return None

    def replay(self):
        if self.fresh:  # Unlike CUDA's, this capture has already run the step once.
            self.fresh = False
            return
        self.gpu.replays += 1
        with torch._C.DisableTorchFunction(), torch.no_grad():
            for operator, arguments, options, outputs in self.operators:
                values = operator(*arguments, **options)
                for output, value in zip(tensors_in(outputs), tensors_in(values), strict=True):
                    if output.data_ptr() != value.data_ptr():
                        output.copy_(value)


def install(monkeypatch):
    """Makes torch.cuda report one GPU. Use the returned object as a context manager, then read its `faults`."""
    gpu = SimulatedGPU()
    stream = SimpleNamespace(wait_stream=lambda other: None)

    @contextlib.contextmanager
    def capture(graph, **options):
        gpu.capturing = True
        try:
            with graph:
                yield
        finally:
            gpu.capturing = False

    stand_ins = {
        "is_available": lambda: True,
        "is_bf16_supported": lambda *arguments, **options: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "get_device_name": lambda device=None: "simulated GPU",
        "get_device_properties": lambda device: gpu,
        "synchronize": lambda device=None: None,
        "device": contextlib.nullcontext,
        "stream": contextlib.nullcontext,
        "Stream": lambda device=None: stream,
        "current_stream": lambda device=None: stream,
        "CUDAGraph": lambda: _Graph(gpu),
        "graph": capture,
        "graph_pool_handle": lambda: None,
    }
    for name, stand_in in stand_ins.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    monkeypatch.setattr(kernels, "_RESOLVED", {})
    monkeypatch.setattr(kernels, "_FAULTS", {})
    # Each of our kernels becomes one opaque operator, as it is on a GPU. Meta tensors check their insides.
    monkeypatch.setattr(operators, "_PLAIN_TENSORS", ())
    return gpu
