"""The sweep loop, and the searches and chains that are built on it."""
