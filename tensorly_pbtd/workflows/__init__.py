"""What takes many fits, or chooses between them."""
