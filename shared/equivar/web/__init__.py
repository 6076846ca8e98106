"""What the services share on the network, in plain ASGI: guard, credentials, errors and logs."""
