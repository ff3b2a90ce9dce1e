"""Write simulated_sharks.csv: simulated double-tagged sharks, followed one by one."""

from pathlib import Path

import numpy as np
import pandas as pd


def simulate(seed: int = 1999, released: int = 3000) -> pd.DataFrame:
    """Return the simulated sharks that were caught within six years with a tag still on."""
    rng = np.random.default_rng(seed)
    sex = rng.choice(["F", "M"], released)
    length = np.round(rng.normal(110, 18, released))
    tagger = rng.integers(1, 25, released)
    life = rng.exponential(1 / 0.45, released)
    caught = (rng.random(released) < 0.25) & (life < 6)
    rate_b = 0.35 * np.exp(0.5 * (sex == "M") - 0.012 * (length - 110))
    has_a = rng.exponential(1 / 0.08, released) > life
    has_b = rng.exponential(1 / rate_b) > life
    sharks = pd.DataFrame(
        {
            "released": "AB",
            "recaptured": np.select([has_a & has_b, has_a], ["AB", "A"], "B"),
            "time": np.ceil(life * 1000) / 1000,
            "sex": sex,
            "length": length.astype(int),
            "tagger": [f"T{number:02}" for number in tagger],
        }
    )
    return sharks[caught & (has_a | has_b)].reset_index(drop=True)


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).with_name("simulated_sharks.csv"), index=False)
