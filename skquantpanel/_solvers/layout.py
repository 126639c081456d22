"""Which effects a model has, and weighted least squares on them without dummy columns."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .._typing import Floats, Ints
from .dense import demean
from .runtime import Span, group_spans

#: The most effects that a second factor may have: they form a dense square block.
MAX_LEVELS = 5_000


def _no_levels() -> Ints:
    return np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Layout:
    """Rows sorted into groups, each with an effect, and optionally crossed by a second factor.

    ``levels`` gives each row's level of that factor. Level 0 stands for every reference level, one
    in each connected part of the panel, and has no effect. ``parts`` gives the part of each of the
    levels from 1 up.
    """

    offsets: Ints
    levels: Ints = field(default_factory=_no_levels)
    parts: Ints = field(default_factory=_no_levels)

    @property
    def n_levels(self) -> int:
        return len(self.parts)

    @property
    def n_groups(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @cached_property
    def spans(self) -> list[Span]:
        return group_spans(self.offsets)

    def totals(self, values: Floats) -> Floats:
        """Add up values by group."""
        return np.add.reduceat(values, self.offsets[:-1])

    def level_totals(self, values: Floats) -> Floats:
        """Add up values by level, leaving out the reference levels."""
        if not self.n_levels:
            return np.empty(0)
        return np.bincount(self.levels, values, self.n_levels + 1)[1:].astype(float, copy=False)

    def by_level(self, effects: Floats) -> Floats:
        """Give each row the effect of its level."""
        return np.append(0.0, effects)[self.levels]

    def incidence(self, weights: Floats) -> sparse.csr_array:
        """Return the weight of each group in each level, the reference levels first."""
        shape = (self.n_groups, self.n_levels + 1)
        return sparse.csr_array((weights, self.levels, self.offsets), shape=shape, copy=True)


def crossed_layout(offsets: Ints, codes: Ints) -> tuple[Layout, Ints, Ints]:
    """Lay out two factors. Also return the level and the connected part of each code."""
    from scipy.sparse.csgraph import connected_components

    n_codes = int(codes.max()) + 1
    anchors = np.repeat(codes[offsets[:-1]], np.diff(offsets))
    links = sparse.coo_array((np.ones(len(codes), bool), (anchors, codes)), (n_codes, n_codes))
    parts = connected_components(links, directed=False)[1].astype(np.int64)
    free = np.ones(n_codes, dtype=bool)
    free[np.unique(parts, return_index=True)[1]] = False
    level_of = np.cumsum(free) * free
    levels = level_of[codes] if free.any() else _no_levels()
    return Layout(offsets, levels, parts[free]), level_of, parts


class Factored:
    """A positive semidefinite matrix, ready to solve with even when it is barely so."""

    def __init__(self, matrix: Floats) -> None:
        diagonal = np.diag(matrix)
        self.scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        scaled = matrix * self.scale * self.scale[:, None]
        ridge = 1e-14
        while True:
            try:
                self.factor = np.linalg.cholesky(scaled)
                return
            except np.linalg.LinAlgError:
                if ridge > 1:
                    raise
                scaled[np.diag_indices_from(scaled)] += ridge
                ridge *= 100

    def solve(self, right: Floats) -> Floats:
        """Solve for one right-hand side."""
        if not len(right):
            return right
        solved = linalg.cho_solve((self.factor, True), right * self.scale, check_finite=False)
        return solved * self.scale


class Absorber:
    """Projects the effects of a layout out of any variable, under fixed weights."""

    def __init__(self, layout: Layout, weights: Floats, threads: int = 1) -> None:
        self.layout, self.weights, self.threads = layout, weights, threads
        if layout.n_levels:
            self._block = Factored(self._level_block())

    def _level_block(self) -> Floats:
        """Return the levels' normal equations once the groups are eliminated.

        They form a graph Laplacian. Taking its diagonal from the other entries avoids the
        cancellation that the very uneven weights of an interior-point step would cause.
        """
        layout = self.layout
        root = np.sqrt(layout.totals(self.weights))
        root[root == 0] = 1.0
        links = layout.incidence(self.weights / np.repeat(root, layout.sizes))
        if links.nnz * 30 < links.shape[0] * links.shape[1]:
            shared = (links.T @ links).toarray()
        else:
            shared = np.zeros((links.shape[1], links.shape[1]))
            step = max(2**21 // links.shape[1], 1)
            for start in range(0, layout.n_groups, step):
                block = links[start : start + step].toarray()
                shared += block.T @ block
        np.fill_diagonal(shared, 0.0)
        np.fill_diagonal(shared, -shared.sum(axis=1))
        return -shared[1:, 1:]

    def absorb(self, values: Floats, out: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """Split ``values`` (m, n) into what is left, group effects and level effects."""
        layout, weights = self.layout, self.weights
        left, by_group = demean(values, weights, layout.offsets, self.threads, out)
        by_level = np.zeros((len(values), layout.n_levels))
        if layout.n_levels:
            for row, effects in zip(left, by_level):
                effects[:] = self._block.solve(layout.level_totals(weights * row))
                row -= layout.by_level(effects)
            by_group += demean(left, weights, layout.offsets, self.threads, left)[1]
        return left, by_group, by_level
