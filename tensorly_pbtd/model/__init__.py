"""The parts of the model, each with its update and its term of the ELBO."""
