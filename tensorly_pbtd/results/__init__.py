"""TensorLy containers with a posterior.

It offers ``base.Result``, with its predictions, intervals, samples and summary.
"""
