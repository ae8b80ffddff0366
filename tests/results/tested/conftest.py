import pytest

from tests.results.tested.paired_study import SLOPE, as_epochs, differences, run, study


@pytest.fixture(scope="session")
def paired():
    """A result of ten subjects, and their differences of averages."""
    table, data = study()
    return run(table, as_epochs(data), SLOPE)["cond"], differences(table, data)
