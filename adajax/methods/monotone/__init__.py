"""Methods for monotone variational inequalities, which include minimisation and convex-concave games."""
