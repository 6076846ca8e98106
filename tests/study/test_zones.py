"""Which band each bus is judged by."""

from dataclasses import replace

import pytest

from equivar import Band, InputError, load_study
from tests.feeder.test_levels import line, transformer
from tests.study.ridge import ridge, zone

THREE_LEVELS = (
    'source = [{ bus = "grid", kv = 110 }]\nload = [{ bus = "house", p_kw = 10 }]\n'
    + transformer("grid", "yard", 110, 20)
    + line("yard", "pole")
    + transformer("pole", "house", 20, 0.4)
)


def study_of(folder, source, bus, limits):
    head = f'feeder.source = "{source}"\nder = [{{ id = "a", bus = "{bus}", q_max_kvar = 5 }}]\n'
    (folder / "study.toml").write_text(f"{head}[limits]\n{limits}")
    return load_study(folder)


def above(kv, v_max_pu):
    return f"[[limits.zone]]\nabove_kv = {kv}\nv_max_pu = {v_max_pu}\n"


@pytest.mark.parametrize("order", [1, -1])
def test_a_named_bus_beats_a_level_and_a_higher_level_beats_a_lower(tmp_path, order):
    (tmp_path / "levels.toml").write_text(THREE_LEVELS)
    zones = [above(0.4, 1.06), zone("pole", v_min_pu=0.9), above(20, 1.1)][::order]
    study = study_of(tmp_path, "levels.toml", "house", "".join(zones))
    assert study.bus_bands == {
        "grid": Band(0.95, 1.1),
        "yard": Band(0.95, 1.06),
        "pole": Band(0.9, 1.05),
    }
    assert study.der_bands == (Band(0.95, 1.05),)


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ('exempt = ["mld"]', 'limits.exempt: the feeder has no bus "mld". Did you mean "mid"?'),
        ('exempt = ["head", "mid", "end"]', "limits.exempt: every bus is exempt"),
        (zone("far", v_min_pu=0.9), 'limits.zone #1: the feeder has no bus "far"'),
        (above(10, 1.1), "limits.zone #1: no bus is above 10 kV. The feeder has 10 kV"),
        (above(1, 1.1) + above(1, 1.2), "zone #2: every bus above 1 kV is exempt or in another"),
        ('exempt = ["mid"]\n' + zone("mid", v_min_pu=0.9), 'zone #1: bus "mid" is also in exempt'),
        (2 * zone("mid", v_min_pu=0.9), 'zone #2: bus "mid" is also in zone #1'),
        (zone("mid"), 'limits.zone #1: give "v_min_pu", "v_max_pu" or both'),
        (zone("mid", v_min_pu=0.9, above_kv=1), 'zone #1: give either "buses"'),
        (zone("mid", v_min_pu=1.06), "in zone #1, v_min_pu (1.06) must be below v_max_pu (1.05)"),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, limits, message):
    with pytest.raises(InputError) as raised:
        ridge(tmp_path, limits)
    assert message in str(raised.value)


def test_a_level_needs_base_voltages(tmp_path):
    (tmp_path / "bare.m").write_text(
        "function mpc = bare\nmpc.baseMVA = 1;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1 1; 2 1 0.1 0 0 0 1 1 0 0 1 1 1];\n"
        "mpc.gen = [1 0 0 1 -1 1 1 1 1 0];\nmpc.branch = [1 2 0.01 0.01 0 0 0 0 0 0 1];\n"
    )
    with pytest.raises(InputError, match="gives no base voltage for bus 1, 2"):
        study_of(tmp_path, "bare.m", "2", above(1, 1.1))


def test_a_study_without_the_keys_dumps_and_is_judged_as_its_band_says(tmp_path):
    study = ridge(tmp_path)
    assert study.spec.limits.model_dump() == {"v_min_pu": 0.95, "v_max_pu": 1.05}
    assert replace(study, band=Band(0.9, 1.1)).limits.bands == (Band(0.9, 1.1),)
