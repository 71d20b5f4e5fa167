"""``checkpoint=``: a journal of finished work. Start at `journal`.

Everything is a function of the seed, so the call is simply made again, and it does not compute the
blocks that it finds in the journal. A block that was under way can `resume` from the `changes` that
its loops had made. `identity` tells whether the call is the same one. `codec` turns work into
bytes, which `store` keeps. `earlier` reads what other releases wrote.
"""
