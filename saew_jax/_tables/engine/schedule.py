"""When the model is solved again, and the baseline revised. It follows from the counts of rows alone."""

import itertools

from .config import Config

# A young stream's page is cut into short ones where the rows double from this many, so that its later rows are
# predicted from its earlier ones. The baseline is revised at every other cut.
_FIRST_CUT, _CUTS = 16, 16
# A solve is due once the rows have grown by the first factor. Once the sample is being thinned, it fills early if the
# model is wrong, so the second will do.
_GROWTH, _GROWTH_IF_THINNED = 2, 4


def short_pages(before: int, count: int, every: int = 1) -> list[tuple[int, int]]:
    """The starts and stops within a page of `count` rows that follows `before` others, at `every` so many cuts."""
    cuts = ((_FIRST_CUT << power) - before for power in range(0, _CUTS, every))
    return list(itertools.pairwise([0, *(cut for cut in cuts if 0 < cut < count), count]))


def is_due(config: Config, rows: int, solved: int, is_thinned: bool) -> bool:
    """Whether the rows have grown enough since the last solve, or a half-life has aged it."""
    return rows >= min(solved * (_GROWTH_IF_THINNED if is_thinned else _GROWTH), solved + config.longest_gap)
