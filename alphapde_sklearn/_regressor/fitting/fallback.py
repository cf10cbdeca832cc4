"""A summary cannot leave an observable out, so incomplete rows get kernels without one."""

from functools import cached_property

from ..._densities.kernels.density import Density, Fallback
from ..._densities.posterior.bounds.boundary import Boundary
from ..._shared.runtime.parallel import Runner, single_threaded_blas
from ..._shared.typing import Array
from .sample import TrainingSample


class LateKernels(Fallback, stored_as="LateKernels"):
    """Fitted kernels on the observables themselves, which are placed when first needed."""

    x: Array
    z: Array
    weights: Array
    boundary: Boundary
    algorithm: int
    rtol: float
    seed: int
    flags: dict[int, int] | None = None

    @cached_property
    def density(self) -> Density:
        sample = TrainingSample(self.x, self.z, self.weights, self.boundary, self.flags)
        with single_threaded_blas():
            # Stored models fit these anew, so their number is chosen as when they were stored.
            size = sample.best_size(self.seed, Runner(), luck=0.0)
            pool = sample.pool(size, self.seed, Runner())
        return sample.finished(sample.fitted_density(pool, self.algorithm, self.rtol), 1.0)
