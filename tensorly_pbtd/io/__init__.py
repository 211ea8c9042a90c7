"""From whatever the user hands over to one checked input."""
