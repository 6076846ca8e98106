"""The process of a service or an agent: its JSON logs, the lock on its store, and how it ends."""

import json
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import click

from equivar.errors import EquivarError, InputError

_LEVELS = ("debug", "info", "warning", "error")
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "color_message"}
_CHATTY = ("httpcore", "httpx", "numba", "uvicorn", "websockets")


class JsonFormatter(logging.Formatter):
    """Whatever is passed as `extra` becomes a field."""

    def __init__(self, service: str) -> None:
        super().__init__()
        self._service = service

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "service": self._service,
            "message": record.getMessage(),
            **{key: value for key, value in vars(record).items() if key not in _STANDARD},
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def start_logging(service: str) -> None:
    """Send this process's logs to stderr, from the level in `EQUIVAR_LOG_LEVEL` up."""
    level = os.environ.get("EQUIVAR_LOG_LEVEL") or "info"
    if level.lower() not in _LEVELS:
        raise InputError(f'EQUIVAR_LOG_LEVEL: "{level}" is not one of {", ".join(_LEVELS)}.')
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(service))
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    logging.captureWarnings(True)
    for name in _CHATTY:  # at "info" they log every URL, and a URL may hold the token
        logging.getLogger(name).setLevel(logging.WARNING)


def run(command: click.Command, module: str) -> None:
    """Unwind on SIGTERM or SIGINT. An error is one line, and exit code 2 if the input was bad."""
    for stop in signal.SIGTERM, signal.SIGINT:
        signal.signal(stop, lambda *_: sys.exit(0))
    try:
        command(prog_name=f"python -m {module}")
    except EquivarError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)


@contextmanager
def locked_store(lock_file: Path, if_held: str) -> Iterator[None]:
    """Keep that file's folder, made if need be, to this process. `if_held` says who else has it."""
    import fcntl  # not on Windows, where nothing that needs a store runs

    store = lock_file.parent
    with ExitStack() as stack:
        try:
            store.mkdir(parents=True, exist_ok=True)
            fcntl.flock(stack.enter_context(lock_file.open("w")), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = f"{if_held}. Stop that one, or choose another --store."
            raise InputError(f"{store}: {cause}") from None
        except OSError as error:
            cause = f"it cannot be written: {error.strerror}. Choose another --store."
            raise InputError(f"{store}: {cause}") from None
        yield
