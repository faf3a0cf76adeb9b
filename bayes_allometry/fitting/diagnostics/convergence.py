"""Whether the sampler's draws can be trusted, in numbers and in words."""

from dataclasses import dataclass

import numpy as np

from ...findings import Option, count, listing

MAX_R_HAT, MIN_ESS = 1.01, 400


@dataclass(frozen=True)
class Convergence:
    r_hat: float  # the worst, over parameters and sampled group effects
    ess: float  # the lowest bulk effective sample size
    divergences: int

    @property
    def problems(self) -> list[str]:
        checks = (
            (not self.r_hat <= MAX_R_HAT, f"independent runs disagree (R-hat {self.r_hat:.3f}, above {MAX_R_HAT})"),
            (not self.ess >= MIN_ESS, f"the draws hold little information (ESS {self.ess:.0f}, under {MIN_ESS})"),
            (self.divergences > 0, f"the sampler lost its way ({count(self.divergences, 'divergence')})"),
        )
        return [text for failed, text in checks if failed]

    def and_earlier(self, earlier: "Convergence | None") -> "Convergence":
        """Draws that build on others are no better than those."""
        if earlier is None or not earlier.problems:
            return self
        r_hat, ess = np.max([self.r_hat, earlier.r_hat]), np.min([self.ess, earlier.ess])
        return Convergence(float(r_hat), float(ess), self.divergences + earlier.divergences)

    def warning(self, quantity: str) -> str:
        return (
            f"{unconverged(quantity)}: {listing(self.problems)}. Its intervals may be wrong. "
            f"Fit again with a higher {Option('draws')}, fewer varying parameters, or firmer priors."
        )


def unconverged(quantity: str) -> str:
    return f"The fit of {quantity} has not converged"


def diagnose(parameters: list[np.ndarray], effects: list[np.ndarray], chains: int, divergences: int) -> Convergence:
    """Each array's last axis holds the draws, one chain after another.

    Among thousands of well-mixed effects a few R-hats pass 1.01 by chance, so theirs counts at its 99th percentile.
    One that really is stuck shows in the lowest ESS.
    """
    from arviz_stats.base import array_stats

    r_hats, sizes = [], []
    if chains == 1:  # R-hat needs two, so a user's single chain is cut in half
        chains, parameters, effects = 2, *([v[..., v.shape[-1] % 2 :] for v in part] for part in (parameters, effects))
    for arrays, percentile in ((parameters, 100), (effects, 99)):
        if arrays:
            rows = np.concatenate([values.reshape(-1, chains, values.shape[-1] // chains) for values in arrays])
            with np.errstate(all="ignore"):
                r_hats.append(np.percentile(array_stats.rhat(rows), percentile, method="higher"))
                sizes.append(np.min(array_stats.ess(rows)))
    return Convergence(float(np.max(r_hats)), float(np.min(sizes)), divergences)
