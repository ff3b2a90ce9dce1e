"""Cohorts that share each year's fishing, as a plain likelihood and as single fish.

Nothing here uses tagloss. A fish has one or two like tags: standard ones (S), or reward tags (R)
that are always reported.
"""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from fishery import integral

FIRST_YEAR = 2001

# Hoenig et al. (1998), as R's fishmethods has them.
HOENIG_RELEASES = pd.DataFrame(
    {"released": "A", "year": [1960, 1961, 1962], "count": [1048, 844, 989]}
)
HOENIG = pd.DataFrame(
    {
        "released": "A",
        "recaptured": "A",
        "year": [1960, 1960, 1960, 1961, 1961, 1962],
        "from": [0, 1, 2, 0, 1, 0],
        "to": [1, 2, 3, 1, 2, 1],
        "count": [72, 44, 8, 74, 30, 54],
    }
)


def releases(numbers, years=(2001, 2002, 2003)):
    rows = [(year, label, count) for year in years for label, count in numbers.items()]
    return pd.DataFrame(rows, columns=["year", "released", "count"])


@dataclass
class Cohorts:
    """The true values. `fishing` has a rate for each year of the study, and lives are Weibull."""

    fishing: tuple = (0.3, 0.5, 0.2, 0.4)
    natural: float = 0.2
    shed: float = 0.15
    shape: float = 1.0
    retain: float = 1.0
    reported: float = 0.5
    survival: float = 1.0

    @property
    def end(self):
        return FIRST_YEAR + len(self.fishing)

    def share_reported(self, label):
        return 1.0 if label[0] == "R" else self.reported

    def exploitation(self, year):
        fishing = self.fishing[year - FIRST_YEAR]
        total = fishing + self.natural
        return fishing / total * (1 - math.exp(-total))

    def density(self, time, year, label, left):
        """Return the density of a return with `left` tags, at a time since release in `year`."""
        now = year + time
        deaths = self.natural * time
        for start, rate in enumerate(self.fishing, FIRST_YEAR):
            deaths += rate * max(min(now, start + 1) - max(year, start), 0)
        kept = self.retain * math.exp(-((self.shed * time) ** self.shape))
        tags = math.comb(len(label), left) * kept**left * (1 - kept) ** (len(label) - left)
        caught = self.fishing[int(now) - FIRST_YEAR] * math.exp(-deaths)
        return self.survival * self.share_reported(label) * caught * tags

    def chance(self, start, stop, year, label, left):
        new_years = [each - year for each in range(FIRST_YEAR, self.end)]
        return integral(lambda t: self.density(t, year, label, left), start, stop, new_years)

    def loglike(self, returns, numbers, conditional=False):
        """Return the log-likelihood of exact times, or of periods if the table has no times."""
        total = 0.0
        for year, label, number in numbers[["year", "released", "count"]].to_numpy():
            lefts = range(1, len(label) + 1)
            back = sum(self.chance(0, self.end - year, year, label, left) for left in lefts)
            own = returns[(returns["year"] == year) & (returns["released"] == label)]
            for row in own.to_dict("records"):
                cell = (year, label, len(row["recaptured"]))
                if "time" in row:
                    total += row["count"] * math.log(self.density(row["time"], *cell))
                else:
                    total += row["count"] * math.log(self.chance(row["from"], row["to"], *cell))
            if conditional:
                total -= own["count"].sum() * math.log(back)
            else:
                total += (number - own["count"].sum()) * math.log1p(-back)
        return total

    def one_fish(self, rng, year, label):
        """Return the time at liberty and the tags of a fish that is returned, or else None."""
        if rng.random() > self.survival:
            return None
        last_day = min(year + rng.exponential(1 / self.natural), self.end)
        # Nets come by once a year on average, and catch with the chance `fishing`.
        now = year + rng.exponential()
        while now < last_day and rng.random() > self.fishing[int(now) - FIRST_YEAR]:
            now += rng.exponential()
        if now >= last_day:
            return None
        left = ""
        for tag in label:
            if rng.random() < self.retain and rng.weibull(self.shape) / self.shed > now - year:
                left += tag
        if left and rng.random() < self.share_reported(label):
            return now - year, left
        return None

    def exact_returns(self, seed, numbers):
        rng = np.random.default_rng(seed)
        rows = []
        for year, label, number in numbers[["year", "released", "count"]].to_numpy():
            for fish in (self.one_fish(rng, year, label) for _ in range(number)):
                if fish is not None:
                    rows.append((year, label, *fish, 1))
        return pd.DataFrame(rows, columns=["year", "released", "time", "recaptured", "count"])

    def yearly_returns(self, seed, numbers):
        """Return the counts by calendar year. A period without returns has no row."""
        counts = Counter()
        for year, label, time, left, _ in self.exact_returns(seed, numbers).to_numpy():
            start = math.floor(year + time) - year
            counts[year, label, left, max(start, 0), start + 1] += 1
        rows = [(*key, count) for key, count in sorted(counts.items())]
        columns = ["year", "released", "recaptured", "from", "to", "count"]
        return pd.DataFrame(rows, columns=columns)
