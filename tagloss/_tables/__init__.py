"""A user's table to checked arrays: its columns, labels and units, and each animal's story."""
