"""Names and block diagrams."""

import control
import equinox as eqx
import jax
import numpy as np
import pytest

import jaxctrl as jc
from references.checks import assert_close
from references.data import design_case
from references.designs import cascade, dual_stage
from tests.marks import needs_data

s, Z = jc.s, 0.3 + 0.8j
G = jc.named(
    jc.StateSpace([[-1, 1], [0, -2]], np.eye(2), [[1, 0], [1, 1]], np.eye(2)), "u", ["a", "b"]
)
NAMES = ("u[0]", "u[1]"), ("a", "b")


def names(sys):
    return sys.input_names, sys.output_names


@pytest.mark.parametrize(
    "change",
    [
        *(
            jc.to_ss,
            jc.to_tf,
            jc.to_zpk,
            jc.minreal,
            jc.condense,
            jc.feedback,
            lambda G: -2 * G / 3 + 1,
        ),
        lambda G: jc.d2c(jc.c2d(G, 0.1)),
        lambda G: G + jc.to_tf(G),
        lambda G: jc.balanced_truncation(G, 1).system,
        lambda G: jc.split_stable(G).stable,
        lambda G: jc.modal_truncation(sys=G, order=1),
        lambda G: jc.from_control(jc.to_control(G)),
        lambda G: jc.pade(jc.feedback(G, jc.delay(0.1)), 2),
        jax.jit(lambda G: 2 * G),
    ],
)
def test_names_survive(change):
    assert names(change(G)) == NAMES


def test_names_follow_their_channels():
    K = jc.named(jc.PID([1.0, 2.0]), "e", "u")
    assert names(G * K) == (("e[0]", "e[1]"), ("a", "b")) and K.kp.tolist() == [1, 2]
    assert names(jc.inverse(G)) == NAMES[::-1] == names(jc.sensitivity(G, K).KS)
    assert names(G[["b", "a"], "u[1]"]) == (("u[1]",), ("b", "a"))
    assert_close(G["b", "u"](Z), G(Z)[1:])
    assert names(jc.append(G[0, 0], 1 / s)) == (("u[0]", ""), ("a", ""))
    assert names(jc.lft(G, 0.5)) == (("u[0]",), ("a",))
    assert names(jc.block([[G[0, 0], G[0, 1]], [0, G[1, 1]]])) == NAMES
    assert names(G + jc.named(G, "v", ["a", "c"])) == (None, ("a", "")) and names(1 / s) == (
        None,
        None,
    )
    with pytest.raises(ValueError, match="no input named 'U'; did you mean 'u'"):
        G["a", "U"]
    with pytest.raises(ValueError, match="2 inputs, but 3 names"):
        jc.named(G, ["a", "b", "c"], "y")


def test_other_names_compile_nothing(monkeypatch, compiled):
    monkeypatch.setenv("JAXCTRL_COMPILE", "always")
    for name in "xy":
        compiled.clear()
        jc.freqresp(jc.to_ss(jc.named(1 / (s + 1), name, 2 * name)), 1.0)
    assert not compiled


def test_block_matrices():
    sys = jc.block([[G, np.ones((2, 1))], [0, jc.delay(0.5)]])
    assert_close(sys(Z), np.block([[G(Z), np.ones((2, 1))], [0, 0, np.exp(-Z / 2)]]))
    with pytest.raises(ValueError, match="row 0 differ in their outputs"):
        jc.block([[G, 1 / s]])


@pytest.mark.parametrize("seed", range(12))
def test_random_diagrams_against_python_control(seed):
    rng, dt = np.random.default_rng(seed), [0, 0.1][seed % 2]
    widths = rng.integers(1, 4, 5)
    given = [[f"y{k}[{i}]" for i in range(width)] for k, width in enumerate(widths)]
    signals, theirs = ["r", *np.concatenate(given).tolist()], []
    for k, outputs in enumerate(given):
        inputs = list(dict.fromkeys(["r"] * (k == 0) + rng.choice(signals, 3).tolist()))
        n, m, p = rng.integers(0, 4), len(inputs), len(outputs)
        # python-control cannot solve an algebraic loop, so feedthroughs only lead onwards.
        onwards = [x == "r" or int(x[1]) < k for x in inputs]
        matrices = (
            *(rng.normal(size=shape) for shape in ((n, n), (n, m), (p, n))),
            rng.normal(size=(p, m)) * onwards,
        )
        theirs.append(control.ss(*matrices, dt, inputs=inputs, outputs=outputs))
    outputs = [given[0][0], given[4][-1]]
    expected = control.interconnect(theirs, inputs="r", outputs=outputs, check_unused=False)
    diagram = jc.connect(list(map(jc.from_control, theirs)), inputs="r", outputs=outputs)
    assert_close(diagram(Z), expected(Z, squeeze=False), 1e-9)
    assert jc.to_ss(diagram).n_states == expected.nstates


