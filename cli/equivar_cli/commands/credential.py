import re

import click

from equivar.errors import InputError
from equivar.web.credentials import TOKEN_VARIABLE, agent_credential, operator_token


@click.command("credential")
@click.argument("der_ids", metavar="DER...", nargs=-1, required=True)
def command(der_ids: tuple[str, ...]) -> None:
    """Print an agent's credential, derived from EQUIVAR_TOKEN.

    It can set these DERs and fetch curves, and nothing else. Give it to the agent as its own
    EQUIVAR_TOKEN.
    """
    from equivar.control.der import DER_ID_PATTERN

    token = operator_token()
    if token is None:
        raise InputError(f"set {TOKEN_VARIABLE} to the token that the grid was started with.")
    for der_id in der_ids:
        if not re.fullmatch(DER_ID_PATTERN, der_id):
            raise InputError(f'"{der_id}" cannot be the id of a DER. Put spaces between several.')
    click.echo(agent_credential(token, der_ids))
