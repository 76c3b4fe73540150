"""Both engines against textbook solutions, an ODE solver and JEMRIS."""

import h5py
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from spinloop import simulate
from spinloop.phantoms import Phantom, Spins
from tests import sequences_for_tests as seqs
from tests.helpers import DATA, error, needs_data
from tests.sequences_for_tests import adc, hard, sequence, trap, wait

# The closed forms take pulses as instantaneous. Those here last 2 µs, which errs by about 2e-4.
BRIEF = {"duration": 2e-6, "delay": 4e-6}
CLOSE = 5e-4


def brief(flip_deg, phase=0.0, **options):
    """A block of 10 µs with a pulse at its centre."""
    return hard(flip_deg, phase, **BRIEF, **options), wait(1e-5)


def signal(seq, engine, spins=None, size=(0.001, 0.001, 0.001), **maps):
    phantom = Phantom.from_maps(size, **{"pd": 1.0, "t1": 0.8, "t2": 0.06, **maps})
    return simulate(seq, phantom, engine=engine, spins_per_voxel=spins if engine == "bloch" else None).samples[0]


engines = pytest.mark.parametrize("engine", ["bloch", "pathway"])


@engines
def test_fid(engine):
    t = 5e-6 + (np.arange(20) + 0.5) * 1e-3
    result = signal(sequence(brief(50, 2.04), adc(20, 1e-3, phase_offset=0.3)), engine, off_resonance=37, b1=0.8, pd=2)
    assert error(result, 2 * np.sin(np.radians(40)) * np.exp(-2.04j + 0.3j - t / 0.06 - 2j * np.pi * 37 * t)) < CLOSE


@engines
def test_spin_echo_refocuses_off_resonance_and_t2_prime(engine):
    seq = sequence(brief(90), wait(0.01 - 1e-5), brief(180, np.pi / 2), adc(20, 1e-3))
    t = 0.01 + 5e-6 + (np.arange(20) + 0.5) * 1e-3
    expected = np.exp(-t / 0.06 - np.abs(t - 0.02) / 0.03 - 2j * np.pi * 23 * (t - 0.02))
    assert error(signal(seq, engine, (1, 1, 1, 20_000), off_resonance=23, t2_prime=0.03), expected) < CLOSE


@engines
def test_ernst_steady_state(engine):
    seq = sequence(*[brief(35), adc(1), wait(0.1 - 1.1e-4)] * 60)
    e1, flip = np.exp(-0.1 / 0.8), np.radians(35)
    expected = np.sin(flip) * (1 - e1) / (1 - e1 * np.cos(flip)) * np.exp(-5.5e-5 / 0.008)
    assert signal(seq, engine, t2=0.008)[-1] == pytest.approx(expected, rel=CLOSE)


def test_bssfp_profile():
    offsets = np.linspace(-130, 90, 23)
    seq = sequence(*[brief(40), adc(1), wait(0.005 - 1.1e-4), brief(40, np.pi), wait(0.005 - 1e-5)] * 400)
    spins = Spins(np.outer(np.arange(23), [1e-3, 0, 0]), t1=0.4, t2=0.06, off_resonance=offsets)
    e1, e2, flip, turn = (
        np.exp(-0.005 / 0.4),
        np.exp(-0.005 / 0.06),
        np.radians(40),
        2 * np.pi * offsets * 0.005 + np.pi,
    )
    below = (1 - e1 * np.cos(flip)) * (1 - e2 * np.cos(turn)) - e2 * (e1 - np.cos(flip)) * (e2 - np.cos(turn))
    expected = (
        (1 - e1)
        * np.sin(flip)
        * (1 - e2 * np.exp(1j * turn))
        / below
        * np.exp(-5.5e-5 * (1 / 0.06 + 2j * np.pi * offsets))
    )
    assert error(simulate(seq, spins, np.eye(23)).samples[:, -1], expected) < CLOSE


@engines
def test_a_voxel_is_a_box_that_counts_its_volume(engine):
    pd = np.zeros((3, 4, 1))
    pd[0, 3] = 1
    gx, readout = seqs.line(16)
    result = signal(
        sequence(brief(90), trap("y", 130), (gx, readout)),
        engine,
        (6, 4, 1),
        (0.005, 0.003, 0.002),
        pd=pd,
        t2=np.inf,
    )
    kx = gx.amplitude * (gx.rise_time / 2 + (np.arange(16) + 0.5) * 1e-4)
    expected = 30 * np.sinc(kx * 0.005) * np.sinc(130 * 0.003) * np.exp(-2j * np.pi * (-0.005 * kx + 0.003 * 130))
    assert error(result, expected) < CLOSE


def test_a_shaped_pulse_agrees_with_an_ode_solver():
    rf, gz, _ = seqs.sinc(130, 2.04, freq_offset=900)
    z, offset, t1, t2 = 0.0021, -140, 0.05, 0.004

    def bloch(t, m):
        field = np.conj(np.interp(t, rf.t, rf.signal) * np.exp(1j * (2.04 + 2 * np.pi * 900 * t))) * 2 * np.pi
        turning = field * m[1] - (2j * np.pi * (gz.amplitude * z + offset) + 1 / t2) * m[0]
        return [turning, -(field.conjugate() * m[0]).real + (1 - m[1]) / t1]

    after = solve_ivp(bloch, (0, 1e-3), [0j, 1], rtol=1e-8, atol=1e-10, max_step=5e-6).y[0, -1]
    rest = gz.fall_time + 5e-5
    expected = after * np.exp(-rest / t2 - 2j * np.pi * (offset * rest + gz.amplitude * gz.fall_time / 2 * z))
    result = simulate(sequence((rf, gz), adc(1)), Spins([0, 0, z], t1=t1, t2=t2, off_resonance=offset)).samples
    assert result[0, 0] == pytest.approx(expected, rel=1e-4)  # The file has six digits and steps of 1 µs.


@needs_data
@pytest.mark.parametrize(
    ("case", "name"),
    [
        ("a.column1d", "column1d"),
        ("b.spheresCS", "sphere_chemical_shift"),
        ("c.brain_suscep", "brain_susceptibility"),
    ],
)
def test_bloch_agrees_with_jemris(case, name):
    folder = DATA / "reference/koma-jemris"
    with h5py.File(folder / f"phantoms/{name}.h5") as file:
        maps = file["sample/data"][()]
    with h5py.File(folder / case / "signals.h5") as file:
        reference = file["signal/channels/00"][:, :2] @ [1, 1j]
    y, x = np.nonzero(maps[..., 0])
    pd, r1, r2, _, omega = maps[y, x].T
    position = np.column_stack([x - (maps.shape[1] - 1) / 2, y - (maps.shape[0] - 1) / 2, 0 * x]) * 1e-3
    spins = Spins(position, pd, 1e-3 / r1, 1e-3 / r2, omega / (2 * np.pi))
    result = simulate(folder / "epi_100x100_TE100_FOV230.seq", spins, engine="bloch").samples[0] / len(x)
    assert error(result * np.exp(1j * np.angle(np.vdot(result, reference))), reference) < 0.012
