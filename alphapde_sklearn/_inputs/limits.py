"""The sizes beyond which work is refused."""

MOST_OBSERVABLES = 2000
MOST_PARAMETERS = 100
MOST_TABULATED = 3  # parameters under a prior, or in an ensemble
MOST_GRID_POINTS = 10_000_000
MOST_VALUES = 250_000_000  # in one result, or in the local kernel shapes: 2 GB
LARGEST_VALUE = 1e100  # squares of anything larger could overflow


def check_size(n_values: float, what: str, remedy: str) -> None:
    """Refuse an array past the limit, before it is allocated."""
    if n_values > MOST_VALUES:
        raise ValueError(
            f"{what} would hold {n_values:,.0f} values, above the limit of {MOST_VALUES:,}. "
            f"{remedy}."
        )
