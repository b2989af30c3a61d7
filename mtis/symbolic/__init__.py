"""From a formula to a Model."""
