"""The filling of holes, with every choice made on entries that are held out.

``filling.py`` is the place to start reading. It calls the others in this order:

- ``holdout`` hides some observed entries, in the pattern of the holes.
- ``growth`` doubles the rank while that pays. Each rank is a trial from ``candidates``, whose fits
  are the chains or variational fits of ``members``.
- ``ensemble`` joins the trials into one predictor. ``stacking`` gives its weights and the widths
  of its intervals, and ``kriging`` the corrections from its residuals.
- ``borrowing`` predicts afresh the slices that have very few values.
"""
