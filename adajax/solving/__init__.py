"""`solve`: the run loop, stopping, resuming, derivatives and the progress bar."""
