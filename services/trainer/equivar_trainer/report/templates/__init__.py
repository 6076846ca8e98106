"""The pages' templates. Every value is escaped, unless it is one of our own drawings."""

from base64 import b64encode
from importlib.metadata import version
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from equivar.metrics import amount
from equivar_trainer.comparison.controllers import COMPARED, described
from equivar_trainer.report import words


def fill(template: str, **values: Any) -> str:
    pages = Environment(
        loader=PackageLoader("equivar_trainer.report", "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters |= {"amount": amount, "counted": words.count, "opening": words.opening}
    pages.filters["base64"] = lambda text: b64encode(text.encode()).decode()
    shared: dict[str, Any] = {"controllers": COMPARED, "described": described}
    shared |= {"version": version("equivar")}
    return pages.get_template(template).render(shared | values)
