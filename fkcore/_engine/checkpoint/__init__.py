"""``checkpoint=``: a journal of finished work. Start at `journal.py`.

Everything is a function of the seed, so the call is simply made again, and whatever it finds in the
journal it does not compute.
"""
