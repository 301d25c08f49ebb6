"""How many cases to integrate at once on a CPU."""

_WIDEST_TILE, _NARROWEST_TILE = 1024, 128  # a narrower one spends its time on loops' overhead
_ENTRIES = 40_000  # of one array, so that a tile's work fits a core's second-level cache


def tile_width(entries: int) -> int:
    """Return a power of two, for cases whose largest array has this many entries each.

    With 20 alternatives, a gradient takes 2.4 times as long in the widest tiles.
    """
    return min(max(2 ** (_ENTRIES // entries).bit_length() // 2, _NARROWEST_TILE), _WIDEST_TILE)
