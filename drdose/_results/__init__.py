"""What a fit returns."""

from .. import _record  # noqa: F401  It supplies the modules of this package that old pickles name.
