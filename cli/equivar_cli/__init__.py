"""The `equivar` command and the local process supervisor."""

import equivar  # noqa: F401  (it forwards the old names of this package too)
