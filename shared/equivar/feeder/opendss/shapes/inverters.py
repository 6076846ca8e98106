"""The settings of a PVSystem's inverter, as the engine has parsed them."""

from equivar.feeder.opendss.shapes.solar import Settings
from equivar.plant.opendss.engine import Engine


def read_settings(engine: Engine, element: str, phases: int) -> Settings:
    """The element is left changed. `phases` is the number that each conductor stands for."""

    def number(key: str) -> float:
        return float(engine.value(element, key))

    def flag(key: str) -> bool:
        return engine.value(element, key).lower() in ("yes", "true")

    pmpp_kw, s_kva = phases * number("pmpp"), phases * number("kva")
    settings = Settings(
        panel_kw=pmpp_kw * number("irradiance"),
        most_kw=pmpp_kw * number("%pmpp") / 100,
        s_kva=s_kva,
        cut_in_kw=s_kva * number("%cutin") / 100,
        cut_out_kw=s_kva * number("%cutout") / 100,
        fixed_kvar=0.0,
        kvar_per_kw=0.0,
        most_injected_kvar=phases * number("kvarmax"),
        most_absorbed_kvar=phases * number("kvarmaxabs"),
        no_kvar_below_kw=pmpp_kw * number("%pminnovars") / 100,
        full_kvar_from_kw=pmpp_kw * number("%pminkvarmax") / 100,
        kvar_when_off=not flag("varfollowinverter"),
        watt_priority=flag("wattpriority"),
        pf_priority=flag("pfpriority"),
    )
    # No property says whether kvar or pf rules, so it is tried without limits at 0 and 1 kW.
    engine.do(
        f'edit "{element}" kva=1e9 kvarmax=1e9 kvarmaxabs=1e9 %cutin=0 %cutout=0 %pmpp=100 '
        "%pminnovars=0 %pminkvarmax=0 varfollowinverter=no pmpp=1 irradiance=0"
    )
    dark_kvar = number("kvar")
    engine.do(f'edit "{element}" irradiance=1')
    engine.dss.PVsystems.Name(element.partition(".")[2])
    per_kw = (number("kvar") - dark_kvar) / (engine.dss.PVsystems.kW() or 1.0)
    return settings._replace(fixed_kvar=phases * dark_kvar, kvar_per_kw=per_kw)
