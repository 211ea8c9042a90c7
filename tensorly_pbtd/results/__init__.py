"""TensorLy containers with a posterior, and what can be computed from them."""
