"""``checkpoint=``: a journal of finished work. Start at `journal.py`.

Everything is a function of the seed, so the call is simply made again, and whatever it finds in the
journal it does not compute. It finds the finished blocks of a `stage`, and within the others
the `slow_calls` and the `snapshots` of a loop's `changes`, which a block in another process keeps
in an `annex`.
`codec` makes them bytes, and `store` keeps those.
"""
