"""The search for evidence that a problem is not convex, monotone or smooth."""
