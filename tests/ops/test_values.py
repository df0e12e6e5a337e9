import kernel_cases as cases
import pytest

LAYOUTS = pytest.mark.parametrize("options", [{}, {"layout": cases.strided}], ids=["contiguous", "strided"])


@LAYOUTS
@pytest.mark.parametrize("case", cases.FOURIER_CASES)
def test_nudft(case, backend, options):
    cases.check_nudft(cases.FOURIER_CASES[case], backend, **options)


@LAYOUTS
@pytest.mark.parametrize("case", cases.FOURIER_CASES)
def test_modal_visibilities(case, backend, options):
    cases.check_modal_visibilities(cases.FOURIER_CASES[case], backend, **options)


@LAYOUTS
@pytest.mark.parametrize("case", cases.SYNTHESIS_CASES)
def test_synthesis(case, backend, options):
    cases.check_synthesis(cases.SYNTHESIS_CASES[case], backend, **options)


@LAYOUTS
@pytest.mark.parametrize("case", cases.GAIN_CASES)
def test_gain_marginal(case, backend, options):
    cases.check_gain_marginal(cases.GAIN_CASES[case], backend, **options)


@pytest.mark.parametrize("case", cases.FOURIER_CASES)
def test_backward_is_the_adjoint(case, backend):
    cases.check_adjoint(cases.FOURIER_CASES[case], backend)
