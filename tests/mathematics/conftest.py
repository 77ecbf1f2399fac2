import pytest

from pfgp_hpc.numerics.parallel import serial_libraries


@pytest.fixture(autouse=True)
def one_blas_thread():
    """As inside a learner's step. Threaded BLAS on small matrices crawls on a busy machine."""
    with serial_libraries():
        yield
