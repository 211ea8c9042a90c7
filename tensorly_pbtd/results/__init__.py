"""TensorLy containers with a posterior.

It offers ``result.Result``, with its predictions, intervals, samples and summary.
"""
