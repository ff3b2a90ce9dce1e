"""One call from records to an answer that is averaged over the usual models.

- `candidates` says which models are usual, and writes their names and formulas.
- `search` fits those that the records can support, all to the same rows.
- `analysis` has ``analyse`` and its result, and `answer` puts that result in words and tables.
"""
