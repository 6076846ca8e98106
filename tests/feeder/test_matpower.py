import numpy as np
import pytest
from scipy.io import savemat

from equivar import InputError, load_feeder
from equivar.feeder.matpower.script import evaluate
from tests.feeder.peer import solve

# runpf of MATPOWER 8.1 under Octave: buses, lowest voltage, its bus, loss in kW
RUNPF = {
    "case18": (18, 1.02677096, "8", 260.18795),
    "case22": (22, 0.97287507, "22", 17.74260),
    "case33bw": (33, 0.91309048, "18", 202.67712),
    "case69": (69, 0.90918771, "65", 224.99169),
    "case70da": (70, 0.88389019, "67", 341.42708),
    "case85": (85, 0.87389031, "54", 299.30749),
    "case141": (141, 0.92786206, "87", 632.69558),
    "case533mt_hi": (533, 0.95874840, "295", 175.12354),
    "case1197": (1197, 0.92250245, "806", 54.83526),
}
OTHER_CASES = """10ba 12da 15da 15nbr 16am 16ci 17me 18nbr 28da 33mg 34sa 38si 51ga 51he 74ds 94pi
    118zh 136ma 533mt_lo"""

TWO_BUSES = """\
function mpc = two
mpc.baseMVA = 10;
mpc.bus = [
    1 3 0 0 0 0 1 1 0 11 1 1.1 0.9;
    7 1 2 0 0 0 1 1 0 11 1 1.1 0.9;
];
mpc.gen = [1 0 0 9 -9 1.02 10 1 9 0];
mpc.branch = [1 7 0.1 0 0 0 0 0 0 0 1];
"""


def far_end_pu(p_pu=0.2, source_pu=1.02):
    """A resistance of 0.1 p.u. feeding active power alone: v·(source − v) = r·p."""
    return (source_pu + np.sqrt(source_pu**2 - 4 * 0.1 * p_pu)) / 2


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "two.m").write_bytes(text.encode(encoding))
    return load_feeder(tmp_path / "two.m")


@pytest.mark.parametrize("case", RUNPF)
def test_distribution_cases_match_runpf(case):
    buses, lowest_pu, lowest_bus, loss_kw = RUNPF[case]
    voltages, found_kw = solve(load_feeder(case))
    assert (len(voltages), min(voltages, key=voltages.get)) == (buses, lowest_bus)
    assert voltages[lowest_bus] == pytest.approx(lowest_pu, abs=1e-8)
    assert found_kw == pytest.approx(loss_kw, rel=1e-6)


@pytest.mark.parametrize("case", OTHER_CASES.split())
def test_the_other_distribution_cases_solve_with_their_units_converted(case):
    feeder = load_feeder(f"matpower:case{case}")
    voltages, loss_kw = solve(feeder)
    assert 0.8 < min(voltages.values()) < 1
    assert 0 < loss_kw < 0.1 * np.abs(feeder.load_kva.real).sum()


@pytest.mark.parametrize(
    ("written", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2, 1-2 +3]", [[-1, -1, 3]]),
        ("[50/3 12/sqrt(4) (1 -2)]", [[50 / 3, 6, -1]]),
        ("[1 2 ... more\n 3 % note; 9\n 4, 5, 6;]", [[1, 2, 3], [4, 5, 6]]),
        ("[-2^2 2^-1 2^3^2 1d3 .5 2.]", [[-4, 0.5, 64, 1000, 0.5, 2]]),
        ("[1 2]' .* [3; 4]", [[3], [8]]),
        ("2./[1 4]", [[2, 0.5]]),
        ("[VMAX (2) -VMAX]", [[1.05, 2, -1.05]]),
        ("a(end, 2:end)", [[5, 6]]),
        ("a(:, [3 1]) * 2", [[6, 2], [12, 8]]),
    ],
)
def test_expressions_mean_what_they_do_in_matlab(written, value):
    case = evaluate(f"VMAX = 1.05; a = [1 2 3; 4 5 6];\nmpc.bus = {written};")
    np.testing.assert_allclose(case["bus"], value)


