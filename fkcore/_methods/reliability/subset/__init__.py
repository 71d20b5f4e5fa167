"""The subset method (Au and Beck, 2001).

`calls` has the public calls, and `chains` the loop. A `surrogate` spares it evaluations, and an
`audit` looks for what it missed. `sample` runs the same loop for `failure_probability`.
"""
