"""A report of one or several fits.

A report is first a list of the parts in `document`, which `formats` or `word` then writes to a
file. `layout` fits its tables to the page, and `digits` writes its numbers.

- `writing` has ``report``, and puts the parts in order.
- `sections` works out all that is said of one model, and `comparison` of several.
- `fits` has what depends on how a model was fitted, and `data` what depends on its kind of data.
- `estimates` has the tables of parameters and derived quantities, and `curves` those over the tag
  ages that `ages` chooses.
- `headline` has the first sentence, `methods` the paragraph for a paper, and `left_out` the account
  of the rows that were not used.
"""
