"""The interior-point method, and its dense linear algebra."""
