"""Whether a point is an answer, judged from the problem as it was stated. Nothing here knows a method.

At each check, `measure` makes one call of the problem, and `monitor` compares the result with earlier checks. Only if
the point may be an answer does `certify` spend some tens of calls on it. `status.outcome` turns both into a status.

They follow four rules.

1. There are three kinds of evidence: a proof, an estimate, and the rounding floor. A weaker kind never overrules a
   stronger one.
2. No tolerance has units. Where terms tend to 0, the scale comes from that row's or that entry's own data.
3. Large terms excuse rounding, and little more.
4. In doubt, nothing is claimed. A NaN or an overflow in a probe is no evidence.
"""
