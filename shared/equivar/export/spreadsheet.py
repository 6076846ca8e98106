"""Users' text in a CSV cell."""


def as_text(cell: str) -> str:
    """With a leading apostrophe if a spreadsheet would otherwise run it as a formula."""
    return f"'{cell}" if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
