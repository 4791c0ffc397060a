"""Clusters of suspect images, so that a user can judge many at a glance. In NumPy, as `predict` needs it too."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]


def look_alikes(x: Floats, reach: Floats) -> list[list[int]]:
    """The rows of unit vectors [N, D] in clusters, by average linkage. Members and clusters keep the rows' order.

    `reach` [N] is each row's cosine with the ordinary images nearest to it. Two clusters join while their members are
    more like each other than like those, so no threshold depends on the backbone.
    """
    gain = (x @ x.T - (reach[:, None] + reach) / 2).astype(np.float32)
    np.fill_diagonal(gain, -np.inf)
    clusters = [[row] for row in range(len(x))]
    while len(x) and gain.flat[best := int(gain.argmax())] > 0:
        first, second = sorted(divmod(best, len(x)))
        sizes = len(clusters[first]), len(clusters[second])
        gain[first] = gain[:, first] = np.average(gain[[first, second]], axis=0, weights=sizes)
        gain[second] = gain[:, second] = -np.inf
        clusters[first], clusters[second] = sorted(clusters[first] + clusters[second]), []
    return [cluster for cluster in clusters if cluster]
