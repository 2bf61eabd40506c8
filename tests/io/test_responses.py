"""Tables and Touchstone files."""

import warnings

import numpy as np
import pytest

import jaxctrl as jc
from jaxctrl._cli import main
from references.checks import assert_close
from references.data import DATA
from tests.marks import needs_data

HZ = np.array([0.5, 10.0, 2500.0])
G = np.array([2 - 1j, -0.25 - 0.5j, -1e-3 + 2e-3j])
POLAR = HZ, 20 * np.log10(abs(G)), np.angle(G, deg=True)
HEADER = "Frequency (Hz),Magnitude (dB),Phase (deg)"


def rows(*columns, between=","):
    return "\n".join(between.join(map(repr, row)) for row in np.transpose(columns).tolist())


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (f"{HEADER}\n{rows(*POLAR)}\n", "utf-8-sig"),
        (f"Sweep 3, channel 2\n\nPoints,3\n{HEADER}\r\n{rows(*POLAR)}\r\n\r\n", "utf-16"),
        (
            "Frequenz [Hz];Gain [dB];Phase [°]\n" + rows(*POLAR, between=";").replace(".", ","),
            "cp1252",
        ),
        (f"Freq\tMag\tPhase\nkHz\tdB\tdeg\n{rows(HZ / 1e3, *POLAR[1:], between=chr(9))}", "utf-8"),
        (f"# f (Hz)  Real  Imag\n{rows(HZ, G.real, G.imag, between='   ')}", "utf-8"),
        (
            "phase_rad,coherence,omega (rad/s),gain "
            f"(ratio)\n{rows(np.angle(G), HZ, 2 * np.pi * HZ, abs(G))}",
            "utf-8",
        ),
    ],
)
def test_tables_as_people_save_them(text, encoding, tmp_path):
    (path := tmp_path / "sweep.csv").write_bytes(text.encode(encoding))
    data = jc.load(path)
    assert_close(data.omega, 2 * np.pi * HZ)
    np.testing.assert_allclose(data.response.ravel(), G, 1e-12)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"Frequency,Magnitude (dB),Phase (deg)\n{rows(*POLAR)}", {}, "pass frequency_unit"),
        (f"f (Hz),Magnitude,Phase (deg)\n{rows(*POLAR)}", {}, "pass magnitude_unit"),
        (f"{HEADER}\n{rows(*POLAR)}", {"phase_unit": "rad"}, "but phase_unit is"),
        (rows(*POLAR), {}, "no header"),
        (f"{HEADER}\n{rows(*POLAR)}\n7,n/a,3", {}, "line 5 has 'n/a'"),
        (f"{HEADER}\n{rows(*POLAR)}\n7,1,5,3", {}, "line 5 has 4 cells"),
        ("f (Hz);dB;deg\n1,000;2.5;3", {}, "thousands"),
        ("f (Hz),dB,deg\n1,2O,90\n2,1,1\n3,0,-180", {}, "line 2 has '2O'"),
        ("f (Hz),dB,Phase lag (deg)\n1,2,3", {}, "not the phase itself"),
        ("f (Hz),Attenuation (dB),deg\n1,2,3", {}, "not the magnitude itself"),
        ("log10 Frequency (Hz),dB,deg\n1,2,3", {}, "not the frequency itself"),
        (f"{HEADER},B (dB),B (deg)\n{rows(*POLAR, *POLAR[1:])}", {}, "several columns"),
    ],
)
def test_a_table_is_never_guessed(text, options, message, tmp_path):
    (path := tmp_path / "sweep.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        jc.load(path, **options)


def test_units_as_arguments(tmp_path):
    (path := tmp_path / "sweep.txt").write_text(rows(*POLAR))
    assert_close(
        jc.load(path, frequency_unit="Hz", magnitude_unit="dB", phase_unit="deg").response.ravel(),
        G,
    )


def test_the_command_reads_its_own_table(tmp_path, capsys):
    sys = jc.block([[4 / (jc.s + 1) ** 3, 1 / (jc.s + 2)]])
    model, table, fitted = (
        str(tmp_path / name) for name in ("model.npz", "table.csv", "fitted.mat")
    )
    jc.save(model, sys)
    assert main(["bode", model, "--csv", table]) == main(["info", table]) == 0
    assert_close(jc.load(table).response, jc.freqresp(sys, jc.load(table).omega))
    assert main(["fit", table, "--order", "4", "--out", fitted]) == 0
    assert_close(jc.load(fitted)(1j), sys(1j), 1e-4)
    assert main(["margin", table, "--name", "y1_u1"]) == 0
    assert "gain margin   2.00" in capsys.readouterr().out.replace("1.999", "2.000")
    assert main(["fit", model]) == 1 and "needs a frequency response" in capsys.readouterr().err


TWO_PORT = "! a comment\n# MHz Z RI R 10\n1 1 0 2 0 3 0 4 1\n2 1 0 2 0 3 0 4 2 ! more\n"
VERSION_2 = """[Version] 2.0\n# Hz S MA\n[Number of Ports] 2\n[Two-Port Data Order] 12_21
[Number of Frequencies] 1\n[Reference] 50\n75\n[Matrix Format] Lower\n[Network Data]
5 1 0\n2 90 3 180\n[End]\n"""


def test_touchstone(tmp_path):
    (path := tmp_path / "net.s2p").write_text(TWO_PORT + "1 0.7 0.6 69 0.4\n")
    with pytest.warns(UserWarning, match="noise"):
        data = jc.load(path)
    assert_close(data.omega, [2e6 * np.pi, 4e6 * np.pi])
    assert_close(data.response[1], [[10, 30], [20, 40 + 20j]])
    (path := tmp_path / "net.ts").write_text(VERSION_2)
    assert_close(jc.load(path).response, [[[1, 2j], [2j, -3]]])
    (path := tmp_path / "net.s3p").write_text(TWO_PORT)
    with pytest.raises(ValueError, match="cut short"):
        jc.load(path)


@needs_data
@pytest.mark.parametrize(
    ("name", "shape"), [("ring_slot.s2p", (201, 2, 2)), ("190ghz_tx_measured.S2P", (801, 2, 2))]
)
def test_measured_touchstone_files(name, shape):
    assert jc.load(DATA / "measured/frf" / name).response.shape == shape


@pytest.mark.parametrize(
    ("name", "text"),
    [("a.csv", f"{HEADER}\n{rows(*POLAR)}"), ("a.s2p", TWO_PORT), ("a.ts", VERSION_2)],
)
def test_damaged_files_load_or_name_their_fault(name, text, tmp_path, rng):
    path, marks = tmp_path / name, b'0189e-+.,;"\n\t #![]\0\xff'
    for _ in range(300):
        damaged = bytearray(text.encode())
        for place in rng.integers(0, len(damaged) - 8, rng.integers(1, 4)):
            damaged[place : place + rng.integers(0, 4)] = rng.choice(
                list(marks), rng.integers(0, 4)
            ).tolist()
        path.write_bytes(damaged)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                assert not np.isnan(jc.load(path).response).any()
            except ValueError as error:
                assert str(error).startswith(str(path)) and "\n" not in str(error)


@pytest.mark.parametrize("cell", ["", "n/a", "#N/A", "#DIV/0!", "about 1", "１"])
@pytest.mark.parametrize("line", [2, 3, 4])
def test_a_row_with_a_bad_frequency_is_never_dropped(cell, line, tmp_path):
    lines = ["Frequency (Hz),Real,Imaginary", "1,2,3", "2,3,4", "3,4,5"]
    lines[line - 1] = cell + lines[line - 1][1:]
    (path := tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
    with pytest.raises(ValueError, match=f"line {line} has .* in the place of a number"):
        jc.load(path)
