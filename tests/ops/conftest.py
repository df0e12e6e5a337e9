import pytest


@pytest.fixture(params=["reference"])
def backend(request):
    return request.param
