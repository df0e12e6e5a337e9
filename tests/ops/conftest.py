import pytest

LEVELS = ["baseline", "avx2", "avx512"]


def use_level(name, monkeypatch):
    from ndmd_fast.kernels import cpu  # a missing extension must fail the tests, not skip them

    if name not in cpu.native.levels:
        pytest.skip(f"this processor has no {name}")
    monkeypatch.setattr(cpu, "level", cpu.native.levels[name])
    monkeypatch.setattr(cpu, "gridding_pays", lambda *size: False)
    return "cpu"


@pytest.fixture(params=LEVELS)
def compiled_backend(request, monkeypatch):
    """The C++ kernels at each instruction set."""
    return use_level(request.param, monkeypatch)


@pytest.fixture(params=["reference", *LEVELS])
def backend(request, monkeypatch):
    return "reference" if request.param == "reference" else use_level(request.param, monkeypatch)
