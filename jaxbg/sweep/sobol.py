"""Global sensitivity: the share of a result's variance that each input explains."""

import numpy as np
import xarray as xr

from jaxbg.errors import ComputationError, InputError
from jaxbg.sweep.results import result_named, with_role

_RESAMPLES = 200
_ORDERS = ("first_order", "total_order")


def sobol_indices(results: xr.Dataset, of: str = "apd90_ms") -> xr.Dataset:
    """From a sweep of `Members.sobol`, each input's first-order and total index, with 95% intervals."""
    from scipy import stats

    if results.attrs.get("design") != "sobol":
        raise InputError("Sobol indices need a sweep of Members.sobol (--sobol N).")
    inputs, values = with_role(results, "start", "setting"), results[result_named(results, of)].values
    count = len(values) // (len(inputs) + 2)
    if count & (count - 1) or not np.array_equal(results["member"], np.arange(count * (len(inputs) + 2))):
        raise InputError("Sobol indices need every member of the sweep, in order.")
    if missing := np.count_nonzero(~np.isfinite(values)):
        raise ComputationError(
            f"{missing} of the {len(values)} members have no {of}, and leaving them out would bias the "
            "indices. Narrow the ranges, or take another result."
        )
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        raise ComputationError(f"{of} is the same in every member, so there is no variance to share out.")
    blocks = values.reshape(len(inputs) + 2, 1, count)

    def estimate(rows: np.ndarray) -> np.ndarray:
        drawn = blocks[..., rows]
        found = stats.sobol_indices(func={"f_A": drawn[0], "f_B": drawn[1], "f_AB": drawn[2:]}, n=count)
        return np.reshape([getattr(found, order) for order in _ORDERS], (2, len(inputs)))

    rows = np.arange(count)
    bounds = stats.bootstrap(
        [rows], estimate, n_resamples=_RESAMPLES, vectorized=False, method="percentile", rng=0
    ).confidence_interval
    variables = {
        order + ending: ("input", table[index])
        for index, order in enumerate(_ORDERS)
        for ending, table in (("", estimate(rows)), ("_low", bounds.low), ("_high", bounds.high))
    }
    return xr.Dataset(variables, {"input": inputs}, {"of": of})
