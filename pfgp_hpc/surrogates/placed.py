"""A surrogate whose points are moved first, as onto a slice of its inputs."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

from pfgp_hpc.core import Array
from pfgp_hpc.surrogates.wrapper import Wrapper


@dataclass(eq=False)
class Placed(Wrapper):
    place: Callable[[Array], Array]

    def __post_init__(self) -> None:
        super().__post_init__()
        self.has_heavy_tails, self.levels = self.inner.has_heavy_tails, self.inner.levels

    def predict(self, points: Array) -> tuple[Array, Array]:
        return self.inner.predict(self.place(points))

    def mean(self, points: Array) -> Array:
        return self.inner.mean(self.place(points))

    def scores(self, points: Array) -> Array:
        return self.inner.scores(self.place(points))

    def sweep(self, nodes: Array, certain: float, cache: Any) -> tuple[Array, Any]:
        return self.inner.sweep(self.place(nodes), certain, cache)

    def covariance(self, points: Array) -> Array:
        return self.inner.covariance(self.place(points))

    def covariances(self, points: Array) -> dict[int, Array]:
        return self.inner.covariances(self.place(points))

    def element_probabilities(self, points: Array, weights: Array) -> Array | None:
        return self.inner.element_probabilities(self.place(points), weights)

    def thinned(self, points: Array) -> "Placed":
        return Placed(self.inner.thinned(self.place(points)), self.place)

    @property
    def cache_key(self) -> Hashable:
        return self.inner.cache_key
