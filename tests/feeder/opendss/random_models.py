"""Small seeded OpenDSS models, drawn from the options that the reference pages list."""

import re
from random import Random

import numpy as np

NETWORK = """\
New Circuit.c basekv=12.47 bus1=head pu={pu} mvasc3=200 mvasc1=180
New LineCode.main nphases=3 units=km rmatrix=[0.32 | 0.08 0.33 | 0.07 0.08 0.31]
~ xmatrix=[0.68 | 0.3 0.66 | 0.25 0.28 0.7] cmatrix=[9 | -2 9 | -1 -2 9]
New Line.a bus1=head bus2=a linecode=main length={0} units=km
New Line.b bus1=r bus2=b linecode=main length={1} units=km
New Line.c bus1=b bus2=c linecode=main length={2} units=km
New Line.d bus1=b.2 bus2=d.2 phases=1 r1=0.6 x1=0.5 r0=0.6 x0=0.5 length=1 units=km
New Transformer.low buses=[c e] conns=[delta wye] kvs=[12.47 0.48] kvas=[2500 2500] xhl=4
New XYCurve.derate npts=3 xarray=[0 25 60] yarray=[1.15 1 0.85]
New XYCurve.efficiency npts=3 xarray=[0.1 0.4 1] yarray=[0.86 0.93 0.97]
New XYCurve.vv npts=6 xarray=[0.5 0.93 0.985 1.01 1.06 1.5] yarray=[1 1 0 0 -1 -1]
New XYCurve.slope npts=2 xarray=[0.92 1.08] yarray=[0.4 -0.4]
New XYCurve.vw npts=4 xarray=[0.5 1 1.1 1.5] yarray=[1 1 0.2 0.2]
New TShape.heat npts=8 interval=3 temp=[10 10 25 55 65 40 20 5]
New PriceShape.price npts=6 interval=4 price=[10 40 20 60 90 30]
Set PriceCurve=price
"""
WYE = "bus1=b kv=12.47", "bus1=c kv=12.47", "bus1=e kv=0.48"
ONE_PHASE = "bus1=c.1 phases=1 kv=7.2", "bus1=d.2 phases=1 kv=7.2", "bus1=e.3 phases=1 kv=0.277"
DELTA = "bus1=c conn=delta kv=12.47", "bus1=b.3.1 phases=1 conn=delta kv=12.47"
TWO_PHASES = "bus1=c.1.3 phases=2 kv=12.47", "bus1=b.1.2.3 phases=2 conn=delta kv=12.47"
AT_REST = (
    "varchangetolerance=1e-6 voltagechangetolerance=1e-7 activepchangetolerance=1e-6 "
    "deltaq_factor=0.4 deltap_factor=0.4"
)
"""By default the engine stops an InvControl 2.5 % short of its curve."""
POSITIVE = """\
MakePosSeq
BatchEdit PVSystem..* kva=100 pmpp=90 kvarmax=44 kvarmaxabs=44 pf=0.95
BatchEdit Generator..* kw=80 pf=0.95 kva=120"""
"""It leaves some of the units' powers undivided, which Equivar mends, so they are set anew."""
WATT_AXES = "pavailablepu", "pctpmpppu", "kvaratingpu"
NOT_KEPT = (
    "hysteresis_offset=-0.01",
    "voltage_curvex_ref=avg avgwindowlen=2h",
    "rateofchangemode=lpf lpftau=3000",
    "monvoltagecalc=max",
    "monbus=[a.1] monbusesvbase=[7200]",
)
"""What the reference page says is left out of a DER's own curve."""
REGULATORS = (
    "",
    "r=3 x=5",
    "ldc_z=3",
    "vlimit=123",
    "bus=c.2",
    "maxtapchange=1",
    "tapwinding=1",
    "inversetime=yes delay=40",
    "reversible=yes revvreg=121 revband=14 revthreshold=50",
    "reversible=yes revneutral=yes",
    "cogen=yes r=2 x=3 revvreg=119 revband=2 revr=1 revx=1",
)
CAPACITORS = (
    "terminal=2 type=voltage on=117.5 off=121.5",
    "terminal=2 type=voltage ptphase=avg on=118 off=122",
    "terminal=2 type=voltage ptphase=min on=118 off=122",
    "type=current ctratio=1 on=45 off=20",
    "type=current ctratio=1 ctphase=3 on=45 off=20",
    "type=current ctratio=1 ctphase=max on=50 off=22",
    "type=kvar on=250 off=-200",
    "type=kvar on=900 off=-900 voltoverride=yes vmin=117 vmax=122",
    "type=pf",
    "type=pf on=0.93 off=-0.97",
    "type=time on=7 off=19",
    "type=time on=21.5 off=5",
)
DISPATCHES = (
    "state=discharging dispmode=external %discharge=40",
    "state=charging dispmode=external %stored=30",
    "dispmode=follow {swing}",
    "dischargetrigger=0.8 chargetrigger=0.5 {shape}",
    "dispmode=loadlevel dischargetrigger=0.8 chargetrigger=0.6",
    "dispmode=price dischargetrigger=50 chargetrigger=25",
)
STORAGE_CONTROLLERS = (
    "modedischarge=peakshave monphase=avg kwtarget=900",
    "modedischarge=peakshave monphase=avg kwtarget=1100 modecharge=peakshavelow kwtargetlow=600",
    "modedischarge=time timedischargetrigger=17 %ratekw=50",
    "modedischarge=loadshape modecharge=loadshape {swing}",
)


