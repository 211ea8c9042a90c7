"""Pure functions of probability distributions: moments, divergences and draws."""
