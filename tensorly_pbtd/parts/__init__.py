"""The parts of the model, each with its update, its term of the ELBO and its sampler.

It offers ``model.Model``, a choice of parts, and ``state.State``, their posterior.
"""