def test_transfers_and_loops_of_a_cascade():
    diagram = cascade()
    slow, fast, outer, inner = (
        diagram.blocks[key](Z) for key in ("slow", "fast", "outer", "inner")
    )
    L = fast * inner
    whole = slow * outer * L / (1 + L)
    for sys, exact in [
        (diagram, whole / (1 + whole)),
        (diagram.loop("w"), whole),
        (diagram.loop("u", opened="w"), L),
        (diagram.loop("u"), L * (1 + slow * outer)),
        (diagram.transfer("w", "w"), 1 / (1 + whole)),
        (diagram.transfer("u", "y", opened=["y"]), slow * fast / (1 + L)),
        (diagram.transfer("r", "e", opened="y"), np.ones((1, 1))),
    ]:
        assert_close(sys(Z), exact)
    # The outer integrator is not part of the inner loop.
    assert jc.is_stable(diagram.transfer("w", "v", opened="w")) and jc.is_stable(diagram)


def test_sums_take_their_size_and_blocks_may_be_of_any_kind():
    parts = [
        jc.sum_block("e = r - 0.5*m"),
        jc.sum_block("m = y + n"),
        jc.named(3 * np.eye(2), "e", "u"),
    ]
    omega, plant = np.array([0.5, 2.0]), G * jc.delay(0.3)
    exact = jc.freqresp(jc.feedback(3 * plant, 0.5), omega)
    for block in (plant, jc.FrequencyData(omega, jc.freqresp(plant, omega))):
        diagram = jc.connect([*parts, jc.named(block, "u", "y")], inputs=["r", "n"], outputs="y")
        assert diagram.input_names == ("r[0]", "r[1]", "n[0]", "n[1]")
        assert_close(jc.freqresp(diagram["y", "r"], omega), exact)


def test_an_algebraic_loop_is_solved_and_float32_kept():
    gain = jc.named(jc.StaticGain(np.float32(3)), "e", "y")
    diagram = jc.connect([gain, jc.sum_block("e = r - y")], inputs="r", outputs="y")
    assert jc.dcgain(diagram).dtype == np.float32 and jc.dcgain(diagram) == 0.75


@pytest.mark.parametrize(
    ("blocks", "inputs", "outputs", "message"),
    [
        ([("force", "speed")], "force", "sped", "no signal named 'sped'; did you mean 'speed'"),
        ([("force", "speed")], "forse", "speed", "named 'forse'; did you mean 'force'"),
        (
            [("r", "force"), ("Force", "y")],
            "r",
            "y",
            "'Force' into block 1 is not connected.*'force'",
        ),
        ([("r", "y"), ("r", "y")], "r", "y", "'y' is driven twice, by blocks 0 and 1"),
        ([("r", "y"), ("y", "z")], ["r", "y"], "z", "'y' is driven twice, as an input"),
        ([("r", "u"), G], "r", "a", "takes 2 channels of the signal 'u'.*that has 1"),
        ([1 / s], "r", "y", "block 0 needs a name"),
    ],
)
def test_faults_name_their_signal(blocks, inputs, outputs, message):
    blocks = [jc.named(1 / s, *x) if isinstance(x, tuple) else x for x in blocks]
    with pytest.raises(ValueError, match=message):
        jc.connect(blocks, inputs=inputs, outputs=outputs)


def test_an_ill_posed_loop_names_its_signals():
    blocks = [jc.sum_block("e = r + y"), jc.named(1, "e", "y"), jc.named(2, "y", "z")]
    with pytest.raises(jc.JaxctrlError, match="ill-posed.*signals 'e', 'y'$"):
        jc.connect(blocks, inputs="r", outputs="z")
    for formula in ("e = r y", "e", "= r", "e = r - 1", "e = r * y"):
        with pytest.raises(ValueError, match="sum of signals"):
            jc.sum_block(formula)


def test_the_gradient_is_a_diagram():
    def cost(diagram):
        return abs(diagram.transfer("u", "y")(Z)).sum()

    def at(kp):
        return cost(eqx.tree_at(lambda x: x.blocks["inner"], cascade(), jc.PID(kp, 0.5, None)))

    assert_close(
        jax.jit(jax.grad(cost))(cascade()).blocks["inner"].kp,
        (at(0.30001) - at(0.29999)) / 2e-5,
        1e-7,
    )


@needs_data
@pytest.mark.parametrize(
    "case", [0, 5, *(pytest.param(k, marks=pytest.mark.sweep) for k in (1, 2, 3, 4, 6, 7, 8))]
)
def test_the_dual_stage_disk_drive(case):
    _, right = design_case("hdd_dual_stage")
    peak = jc.peak_gain(diagram := dual_stage(case))
    assert_close(20 * np.log10(peak.gain), right["peak_S_db"][case], 1e-6)
    assert_close(peak.omega / 2 / np.pi, right["peak_hz"][case], 1e-5)
    assert_close(jc.spectral_radius(diagram), right["spectral_radius"][case], 1e-7)


def test_a_delay_keeps_the_names_of_its_plant():
    G = jc.named(1 / (jc.s + 1), "u", "y")
    for late in (G * jc.delay(1.0), jc.delay(1.0) * G):
        assert (late.input_names, late.output_names) == (("u",), ("y",))


def test_a_gain_of_zero_has_a_derivative():
    def closed_gain(k):
        blocks = [jc.named(k, "e", "u"), jc.named(3.0, "u", "y"), jc.sum_block("e = r - y")]
        return jc.to_ss(jc.connect(blocks, inputs="r", outputs="y")).D[0, 0]

    assert_close(jax.grad(closed_gain)(0.0), 3.0)
