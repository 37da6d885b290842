"""Two-player games with a tree of moves and hidden information."""
