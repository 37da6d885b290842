"""The judge, which decides every status from the problem as it was stated and the point that a run returns.

It follows four rules.

1. There are three kinds of evidence: a proof, an estimate, and the rounding floor. A weaker kind never overrules a
   stronger one.
2. No tolerance has units. Where terms tend to 0, the scale comes from that row's or that entry's own data.
3. Large terms excuse rounding, and little more.
4. In doubt, it claims nothing. A NaN or an overflow in a probe is no evidence.
"""
