"""What `solve` does when it is given no method. `plans` has a plan for each kind of problem, made of `stages`."""
