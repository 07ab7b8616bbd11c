"""A learned mapping as named arrays, and back."""

from safe_shield.files.container import Arrays, shaped
from safe_shield.map.mapping import NetworkMapping
from safe_shield.settings import Settings


def network_arrays(prefix: str, mapping: NetworkMapping) -> Arrays:
    """Return the features' scaling, and each layer's weights and bias."""
    arrays = {f"{prefix}.scaling": mapping.scaling}
    for index, (weights, bias) in enumerate(mapping.layers):
        arrays |= {f"{prefix}.{index}.weights": weights, f"{prefix}.{index}.bias": bias}
    return arrays


def read_network(prefix: str, arrays: Arrays, settings: Settings, squash: float) -> NetworkMapping:
    """Undo `network_arrays`, checking every shape."""
    sizes = [arrays["probes.features"].shape[1], *settings.network.hidden, settings.embedding.dimensions]
    layers = [
        (
            shaped(arrays, f"{prefix}.{index}.weights", sizes[index], sizes[index + 1]),
            shaped(arrays, f"{prefix}.{index}.bias", sizes[index + 1]),
        )
        for index in range(len(sizes) - 1)
    ]
    return NetworkMapping(layers, shaped(arrays, f"{prefix}.scaling", 4, sizes[0]), float(squash))
