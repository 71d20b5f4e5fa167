"""Feynman-Kac particle methods: rare events, normalizing constants, large deviations, filtering.

Everywhere, gamma_n(f) = E[f(X_n) G_0 ... G_{n-1}] and eta_n = gamma_n / gamma_n(1).
The public names are listed in ``__init__.pyi``, and each loads at its first use.
"""

import lazy_loader as _lazy_loader

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
