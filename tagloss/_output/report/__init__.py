"""A report of one or several fits.

A report is first a list of the parts in `document`, which `formats` then writes to a file.

- `writing` has ``report``, and puts the parts in order.
- `sections` works out all that is said of one model, and `comparison` of several.
- `fits` has what depends on how a model was fitted, and `data` what depends on its kind of data.
- `estimates` has the tables of parameters and derived quantities, `curves` those over tag age,
  and `methods` the paragraph for a paper.
"""
