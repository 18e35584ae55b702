"""The order in which a screening starts its structures: the cheap ones first."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from aiida_dfpt_krylov.job.planning.rough_price import rough_price
from aiida_dfpt_krylov.job.planning.schema import Job
from aiida_dfpt_krylov.workflows.catalogue import Catalogue, Given
from aiida_dfpt_krylov.workflows.inputs import plain_structure


class Queue:
    """Pricing a crystal needs it built. So all go by their size, and each batch by price once it is reached.

    Without a `job`, the order is that of the keys.
    """

    def __init__(self, sources: Mapping[str, Any], catalogue: Catalogue, job: Job | None, batch_size: int) -> None:
        self._catalogue, self._job, self._size = catalogue, job, batch_size
        keys = sorted(sources, key=lambda key: (sources[key].get("size", 0), key))
        self.batches = [keys[start : start + batch_size] for start in range(0, len(keys), batch_size)]
        self._prices: dict[str, float] = {}
        self._built: dict[str, Given] = {}

    def key_at(self, place: int) -> str:
        return sorted(self.batches[place // self._size], key=self.price)[place % self._size]

    def price(self, key: str) -> float:
        """Zero for a structure that cannot run, whose own run will say why."""
        if key not in self._prices:
            self._prices[key] = 0.0
            with suppress(Exception):
                if self._job is not None:
                    self._built[key] = self._catalogue.get(key)
                    self._prices[key] = rough_price(self._job, plain_structure(self._built[key].node))
        return self._prices[key]

    def take(self, key: str) -> Given:
        """Raises InputError."""
        return self._built.pop(key, None) or self._catalogue.get(key)

    def price_from(self, place: int) -> float:
        """Of the structures from this place on. Those of later batches are taken to cost as much as this batch's."""
        if (number := place // self._size) >= len(self.batches):
            return 0.0
        prices, later = sorted(map(self.price, self.batches[number])), sum(map(len, self.batches[number + 1 :]))
        return sum(prices[place % self._size :]) + later * sum(prices) / len(prices)