class RandomModel:
    """Writes `model.dss` and `study.toml` into the folder."""

    def __init__(self, seed, folder):
        self._random, self._folder = Random(seed), folder
        self.mode = "yearly" if self._chance(0.25) else "daily"
        self.controls = "frozen" if self._chance(0.15) else "live"
        lengths_km = (self._between(1, 3) for _ in range(3))
        self._lines = [NETWORK.format(*lengths_km, pu=self._between(1, 1.03))]
        self._units = {}
        self._regulators()
        for kind, least, most in (
            (self._load, 2, 6),
            (self._pv_system, 0, 2),
            (self._generator, -1, 2),
            (self._storage, -2, 2),
            (self._capacitor, -1, 2),
        ):
            for n in range(self._random.randint(least, most)):
                kind(n)
        self._add(
            self._maybe(0.3, f"Set LoadMult={self._between(0.6, 1.3)}"),
            self._maybe(0.2, f"Set GenMult={self._between(0.5, 1.2)}"),
        )
        if self._chance(0.1):
            self._add(f"Edit Vsource.source {self._follows(0.98, 1.03, plain=True)}")
        self._add(self._maybe(0.04, "New Isource.i bus1=c amps=3"))  # for the engine's plant
        if not re.search("Control|Dispatcher", "".join(self._lines)) and self._chance(0.4):
            self._add(POSITIVE)
        self._add("Set VoltageBases=[12.47 0.48] MaxControlIter=500", "CalcVoltageBases")
        self.script = folder / "model.dss"
        self.script.write_text("\n".join(self._lines))
        (folder / "study.toml").write_text(self._study())

    def _study(self):
        ders = {name: bus for name, bus in self._units.items() if self._chance(0.5)}
        tables = [f'id = "{name}"\nbus = "{bus}"' for name, bus in ders.items()]
        return (
            f'[feeder]\nsource = "model.dss"\ncontrols = "{self.controls}"\n'
            '[profiles]\ntrain = "model"\nrun = "model"\n'
        ) + "".join(
            f"[[der]]\n{table}\nq_max_kvar = 100\n"
            for table in tables or ['id = "idle"\nbus = "c"\np_peak_kw = 0']
        )

    def _regulators(self):
        winding = "kvas=[6000 6000] xhl=0.5"
        kind = self._pick("none", "none", "ganged", "ganged", "bank")
        if kind == "none":
            self._add("New Line.r bus1=a bus2=r switch=yes")
        for name in {"none": "", "ganged": "t", "bank": "123"}[kind]:
            ends = f"phases=1 buses=[a.{name} r.{name}] kvs=[7.2 7.2]"
            if kind == "ganged":
                ends = "buses=[a r] kvs=[12.47 12.47]"
            options = self._pick(*REGULATORS).replace("c.2", f"c.{name.replace('t', '2')}")
            # With a remote bus the engine has one phase, and reads stray memory for any other.
            has_phases = kind == "ganged" and "bus=" not in options
            phase = self._pick("1", "3", "max", "min") if has_phases else "1"
            self._add(
                f"New Transformer.t{name} {ends} {winding} "
                + self._maybe(0.15, "wdg=2 maxtap=1.05 mintap=0.95 numtaps=16"),
                f"New RegControl.r{name} transformer=t{name} winding=2 ptratio=60 ctprim=200 "
                f"vreg={self._between(120, 123)} band={self._between(1.5, 3)} ptphase={phase} "
                f"delay={self._pick(15, 30, 45)} {options}",
            )

    def _load(self, n):
        kw, model = self._between(100, 450), self._pick(1, 1, 2, 3, 4, 5, 6, 7, 8)
        pf = self._pick(0.85, 0.95, -0.97, 1)
        size = self._pick(f"kw={kw} pf={pf}", f"kw={kw} kvar={kw / 3:.1f}", f"kva={kw} pf={pf}")
        self._add(
            f"New Load.l{n} {self._pick(*WYE, *ONE_PHASE, *DELTA, *TWO_PHASES)} {size}",
            f"~ model={model} status={self._pick(*['variable'] * 4, 'fixed', 'exempt')}",
            self._maybe(0.6, "~ vminpu=0.85 vmaxpu=1.15"),
            "~ zipv=[0.3 0.2 0.5 0.6 -0.3 0.7 0.5]" * (model == 8),
            self._maybe(0.5 * (model == 4), "~ cvrwatts=0.7 cvrvars=2.6"),
        )
        if model == 4 and self._chance(0.1):
            self._add(f"Edit Load.l{n} cvrcurve={self._shape(0.5, 2, plain=True)}")
        if n == 0:  # so that there is a shape to follow, and the mode is the one drawn
            self._add(f"Edit Load.l0 status=variable {self.mode}={self._shape(0.2, 1.2, kw)}")
        for chance in (0.8 * (n > 0), 0.15):
            if self._chance(chance):
                self._add(f"Edit Load.l{n} {self._follows(0.2, 1.2, kw)}")

    def _pv_system(self, n):
        kva, name = self._between(200, 600), f"pv{n}"
        options = (
            (0.6, self._pick("pf=0.9", "pf=-0.92", f"kvar={kva / 4:.0f}", f"kvar=-{kva / 3:.0f}")),
            (0.3, f"irradiance={self._between(0.7, 1.1)}"),
            (0.3, self._pick("tdaily=heat p-tcurve=derate", "temperature=50 p-tcurve=derate")),
            (0.3, "effcurve=efficiency"),
            (0.5, self._pick("%cutin=0 %cutout=0", "%cutin=30 %cutout=10")),
            (0.2, "%pmpp=75"),
            (0.4, f"kvarmax={0.44 * kva:.0f} kvarmaxabs={self._pick(0.2, 0.44) * kva:.0f}"),
            (0.35, self._pick("wattpriority=yes", "pfpriority=yes")),
            (0.15, "varfollowinverter=yes"),
            (0.15, "%pminnovars=10 %pminkvarmax=40"),
        )
        connection = self._unit(name)
        sun = self._maybe(0.9, self._follows(-0.4, 1.1, plain=True, floor=0))
        if not sun.startswith(("daily", "yearly")):  # as a DER it would get synthetic sun
            del self._units[name]
        self._add(
            f"New PVSystem.{name} {connection} kva={kva} pmpp={kva * self._between(0.8, 1.2):.0f}",
            *(self._maybe(chance, f"~ {option}") for chance, option in options),
            f"~ {sun}",
        )
        if self._chance(0.35):
            mode = self._pick(*["mode=voltvar"] * 3, "mode=voltwatt", "combimode=vv_vw")
            self._add(
                f"New InvControl.i{n} derlist=[pvsystem.{name}] {mode} {AT_REST}",
                f"~ vvc_curve1={self._pick('vv', 'slope')} voltwatt_curve=vw",
                f"~ refreactivepower={self._pick('varmax', 'varaval')}",
                self._maybe(0.4, f"~ voltwattyaxis={self._pick(*WATT_AXES)}"),
                self._maybe(0.1, f"~ {self._pick(*NOT_KEPT)}"),
            )
        elif self._chance(0.03):
            self._add(f"New ExpControl.x{n} pvsystemlist=[{name}] vreg=1 slope=10 vregtau=0")

    def _generator(self, n):
        kw, name = self._between(100, 400), f"g{n}"
        dispatch = self._pick(
            "dispmode=loadlevel dispvalue=0.7",
            "dispmode=price dispvalue=35",
            f"usefuel=yes fuelkwh={8 * kw:.0f}",
        )
        self._add(
            f"New Generator.{name} {self._unit(name)} kw={kw} kva={1.5 * kw:.0f}",
            f"~ {self._pick('pf=1', 'pf=0.9', 'pf=-0.95', 'kvar=60')}",
            self._maybe(0.15, f"~ model={self._pick(2, 4, 4, 5, 7, 7)}"),
            self._maybe(0.15, "~ status=fixed"),
            self._maybe(0.25, f"~ {dispatch}"),
        )
        if self._chance(0.7):
            self._add(f"Edit Generator.{name} {self._follows(0.1, 1.1, kw)}")
        if self._chance(0.05):
            self._add(f"New GenDispatcher.d{n} element=line.a kwlimit=500 genlist=[{name}]")

    def _storage(self, n):
        kw, controlled = self._between(100, 400), self._chance(0.35)
        shapes = {
            "swing": self._follows(-1, 1, plain=True),
            "shape": self._follows(0.2, 1.2, plain=True),
        }
        self._add(
            f"New Storage.s{n} {self._pick(*WYE, *ONE_PHASE, *DELTA)} kwrated={kw} kva={1.1 * kw}",
            f"~ kwhrated={kw * self._pick(2, 4):.0f} {self._maybe(0.3, 'pf=0.95')}",
            f"New StorageController.sc{n} element=line.a elementlist=[s{n}] "
            + self._pick(*STORAGE_CONTROLLERS).format(**shapes)
            if controlled
            else f"~ {self._pick(*DISPATCHES).format(**shapes)}",
        )

    def _capacitor(self, n):
        control = self._pick(*CAPACITORS)
        if self._chance(0.02):
            control = f"type=follow controlsignal={self._shape(-1, 1, plain=True, floor=0)}"
        delta = "" if "type=v" in control or "override" in control else "conn=delta"
        bank = self._pick("", "", "numsteps=2", "states=[0]", delta)
        self._add(
            f"New Capacitor.c{n} bus1={'cb'[n]} kv=12.47 kvar=300 {bank}",
            f"New CapControl.c{n} capacitor=c{n} element=line.{'cb'[n]} {control}",
            self._maybe(0.4, f"~ delay={self._pick(10, 60)} delayoff={self._pick(5, 50)}"),
            self._maybe(0.2, "~ deadtime=7200"),
        )

    def _unit(self, name):
        connection = self._pick(*WYE, *ONE_PHASE, DELTA[0])
        self._units[name] = connection.split()[0].removeprefix("bus1=").partition(".")[0]
        return f"{connection} {self._maybe(0.5, 'vminpu=0.8 vmaxpu=1.2')}"

    def _follows(self, *arguments, **options):
        key = "duty" if self._chance(0.03) else self._pick("daily", self.mode)
        return f"{key}={self._shape(*arguments, **options)}"

    def _shape(self, low, high, actual_kw=None, *, plain=False, floor=-np.inf):
        """Defines one, and gives its name. A `plain` one stays between `low` and `high`."""
        if not plain and self._chance(0.05):
            return "default"
        name, count = f"shape{len(self._lines)}", self._pick(1, 4, 6, 8, 12, 12)
        scale = actual_kw if actual_kw and self._chance(0.2) else 1
        p, q = (
            [round(scale * max(self._between(low, high), floor), 3) for _ in range(count)]
            for _ in range(2)
        )
        hours = 24 * (self._pick(1, 2) if self.mode == "yearly" else 1) / count
        timing = self._pick(f"interval={hours}", f"minterval={60 * hours}")
        points = f"mult={p}"
        if count > 1 and self._chance(0.25):
            inner = sorted(self._random.sample(range(1, 24), count - 1))
            timing = f"interval=0 hour={[0 if plain else self._pick(0, 0, 0.5), *inner[:-1], 24]}"
        elif self._chance(0.1):
            (self._folder / f"{name}.csv").write_text("".join(f"{value}\n" for value in p))
            points = self._pick(f"mult=(file={name}.csv)", f"csvfile={name}.csv")
        elif self._chance(0.05):
            np.array(p, dtype="<f4").tofile(self._folder / f"{name}.sng")
            points = f"sngfile={name}.sng"
        self._add(
            f"New LoadShape.{name} npts={count} {timing} {points}",
            self._maybe(0.3, f"~ qmult={[round(0.5 * value, 3) for value in q]}"),
            self._maybe(0.2, "~ interpolation=edge"),
            "~ useactual=yes" * (scale != 1),
            self._maybe(0.1 * (scale == 1 and not plain), "~ action=normalize"),
        )
        return name

    def _add(self, *lines):
        self._lines += filter(None, lines)

    def _chance(self, probability):
        return self._random.random() < probability

    def _maybe(self, probability, text):
        return text if self._chance(probability) else ""

    def _pick(self, *choices):
        return self._random.choice(choices)

    def _between(self, low, high):
        return round(self._random.uniform(low, high), 3)
