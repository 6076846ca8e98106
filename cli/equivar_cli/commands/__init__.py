"""One module per subcommand. Each exposes `command` and imports heavy code only when it runs."""
