import unicodedata

import pytest

from equivar import InputError
from equivar.files import Folder, decode, read_text, read_toml

TOML = '# Zähler "Süd"\nname = "Café Müller"\nfile = "data/new.csv"\nq = -5\n'


@pytest.fixture
def toml(tmp_path):
    def toml(content):
        path = tmp_path / "s.toml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_toml(path)

    return toml


@pytest.mark.parametrize(
    "content",
    [
        *(TOML.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TOML.encode().replace("é".encode(), b"\xe9"),
        TOML.replace("\n", "\r\n"),
        TOML.replace("\n", "\r"),
        unicodedata.normalize("NFD", TOML),
        TOML.replace('= "', "= “").replace('"\n', "”\n"),
        TOML.replace('"\n', "”\n"),
        TOML.replace('= "', "= ‘").replace('"\n', "’\n"),
        TOML.replace(" = ", "\u00a0=\u00a0").replace("-", "−"),
        f"```toml\n{TOML}```\n",
    ],
)
def test_toml_reads_the_same_from_any_editor(toml, content):
    assert toml(content) == {"name": "Café Müller", "file": "data/new.csv", "q": -5}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"data\new.csv"', r"data\new.csv"),
        (r'"C:\Users\me\t.xlsx"', r"C:\Users\me\t.xlsx"),
        (r'"data\\new.csv"', r"data\new.csv"),
        (r"'data\new.csv'", r"data\new.csv"),
        (r'"caf\u00e9.csv"', "café.csv"),
        (r'"two\nlines"', "two\nlines"),
        ('"the “old” feeder – north"', "the “old” feeder – north"),
        ('"""a “b”\u00a0# c"""', "a “b”\u00a0# c"),
    ],
)
def test_strings_keep_what_was_meant(toml, written, meant):
    assert toml(f"key = {written}") == {"key": meant}


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("v = 0,97", "decimal point"),
        ("source = ieee37", "double quotes"),
        ("v =", "value is missing"),
        ("a = 2", "given twice"),
        ("v: 1", "key = value"),
    ],
)
def test_a_syntax_error_shows_its_line_and_a_hint(toml, line, hint):
    with pytest.raises(InputError, match=f"s.toml, line 2: .*{hint}"):
        toml(f"a = 1\n{line}\nz = 1\n")


def test_deep_nesting_is_an_input_error(toml):
    with pytest.raises(InputError, match=r"s\.toml"):
        toml("a = " + "[" * 5000)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Северная подстанция, фидер", "cp1251"),
        ("北部変電所のフィーダー", "cp932"),
        ("北部变电站的馈线，夏季负荷", "gbk"),
        ("북부 변전소의 배전선", "cp949"),
    ],
)
def test_a_guessed_code_page_is_noted(text, encoding):
    notes = []
    assert decode(text.encode(encoding), "s.toml", notes) == text
    assert encoding in notes[0]


def test_a_file_over_the_limit_is_refused(tmp_path):
    (tmp_path / "big").write_bytes(b"x" * (2**20 + 1))
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_text(tmp_path / "big", limit=2**20)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "Day.CSV").touch()
    with pytest.raises(InputError, match=r'Did you mean "Day\.CSV"'):
        Folder(tmp_path).file("dai.csv", "here")


def test_a_confined_folder_answers_alike_for_all_that_is_outside(tmp_path):
    root, outside = tmp_path / "job", tmp_path / "other.csv"
    (root / "data").mkdir(parents=True)
    (root / "data" / "day.csv").touch()
    outside.touch()
    (root / "link.csv").symlink_to(outside)
    folder = Folder(root, confined=True)
    assert folder.file("data\\day.csv", "here") == root / "data" / "day.csv"
    for name in ("../other.csv", "..\\none.csv", str(outside), "link.csv", "../job/data/day.csv"):
        with pytest.raises(InputError, match="is not among the files sent"):
            folder.file(name, "here")
