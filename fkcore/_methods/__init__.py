"""The methods, one package a family. A family builds models and reads the engine.

Every family may import `shared`. Filtering and inference may also import `smoothing`, and no
other family imports another.
"""
