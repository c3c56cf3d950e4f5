"""The half of a key that is known before a step runs."""
