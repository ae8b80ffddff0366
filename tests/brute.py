"""Slow, plain versions of what the package does quickly, written from the definitions."""

import numpy as np
import pandas as pd
from scipy import linalg, sparse


def tfce(stat, adjacency, e_power=2 / 3, h_power=2):
    """Integrate between each two heights of the map, labelling the clusters anew each time."""
    values, adjacency = np.ravel(stat), sparse.csr_array(adjacency)
    total = np.zeros(values.size)
    for sign in (1, -1):
        heights = np.unique(np.append(0, np.maximum(sign * values, 0)))
        for low, high in zip(heights, heights[1:], strict=False):
            above = np.flatnonzero(sign * values >= high)
            labels = sparse.csgraph.connected_components(adjacency[above][:, above], False)[1]
            area = (high ** (h_power + 1) - low ** (h_power + 1)) / (h_power + 1)
            total[above] += sign * np.bincount(labels)[labels] ** e_power * area
    return total.reshape(np.shape(stat))


def random_matrix(design, relative_cov):
    """Return a dense Z, and the covariance of its coefficients over sigma^2."""
    blocks, covs, start = [], [], 0
    for term in design.random:
        own = slice(start, start := start + term.width)
        for level in range(term.grouping.size):
            blocks.append(term.effects.values * (term.grouping.codes == level)[:, None])
            covs.append(relative_cov[own, own])
    return np.hstack(blocks), linalg.block_diag(*covs)


def mixed_model(design, y, relative_cov, reml=True):
    """Return lme4's criterion, beta, its covariance and Z u, from the full covariance matrix."""
    x = design.fixed.values
    z, g = random_matrix(design, relative_cov)
    v = np.diag(1 / design.weights) + z @ g @ z.T
    inverse = np.linalg.inv(v)
    information = x.T @ inverse @ x
    beta = np.linalg.solve(information, x.T @ inverse @ y)
    residual, dof = y - x @ beta, len(y) - reml * x.shape[1]
    sigma2 = residual @ inverse @ residual / dof
    criterion = np.linalg.slogdet(v)[1] + reml * np.linalg.slogdet(information)[1]
    criterion += dof * (1 + np.log(2 * np.pi * sigma2))
    return criterion, beta, sigma2 * np.linalg.inv(information), z @ g @ z.T @ inverse @ residual


def study(seed=0, subjects=10, items=8, repeats=2, keep=1.0, shape=(3, 5)):
    """Return a crossed table with every kind of predictor, and null data with random intercepts."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product(
        [range(subjects), range(items), range(repeats)], names=["subject", "item", "repeat"]
    )
    table = index.to_frame(index=False)
    table["cond"] = np.array(["a", "b"])[table.repeat % 2]
    table["kind"] = np.array(["noun", "verb"])[table.item % 2]
    table["group"] = np.array(["old", "young"])[table.subject % 2]
    table["colour"] = np.array(["blue", "green", "red"])[
        (table.item + table.subject + table.repeat) % 3
    ]
    table["x"] = rng.standard_normal(len(table))
    table = table[rng.random(len(table)) < keep].reset_index(drop=True)
    data = rng.standard_normal((len(table), *shape))
    data += 0.7 * rng.standard_normal((subjects, *shape))[table.subject]
    return table, data + 0.4 * rng.standard_normal((items, *shape))[table.item]


def add(data, values):
    """Add one number a trial to all of its features."""
    return data + np.asarray(values, float).reshape(-1, *[1] * (data.ndim - 1))