@pytest.mark.parametrize(
    ("ending", "p_pu"),
    [
        ("define_constants; mpc.bus(:, PD) = mpc.bus(:, PD) / 2;", 0.1),
        ("[~, ~, ~, ~, I, T, P] = idx_bus; mpc.bus(2, P) = 3;\nend", 0.3),
        ("%{\nmpc.bus(2, 3) = 3;\n%}", 0.2),
        ("return\nmpc.bus(2, 3) = 3;", 0.2),
        ("mpc.bus_name = {'50% ]'; 'it''s'}; mpc.gencost = zeros(1, 7); disp('hi')", 0.2),
        ("mpc.gen = [1 0 0 9 -9 1.02 10 1 9 0; 7 0.5 0 9 -9 1 10 1 9 0];", 0.15),
        ("mpc.bus(2, 2) = 2; mpc.bus(:, 10) = 0;", 0.2),
    ],
)
def test_statements_after_the_tables_take_effect(ending, p_pu, tmp_path):
    assert solve(read(tmp_path, TWO_BUSES + ending))[0]["7"] == pytest.approx(far_end_pu(p_pu))


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("mpc = scale_load(2, mpc);", r'line 9: "mpc = scale_load\(2, mpc\)" is not supported'),
        ("for k = 1:2\nmpc.bus(k, 3) = 0;\nend", 'line 9: "for k = 1:2"'),
        ("if (1) mpc.baseMVA = 1; end", 'line 9: "if'),
        ("more_loads", 'line 9: "more_loads"'),
        ("x = evalc('mpc.baseMVA = 1');", "line 9: .*evalc"),
        ("k = rand(1);\nmpc.baseMVA = k;", 'line 9: "rand" is not defined'),
        ("mpc.bus(:, PD) = 0;", 'line 9: "PD" is not defined'),
        ("mpc.branch(1, :) = [];", "line 9: .* differ in size"),
        ("mpc.bus(3, 1) = 8;", "line 9: an index must be"),
        ("mpc.bus(:, 3) += 1;", r'line 9: "\+" is not supported'),
        ("mpc.branch = mpc.branch / mpc.bus(1, 3);", "line 9: division by zero"),
        ("mpc.gen = [1 2\n3];", "line 10: 1 cells, after rows of 2"),
        ("mpc.gen = [1 2", r'line 9: this "\[" is never closed'),
        ("mpc.baseMVA = " + "(" * 3000 + "1" + ")" * 3000, "line 9: .* nested too deeply"),
        ("a = [1 1];" + "a = [a a];" * 13 + "mpc.bus = a' + a;", "line 9: .* more than"),
        ("mpc.branch(1, 3) = NaN;", "branch row 1: BR_R is nan"),
        ("mpc.branch(1, 2) = 8;", "branch row 1: there is no bus 8"),
        ("mpc.bus(2, 1) = 1;", "bus row 2: bus 1 is doubled"),
        ("mpc.dcline = [1 7 1];", "dcline row 1"),
    ],
    ids=lambda value: value[:30],
)
def test_anything_else_is_refused_with_its_place(ending, message, tmp_path):
    with pytest.raises(InputError, match=rf"two\.m, {message}"):
        read(tmp_path, TWO_BUSES + ending)


def test_a_script_may_clear_its_workspace_only_at_the_start(tmp_path):
    script = TWO_BUSES.replace("function mpc = two", "clear all; clc; mpc = struct();")
    assert solve(read(tmp_path, script))[0]["7"] == pytest.approx(far_end_pu())
    with pytest.raises(InputError, match='line 9: "clear all"'):
        read(tmp_path, script + "clear all")


def test_a_voltage_controlled_generator_is_refused_by_name():
    with pytest.raises(InputError, match="gen row 2 at bus 400: a voltage-controlled generator"):
        load_feeder("case4_dist")


def test_a_tap_divides_the_from_voltage(tmp_path):
    feeder = read(tmp_path, TWO_BUSES + "mpc.branch(1, [9 10]) = [0.98 150];")
    assert solve(feeder)[0]["7"] == pytest.approx(far_end_pu(source_pu=1.02 / 0.98))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_reads_the_same(encoding, tmp_path):
    text = f"% Süd\n{TWO_BUSES}".replace("mpc", "grid").replace("\n", "\r\n")
    assert solve(read(tmp_path, text, encoding))[0]["7"] == pytest.approx(far_end_pu())


@pytest.mark.parametrize("as_struct", [True, False])
def test_a_mat_file_holds_a_struct_or_its_fields(as_struct, tmp_path):
    case = evaluate(TWO_BUSES) | {"version": "2"}
    savemat(tmp_path / "two.mat", {"mpc": case} if as_struct else case)
    assert solve(load_feeder(tmp_path / "two.mat"))[0]["7"] == pytest.approx(far_end_pu())


def test_a_damaged_mat_file_is_refused(tmp_path):
    (tmp_path / "two.mat").write_text(TWO_BUSES)
    with pytest.raises(InputError, match=r"two\.mat: this is not a readable MAT file"):
        load_feeder(tmp_path / "two.mat")
