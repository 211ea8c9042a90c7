"""The only code that touches the tensor."""
