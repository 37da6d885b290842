"""Many runs in one call: their inputs, chunks, devices and results."""
