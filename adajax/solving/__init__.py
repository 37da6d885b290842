"""Making runs: one, or a batch of them.

`solve` takes a snapshot of the problem and the method, and hands it to the `driver`. That repeats the operations in
`loop` until the run ends. They are built on `run`, which knows how to step and to check, and on `turns`, which knows
whose turn it is. All that a run needs in order to go on is in `state`.
"""
