"""Capture histories worked out one animal at a time. This shares no code with the library."""

import itertools

import numpy as np
import pandas as pd


def lifetimes(rng, rates, retain=1.0, alone=1.0, shape=1.0):
    """Return the age at which each tag of one animal is lost."""
    ends = rng.exponential(size=len(rates)) ** (1 / shape) / np.asarray(rates)
    ends = np.where(rng.random(len(rates)) < retain, ends, 0.0)
    if len(rates) > 1 and alone != 1:
        *_, before, last = np.argsort(ends)
        ends[last] = ends[before] + (ends[last] - ends[before]) / alone
    return ends


def simulate(
    rng,
    size,
    times,
    survive=0.8,
    detect=0.6,
    rates=(0.15, 0.15),
    marked=0.0,
    unread=0.0,
    lone=None,
    **tags,
):
    """Tag animals on every occasion but the last, and follow each to its death."""
    rows = []
    for _ in range(size):
        first, permanent = rng.integers(len(times) - 1), rng.random() < marked
        death, ends = rng.exponential(-1 / np.log(survive)), lifetimes(rng, rates, **tags)
        cells = ["0"] * first + ["+" * len(rates)]
        for time in times[first + 1 :]:
            on = ends > time - times[first]
            chance = lone if lone and on.sum() == 1 else detect
            seen = time - times[first] < death and (permanent or on.any()) and rng.random() < chance
            signs = ("u" if rng.random() < unread else "-+"[int(x)] for x in on)
            cells.append("".join(signs) if seen else "0")
        rows.append((",".join(cells), permanent))
    table = pd.DataFrame(rows, columns=["history", "permanent"])
    table.attrs["simulated"] = True
    return table


def retagged(rng, size, occasions, marked, rate=0.2, retain=1.0, shape=1.0, alone=1.0, share=0.8):
    """Follow double-tagged animals, and at a `share` of sightings replace the tags that are gone.

    Survival is 0.6 in the first year and 0.85 later, and detection 0.6. A Weibull tag falls when
    its cumulative hazard, which grows faster while it is `alone`, passes a limit of its own.
    """

    def new_tag(time):
        return {"put on": time, "left": rng.exponential() if rng.random() < retain else 0.0}

    def hazard(tag, start, stop):
        return (rate * (stop - tag["put on"])) ** shape - (rate * (start - tag["put on"])) ** shape

    def wear(tags, start, stop):
        on = [tag for tag in tags if tag["left"] > 0]
        if len(on) == 2:
            spent = [tag["left"] + hazard(tag, tag["put on"], start) for tag in on]
            falls = [x["put on"] + y ** (1 / shape) / rate for x, y in zip(on, spent, strict=True)]
            until = min(*falls, stop)
            for tag, fall in zip(on, falls, strict=True):
                tag["left"] = 0.0 if fall == until else tag["left"] - hazard(tag, start, until)
            start = until
        for tag in on:
            tag["left"] -= alone * hazard(tag, start, stop)

    rows = []
    for _ in range(size):
        first, permanent = int(rng.integers(occasions // 2)), rng.random() < marked
        cells, tags = ["0"] * occasions, [new_tag(first), new_tag(first)]
        cells[first] = "++"
        for k in range(first + 1, occasions):
            if rng.random() > (0.6 if k == first + 1 else 0.85):
                break
            wear(tags, k - 1, k)
            on = [tag["left"] > 0 for tag in tags]
            if rng.random() < 0.6 and (permanent or any(on)):
                gone = "r" if rng.random() < share else "-"
                cells[k] = "".join("+" if x else gone for x in on)
                tags = [new_tag(k) if x == "r" else y for x, y in zip(cells[k], tags, strict=True)]
        rows.append((",".join(cells), permanent))
    return pd.DataFrame(rows, columns=["history", "permanent"])


def chance_of(history, times, survive, detect, kept, permanent=False, removed=False):
    """Sum over the last occasion on which the animal lived, and on which each tag was on.

    `survive(k)` and `detect(k, tags)` take an occasion, and `kept(tag, age)` is one tag's Q.
    An ``r`` puts on another tag, with a fate of its own, and at a dot nobody looked.
    """
    cells = history.split(",")
    seen = [k for k, cell in enumerate(cells) if cell not in "0."]
    first, end = seen[0], seen[-1] if removed else len(cells) - 1

    def ends_after(stays, start):
        curve = [1.0, *(stays(k) for k in range(start + 1, end + 1)), 0.0]
        return dict(zip(range(start, end + 1), -np.diff(curve), strict=True))

    def lives(k):
        return np.prod([survive(j) ** (times[j + 1] - times[j]) for j in range(first, k)])

    tags = [(place, first) for place, sign in enumerate(cells[first]) if sign == "+"]
    tags += [(place, k) for k in seen for place, sign in enumerate(cells[k]) if sign == "r"]
    fates = [ends_after(lives, first)] + [
        ends_after(lambda k, place=place, put=put: kept(place, times[k] - times[put]), put)
        for place, put in tags
    ]
    total = 0.0
    for path in itertools.product(*(fate.items() for fate in fates)):
        (life, *lasts), chances = zip(*path, strict=True)
        chance = np.prod(chances)
        for k in range(first + 1, end + 1):
            on = [False] * len(cells[first])
            for (place, put), last in zip(tags, lasts, strict=True):
                on[place] |= put < k <= last
            p = detect(k, sum(on)) * (life >= k and (permanent or any(on)))
            agrees = all(x in ("u+" if y else "u-r") for x, y in zip(cells[k], on, strict=False))
            if cells[k] != ".":
                chance *= 1 - p if cells[k] == "0" else p * agrees
        total += chance
    return total


def every_history(release, later, permanent):
    """List each history that can follow a release, for so many later occasions."""
    signs = ["".join(x) for x in itertools.product("+-", repeat=len(release))]
    cells = ["0", *(x for x in signs if permanent or "+" in x)]
    found = []
    for rest in itertools.product(cells, repeat=later):
        seen = [release, *(x for x in rest if x != "0")]
        if not any("-+" in "".join(tag) for tag in zip(*seen, strict=True)):
            found.append(",".join([release, *rest]))
    return found
