"""The settings of a PVSystem's panels and inverter, as the engine has parsed them."""

from equivar.feeder.opendss.inverters import read_inverter
from equivar.feeder.opendss.shapes.solar import Settings
from equivar.plant.opendss.engine import Engine


def read_settings(engine: Engine, element: str, phases: int) -> Settings:
    """The element is left changed. `phases` is the number that each conductor stands for."""

    def number(key: str) -> float:
        return float(engine.value(element, key))

    pmpp_kw, s_kva = phases * number("pmpp"), phases * number("kva")
    return Settings(
        panel_kw=pmpp_kw * number("irradiance"),
        most_kw=pmpp_kw * number("%pmpp") / 100,
        cut_in_kw=s_kva * number("%cutin") / 100,
        cut_out_kw=s_kva * number("%cutout") / 100,
        inverter=read_inverter(engine, element, phases),
    )
