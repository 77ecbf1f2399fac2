"""Which mode gave each run, and how well a partition into modes predicts runs that are left out."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr

from pfgp_hpc import tuning
from pfgp_hpc.core import Array, Rows
from pfgp_hpc.surrogates.gp.hyperparameters import Fit, Hyperparameters

# The shares of the inputs to which a mode may apply.
MODE_SHARES = (0.01, 0.03, 0.1, 0.3, 0.6, 0.9, 0.999)
# In log-density for each run: to have modes at all must cut the errors to a third, as a rough
# function can always be cut into pieces that fit a little better. Further modes add the second.
MODE_HANDICAPS_PER_RUN = 1.0, 0.02


NO_MODE = -1


@dataclass(frozen=True)
class Mode:
    hyperparameters: Hyperparameters
    fit: Fit | None  # None while it has too few runs, and the hyperparameters are a guess


@dataclass(frozen=True)
class Partition:
    modes: tuple[Mode, ...] = ()
    labels: tuple[int, ...] = ()  # (n,): each run's mode, or NO_MODE if it measures none


@dataclass(frozen=True, kw_only=True, eq=False)
class Trial:
    """K modes, and what each makes of each of the m measured runs without having seen it."""

    modes: tuple[Mode, ...]
    labels: Rows  # (m,)
    errors: Array  # (K, m): the run minus the mode's prediction, in standard deviations
    log_densities: Array  # (K, m): in the limit state's units

    @cached_property
    def log_chances(self) -> Array:
        """(K, m): the log-density that each mode gave each run, while all the others were lower.

        A mode may apply only to a share of the inputs, which is estimated from the labels.
        """
        own = self.labels == np.arange(len(self.modes))[:, None]
        above, shares = ndtr(-self.errors), np.array(MODE_SHARES)[:, None, None]
        log_lower = np.log1p(-shares * above)
        best = np.where(own, np.log(shares), log_lower).sum(axis=2).argmax(axis=0)
        log_lower = log_lower[best, np.arange(len(best))]
        return np.log(shares[best, 0]) + self.log_densities + log_lower.sum(axis=0) - log_lower

    @cached_property
    def score(self) -> float:
        """The leave-one-out log-density, less a handicap for what chance and flexibility gain."""
        sizes = np.bincount(self.labels[self.labels >= 0], minlength=len(self.modes))
        fitted = len(self.modes[0].hyperparameters.prior.lengths) + tuning.MODE_HANDICAP
        handicap = np.minimum(sizes, fitted).sum() + tuning.MODE_HANDICAP * len(self.modes)
        second, further = MODE_HANDICAPS_PER_RUN
        if len(self.modes) > 1:
            handicap += len(self.labels) * (second + further * (len(self.modes) - 2))
        total = float(logsumexp(self.log_chances, axis=0).sum() - handicap)
        return total if math.isfinite(total) else -math.inf
