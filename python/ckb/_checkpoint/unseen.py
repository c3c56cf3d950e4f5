class Unseen(Exception):
    """Something cannot be fingerprinted. The text goes on from its name, as in "holds a connection"."""
