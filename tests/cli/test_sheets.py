"""Reading CSV files as people save them. Nothing here solves."""

import numpy as np
import pytest
from numpy.testing import assert_equal

import snee_jax as snee
from snee_jax._cli import sheet
from snee_jax._cli.scenarios import read_scenarios

CLEAN = 'site,demand,gas_price\nZürich,1210,39.4\n"North, high",92,0.125\n'
SEMICOLONS = "site;demand;gas_price\nZürich;1210;39,4\nNorth, high;92;0,125\n"


@pytest.fixture
def read(tmp_path):
    data = {"demand": 1.0, "gas_price": 2.0, "cap": 3.0, "profile": np.ones(2)}
    problem = snee.Problem(lambda x, s: [x**2, x * s["cap"]], 0.0, args=(data,))

    def call(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_scenarios(path, problem)

    return call


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        SEMICOLONS,
        SEMICOLONS.replace(";", "\t"),
        SEMICOLONS.replace("1210", "1.210,0"),
        SEMICOLONS.replace("1210", "1\u00a0210"),
        CLEAN.replace("1210", '"1,210.0"'),
        CLEAN.replace("39.4", "3.94E+01"),
        CLEAN.replace("39.4", '"39,4"'),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n ,,\n"),
        CLEAN.replace(",", ", ").replace(",  ", ", "),
        CLEAN.rstrip(),
        f"Demand\n\n{CLEAN}",
        f'"Heat; 2030, draft\n{CLEAN}',
        f"sep=;\n{SEMICOLONS}",
        CLEAN.replace("demand,gas_price", " DEMAND ,Gas Price"),
    ],
)
def test_each_form_gives_the_result_of_the_clean_file(read, content):
    data, ((heading, sites),) = read(content)
    assert data.args == {"demand": [1210, 92], "gas_price": [39.4, 0.125]}
    assert heading == "site" and sites.tolist() == ["Zürich", "North, high"]
    assert not any(data.origin.faults)


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ('B,"1,234",2.5', "demand is '1,234', which is ambiguous: write 1234 or 1.2340"),
        ("B,,2.5", "demand is blank"),
        ("B,1", "gas_price is blank"),
        ("B,5%,2.5", "demand is '5%', which is no number"),
        ("B,10²,2.5", "no number"),
        ("B,1_0,2.5", "no number"),
        ("B,1 2,2.5", "no number"),
        ("B,1.2.3,2.5", "no number"),
        ("B,#DIV/0!,2.5", "no number"),
        ("B,1,2,5", "4 cells for 3 headings"),
    ],
)
def test_a_bad_cell_fails_its_own_row(read, row, fault):
    data, _ = read(f"Title\nsite,demand,gas_price\nA,1.234,1.5\n\n{row}\nC,−2,3\n")
    assert data.origin.index.tolist() == ["line 3, 'A'", "line 5, 'B'", "line 6, 'C'"]
    assert fault in data.origin.faults[1] and not any(data.origin.faults[::2])
    assert np.isnan([data.args["demand"][1], data.args["gas_price"][1]]).any()
    assert data.args["demand"][::2] == [1.234, -2]


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        ("1,234;2,5", [1.234, 2.5]),
        ("1.234;2.5", [1.234, 2.5]),
        ("1.234;2.000,5", [1234, 2000.5]),
        ("1,234;2,000,000", [1234, 2e6]),
        ("1.234;2,5", [np.nan, np.nan]),
        ("1,234;2", [np.nan, np.nan]),
        ("1.234;2", [np.nan, np.nan]),
    ],
)
def test_only_the_other_numbers_settle_an_ambiguous_one(read, cells, numbers):
    data, _ = read(f"demand;cap\n{cells}\n")
    assert_equal(np.ravel(list(data.args.values())), numbers)


def test_a_shifted_row_fails_even_if_its_last_cell_was_empty(read):
    data, _ = read("demand,cap,note\n1,2,5,\n3,4,\n")
    assert "4 cells" in data.origin.faults[0] and not data.origin.faults[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,demand,gas_prize\nA,1,2\n", "'gas_prize' matches no key.*'gas_price'"),
        ("demnd,cap\n1,2\n", "'demnd' matches no key.*'demand'"),
        ("site,demand,tariff\nA,1,2\n", "'tariff' matches no key"),
        ("demand,Demand\n1,2\n", "2 columns for 'demand'"),
        ("demand,profile\n1,2\n", "more than one number"),
        ("site,note\nA,b\n", "no heading that is a key"),
        ("demand,cap\n", "no rows"),
        ("", "empty"),
        ('site,demand\n"A,1\nB,2\n', "line 2: a quotation mark"),
        ('site,demand\nA,1\n"B,2\n"C,3\nD,4\n', "line 3: a quotation mark"),
        ('site,demand\n"A,1\n' + "B,2\n" * 50_000, "line 2: .*quotation mark"),
        (b"PK\x03\x04\x14\x00", "Save the sheet as CSV"),
        (b"demand\n\x81\x8d", "not text"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_refusal_names_its_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,demand\n2030,1\n", "'year' matches no key.*only copied"),
        ("demand,gas price (EUR)\n1,45 €\n", "nearest is 'gas_price'"),
        ("site,demand\nA,1\nTotal,1\n", "looks like a total"),
    ],
)
def test_what_may_be_meant_gets_a_warning(read, content, message):
    with pytest.warns(snee.SneeWarning, match=message):
        assert len(read(content).texts) == 1


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_LINES", "MOST_CELLS"])
def test_a_file_past_a_limit_is_refused(read, monkeypatch, limit):
    monkeypatch.setattr(sheet, limit, 2)
    with pytest.raises(ValueError, match="past the limit"):
        read(CLEAN)
