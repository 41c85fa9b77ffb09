import codecs
import random

import numpy as np
import pytest

from wgocp.core.errors import InputError
from wgocp.tables.points import read_table

pytestmark = pytest.mark.serial

CLEAN = "label,x,y,target,weight\nSüd,0.25,1.125,-0.6,5\nB,1,0.5,1200,0\n"
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "sensors.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32", "utf-16-le")},
    "big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "big-endian without mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": GERMAN,
    "semicolons with points": CLEAN.replace(",", ";"),
    "declared": "sep=;\n" + GERMAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs with decimal commas": GERMAN.replace(";", "\t"),
    "spaces": CLEAN.replace(",", " \t  "),
    "padded": CLEAN.replace(",", " , "),
    "quoted": '"' + GERMAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "numpy": "# " + CLEAN.replace(",", " "),
    "title": 'The x and y of 2 sensors, 6" apart\n\nRun 7,,,,\n' + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "comments": CLEAN.replace("\n", "\n# x and y in metres\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "joined files": CLEAN.replace("B,", "label,x,y,target,weight\nB,"),
    "grouped thousands": GERMAN.replace("1200", "1.200,0"),
    "spaced thousands": GERMAN.replace("1200", "1\u00a0200").replace("-", "−"),
    "fortran": CLEAN.replace("1200", "1.2D+03"),
    "rearranged": (
        "WEIGHT,Height,Y [m],X (m),Target (°C),Name,note\n"
        '5,9,1.125,.25,-6e-1,Süd,"a, b\nc"\n0,9,+0.5,1.,1200,B\n'
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_tables_read_like_the_clean_one(read, form):
    table = read(FORMS[form])
    assert table.coordinates.tolist() == [[0.25, 1.125], [1, 0.5]]
    assert {name: list(column) for name, column in table.data.items()} == {
        "target": [-0.6, 1200],
        "weight": [5, 0],
    }
    assert table.labels == ("Süd", "B")


def test_a_code_page_is_a_guess_only_if_labels_depend_on_it(read, recwarn):
    assert read("Датчики\nx,y\n1,2".encode("cp1251")).coordinates.tolist() == [[1, 2]]
    assert not recwarn
    with pytest.warns(UnicodeWarning, match="Windows-1252"):
        assert read(CLEAN.encode("cp1252")).labels == ("Süd", "B")


def test_optional_columns(read):
    table = read("z,y,x\n3,2,1")
    assert (table.coordinates.tolist(), table.data, table.labels) == ([[1, 2, 3]], {}, None)
    assert read('name,x,y\n#1,0,0\n"#a",1,1\n007,2,2').labels == ("#1", "#a", "007")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no header"),
        ("1,2,3\n4,5,6", "no header"),
        ("x,y\n\n", "no points"),
        ("x,y,target\n1,2,3\n\n1,,3", "row 4, column y: the cell is empty"),
        ("x,y,target\n1,2,3\n1,2", "row 3, column target: the cell is empty"),
        ("x y target note\n1 2 3", "row 2: 3 cells stand under 4 headings"),
        ("x,y,target\n0,5,0,25,1", "row 2: .* semicolons"),
        ("x,y,\n0,5,1", "row 2: 3 cells"),
        ("x,y\n1,NaN", "row 2, column y: 'NaN' is not a finite number"),
        ("x,y\n1,1e999", "not a finite number"),
        ("x,y\n1,1_0", "not a finite number"),
        ("x,y\n#DIV/0!,2\n1,2", "row 2, column x: '#DIV/0!'"),
        ("x,y\nleft,top\n1,2", "row 2, column x: 'left'"),
        ("x,y,weight\n1,2,-1", "row 2, column weight: .* negative"),
        ("x;y\n0,5;1.250", "row 2, column y: '1.250' may mean 1.25 or 1250"),
        ("x;y\n1;1.250", "may mean"),
        ("x\ty\n1\t1,250", "may mean"),
        ('x,y\n0.5,"1,250"', "may mean"),
        ("x,y,X\n1,2,3", "two columns 'x'"),
        ("x,y,weights\n1,2,3", "'weights' meant to be 'weight'"),
        ("name,x,y\na,1,2\n#b,1,2", "row 3: '#b' may be a label or begin a comment"),
        ("name,x,y\na,1,2\nTotal,1,2", "row 3: 'Total' looks like a summary"),
        ('x,y,note\n1,2,"open\n3,4,b', "row 2: a quotation mark"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
        (b"PK\x03\x04", "workbook"),
        (b"x,y\n1,2\0\0\n", "not a text file"),
    ],
)
def test_faults_are_named(read, content, cause):
    with pytest.raises(InputError, match=f"sensors.csv.*{cause}"):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.csv: No such file"):
        read_table(tmp_path / "gone.csv")


def test_random_tables_are_read_exactly(read):
    rng = random.Random(1)
    for _ in range(200):
        names = rng.sample(["x", "Y", "target", "extra"], 4)
        delimiter, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."])
        rows = [[rng.uniform(-9, 9) * 10.0 ** rng.randint(-9, 9) for _ in names] for _ in range(3)]
        lines = [names, *([repr(number).replace(".", mark) for number in row] for row in rows)]
        text = rng.choice(["\n", "\r\n", "\n\n"]).join(map(delimiter.join, lines))
        table = read(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        expected = np.array(rows)[:, [names.index(name) for name in ("x", "Y", "target")]]
        assert np.array_equal(np.column_stack([table.coordinates, table.data["target"]]), expected)


@pytest.mark.filterwarnings("ignore:.* is not in Unicode:UnicodeWarning")
def test_damaged_tables_give_finite_numbers_or_an_input_error(read):
    rng = random.Random(2)
    forms = [form if isinstance(form, bytes) else form.encode() for form in FORMS.values()]
    accepted = 0
    for _ in range(1000):
        data = bytearray(rng.choice(forms))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            noise = rng.choices(b"\"',;.\t\n\r #-e09xy([\0\xff\x85", k=rng.randrange(3))
            data[at : at + rng.randrange(3)] = noise
        try:
            table = read(bytes(data))
        except InputError:
            continue
        accepted += 1
        assert np.isfinite(np.column_stack([table.coordinates, *table.data.values()])).all()
    assert accepted > 100
