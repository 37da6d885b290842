"""Tree arithmetic, input checks, root finding and tracing. Nothing here knows about optimisation."""
