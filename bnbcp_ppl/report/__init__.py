"""Pictures of a fit: Matplotlib plots, and an HTML report that does not need Matplotlib."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
