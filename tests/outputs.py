"""Whether a page's printed outputs are still true, within Monte Carlo error.

On the machine that wrote them, the same seed gives the same digits. Anywhere else the draws differ,
and the error of each number is measured by running the page again under other seeds.
"""

import difflib
import re

import numpy as np

OUTPUT = re.compile(r"^```(?:text|console)\n(.*?)^```", re.M | re.S)
TOKEN = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?|[^\W\d]+")
MOST_RUNS = 8
REACH = 2  # ranges of the runs, beyond either end. With all the runs, that is about seven sds.
SAME_WORDS = 0.9  # since a seed can tip a sentence, or bring a warning


def tokens(page):
    return TOKEN.findall(" ".join(OUTPUT.findall(page)))


def value(token):
    return float(token.replace(",", "")) if token.lstrip("-")[0].isdigit() else None


def last_digit(token):
    digits, _, power = token.partition("e")
    return 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))


def aligned(written, found):
    """Return a run's tokens by the places of those written. One number may stand for any other."""
    shapes = ([x if value(x) is None else "0" for x in each] for each in (written, found))
    blocks = difflib.SequenceMatcher(None, *shapes, autojunk=False).get_matching_blocks()
    return {i + k: found[j + k] for i, j, size in blocks for k in range(size)}


def stale(page, run):
    """Return what is no longer so. `run` gives the page afresh, under a seed."""
    written, runs = tokens(page), []
    for seed in range(MOST_RUNS):
        found = tokens(run(seed))
        runs.append((aligned(written, found), len(found)))
        agreed = max(len(x) / max(len(written), size, 1) for x, size in runs)
        wrong = [f"only {agreed:.0%} of the words"] * (agreed < SAME_WORDS and bool(written))
        for place, token in enumerate(written):
            seen = [value(x[place]) for x, _ in runs if place in x]
            if value(token) is not None and seen:
                gap = abs(value(token) - np.clip(value(token), min(seen), max(seen)))
                if gap > REACH * np.ptp(seen) + 1.01 * last_digit(token):
                    wrong.append(f"{' '.join(written[max(place - 3, 0) : place + 1])}: {seen}")
        if not wrong:
            break
    return wrong
