"""Connected regions of one sign beyond a threshold, and their masses."""

import numpy as np

from mne_lme.inference.corrections.graph import Graph
from mne_lme.runtime.kernels import kernel


@kernel
def _flood(
    stat: np.ndarray,
    threshold: float,
    starts: np.ndarray,
    neighbours: np.ndarray,
    labels: np.ndarray,
    masses: np.ndarray,
    stack: np.ndarray,
) -> int:
    """Label the clusters from 1, and add up each one's absolute values; return their number."""
    count = 0
    for seed in range(stat.size):
        if labels[seed] or not abs(stat[seed]) > threshold:
            continue
        count += 1
        sign, mass, waiting = np.sign(stat[seed]), 0.0, 1
        labels[seed], stack[0] = count, seed
        while waiting:
            waiting -= 1
            node = stack[waiting]
            mass += abs(stat[node])
            for edge in range(starts[node], starts[node + 1]):
                other = neighbours[edge]
                if other < stat.size and not labels[other] and sign * stat[other] > threshold:
                    labels[other], stack[waiting] = count, other
                    waiting += 1
        masses[count - 1] = mass
    return count


def find_clusters(
    stat: np.ndarray, threshold: float, graph: Graph
) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's cluster (0 for none), and the mass of clusters 1, 2 and so on."""
    labels, stack = np.zeros(stat.size, np.int64), np.empty(stat.size, np.int64)
    masses, values = np.empty(stat.size), np.require(stat, float, ["C", "W"])
    count = _flood(values, float(threshold), graph.starts, graph.neighbours, labels, masses, stack)
    return labels, masses[:count]
