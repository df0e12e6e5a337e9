"""Makes Triton's interpreter show the faults that it otherwise hides.

It runs one program at a time, reads any address, and multiplies in full float32 whatever precision was asked for.
"""

import itertools

import numpy as np


def _tf32(values, *, rounded):
    """Ten bits of mantissa. Triton rounds the leading part of a split, and the tensor cores truncate what they get."""
    bits = np.ascontiguousarray(values).view(np.uint32) + np.uint32(0x1000 * rounded)
    return (bits & np.uint32(0xFFFFE000)).view(np.float32)


def tensor_core_product(left, right, precision):
    if precision == "TF32":
        return _tf32(left, rounded=False) @ _tf32(right, rounded=False)
    assert precision == "TF32x3"
    left_high, right_high = _tf32(left, rounded=True), _tf32(right, rounded=True)
    left_low, right_low = _tf32(left - left_high, rounded=False), _tf32(right - right_high, rounded=False)
    return left_low @ right_high + left_high @ right_low + left_high @ right_high


class _Launch:
    """The addresses that one launch touches."""

    def __init__(self, tensors):
        self.tensors = tensors
        assert all(tensor.is_contiguous() for tensor in self.tensors)
        self.reads, self.writes, self.patched_modules, self.clock = {}, {}, set(), itertools.count()

    def _locate(self, addresses):
        for index, tensor in enumerate(self.tensors):
            start = tensor.data_ptr()
            if start <= int(addresses.min()) and int(addresses.max()) < start + tensor.nbytes:
                return index, (addresses.astype(np.int64) - start) // tensor.element_size()
        raise AssertionError("an access lies outside every argument")

    def note(self, pointers, mask, program, *, writing):
        addresses = pointers.data[np.broadcast_to(mask.data, pointers.data.shape)]
        if addresses.size:
            index, elements = self._locate(addresses)
            (self.writes if writing else self.reads).setdefault(index, []).append((elements, program, next(self.clock)))

    def check_owners(self):
        """An argument that is both read and written, such as the chains' nodes, need not be written in full."""
        for index, writes in self.writes.items():
            counts, writer, written = np.zeros((3, self.tensors[index].numel()), int)
            for elements, program, time in writes:
                np.add.at(counts, elements, 1)
                writer[elements], written[elements] = hash(program), time
            assert (counts == 1).all() or (index in self.reads and counts.max() == 1), (
                "each element of an output must be written exactly once"
            )
            for elements, program, time in self.reads.get(index, ()):
                own = (writer[elements] == hash(program)) & (written[elements] > time)
                assert (own | (counts[elements] == 0)).all(), "only its writer may read an output, and only beforehand"


def install(monkeypatch):
    """From now on every launch is checked for bounds and owners, and tl.dot rounds as tensor cores do."""
    from triton.runtime.interpreter import InterpretedFunction, InterpreterBuilder, TensorHandle

    from ndmd_fast.kernels.triton.launch import Kernel

    call, load, store = Kernel.__call__, InterpreterBuilder.create_masked_load, InterpreterBuilder.create_masked_store
    call_inlined, launches = InterpretedFunction.__call__, []

    def audited_call(kernel, grid, tensors, sizes, *chosen):
        assert all(0 < length < 2**16 for length in (grid(kernel.configs[0].kwargs) if callable(grid) else grid))
        launches.append(_Launch(tensors))
        call(kernel, grid, tensors, sizes, *chosen)
        launches.pop().check_owners()

    def audited_load(builder, pointers, mask, *rest):
        launches[-1].note(pointers, mask, builder.grid_idx, writing=False)
        return load(builder, pointers, mask, *rest)

    def audited_store(builder, pointers, value, mask, *rest):
        launches[-1].note(pointers, mask, builder.grid_idx, writing=True)
        return store(builder, pointers, value, mask, *rest)

    def dot(builder, left, right, total, precision, *rest):
        return TensorHandle(tensor_core_product(left.data, right.data, precision.name) + total.data, total.dtype.scalar)

    def quick_call_inlined(function, *arguments, **options):
        # The interpreter spends half its time patching triton.language anew for each call of an inlined function.
        if function.fn.__module__ in launches[-1].patched_modules:
            return function.rewrite()(*arguments, **options)
        launches[-1].patched_modules.add(function.fn.__module__)
        return call_inlined(function, *arguments, **options)

    monkeypatch.setattr(InterpretedFunction, "__call__", quick_call_inlined)
    monkeypatch.setattr(Kernel, "__call__", audited_call)
    monkeypatch.setattr(InterpreterBuilder, "create_masked_load", audited_load)
    monkeypatch.setattr(InterpreterBuilder, "create_masked_store", audited_store)
    monkeypatch.setattr(InterpreterBuilder, "create_dot", dot)
