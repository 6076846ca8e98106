"""Options of the commands that start agents."""

import click

MAX_DERS_PER_PROCESS = 100

ders_per_process_option = click.option(
    "--ders-per-process",
    type=click.IntRange(1, MAX_DERS_PER_PROCESS),
    help="DERs that one agent process hosts. Default: 1, or 100 for a study of over 100 DERs.",
)
external_option = click.option(
    "--external",
    metavar="DER",
    multiple=True,
    help="Start no agent for this DER: you will run your own. Repeat it, or give '*' for all.",
)
