import pytest

from alphapde_sklearn._shared.runtime.quoting import quote


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (172.53, 1.84, "172.5 +/- 1.8"),
        (1.01194, 0.00998, "1.012 +/- 0.010"),
        (172_530.0, 1840.0, "172500 +/- 1800"),
        (1.23456e-12, 2.1e-15, "1.2346e-12 +/- 2.1e-15"),
        (3.0, 0.0, "3 +/- 0"),
    ],
)
def test_a_value_is_rounded_to_two_digits_of_its_error(value, error, text):
    assert quote(value, error) == text
