"""The operator's token, and the agents' credentials derived from it.

A credential is `der:<ids>:<signature>`. Any service that holds the token can verify one, so there
is no list of agents to keep, and changing the token revokes them all.
"""

import hmac
import os
from collections.abc import Iterable

from equivar.errors import InputError

TOKEN_VARIABLE = "EQUIVAR_TOKEN"
_PREFIX = "der:"


def environment_token() -> str | None:
    """The token or credential in `EQUIVAR_TOKEN`. An empty one counts as none."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not all("!" <= character <= "~" for character in token):
        raise InputError(f"{TOKEN_VARIABLE}: use ASCII letters, digits and signs, with no spaces.")
    return token or None


def operator_token() -> str | None:
    """As `environment_token`, where an agent's credential will not do."""
    token = environment_token()
    if token is not None and token.startswith(_PREFIX):
        raise InputError(f"{TOKEN_VARIABLE}: this is an agent's credential, not the token itself.")
    return token


def agent_credential(token: str, der_ids: Iterable[str]) -> str:
    """The credential that acts for these DERs alone. A credential is returned as it is."""
    if token.startswith(_PREFIX):
        return token
    claim = _PREFIX + ",".join(der_ids)
    return f"{claim}:{hmac.new(token.encode(), claim.encode(), 'sha256').hexdigest()}"


def credential_ders(token: str, presented: str) -> frozenset[str]:
    """The DERs that `presented` acts for; none, unless it was derived from `token`."""
    der_ids = presented.removeprefix(_PREFIX).rpartition(":")[0].split(",")
    genuine = hmac.compare_digest(agent_credential(token, der_ids).encode(), presented.encode())
    return frozenset(der_ids if genuine else ())


def bearer(token: str | None) -> dict[str, str]:
    """The request headers that present a token or credential."""
    return {"Authorization": f"Bearer {token}"} if token else {}
