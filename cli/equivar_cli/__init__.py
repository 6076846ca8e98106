"""The `equivar` command and the local process supervisor."""
