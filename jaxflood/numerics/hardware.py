"""The devices that kernels run on, their free memory, and how work is shared among them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxflood.numerics.settings import default_device, devices_of, unusable_device_kind

AXIS = "work"
HOST_MEMORY = 2**29  # bytes for one batch of draws on a CPU

T = TypeVar("T")


@dataclass(frozen=True)
class Hardware:
    """One or more devices of the same kind."""

    devices: tuple[Any, ...]
    accelerator: bool
    # Bytes that one batch may take on each device. It changes from call to call, so it must not
    # be part of the key under which a kernel is compiled.
    memory: int = field(compare=False, repr=False)

    @classmethod
    def current(cls) -> "Hardware":
        """This process's devices that are like its first, or the one of `jax.default_device`."""
        available = devices_of(default_device())
        first = available[0]
        devices = tuple(device for device in available if device.device_kind == first.device_kind)
        if first.platform == "cpu":
            return cls(devices, accelerator=False, memory=HOST_MEMORY // len(devices))
        free = min(_free_memory(device) for device in devices)
        return cls(devices, accelerator=True, memory=free // 2)

    @property
    def name(self) -> str:
        kind = self.devices[0].device_kind
        unusable_kind = unusable_device_kind()
        if unusable_kind:
            return f"{kind} (the {unusable_kind} lacks double precision)"
        if len(self.devices) == 1:
            return kind
        return f"{len(self.devices)} x {kind}"

    def put(self, tree: T, *, split: bool = False) -> T:
        """Copy to every device, or `split` among them by the first axis."""
        spec = PartitionSpec(AXIS) if split else PartitionSpec()
        return jax.device_put(tree, NamedSharding(self._mesh, spec))

    def spread(self, array: Any, axis: int = -1) -> Any:
        """Split an array among the devices along an `axis` whose entries a kernel never mixes."""
        if len(self.devices) == 1:
            return array
        axes_before = [None] * (axis % array.ndim)
        return jax.device_put(array, NamedSharding(self._mesh, PartitionSpec(*axes_before, AXIS)))

    def share(self, work: Callable[[Any, Any], T]) -> Callable[[Any, Any], T]:
        """Run `work(common, items)` with each device taking its part of the items."""
        copied = PartitionSpec()
        split = PartitionSpec(AXIS)
        return jax.shard_map(
            work, mesh=self._mesh, in_specs=(copied, split), out_specs=split, check_vma=False
        )

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), (AXIS,))


def _free_memory(device: Any) -> int:
    """In bytes. A device that does not report its memory is taken to have 4 GiB."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", 2**32) - stats.get("bytes_in_use", 0)
