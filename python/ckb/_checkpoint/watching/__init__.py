"""The half of a key that is known only once a step has run: what it read."""
