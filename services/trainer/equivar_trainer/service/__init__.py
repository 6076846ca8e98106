"""The trainer over REST. Training runs in a child process, so the server never imports torch."""
