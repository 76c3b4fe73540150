"""One tool on one piece of work, in whichever environment has it: `tools.py TOOL REPEATS INPUT...`.

Each function makes its imports and loads its maps, and returns the work that is timed. The times of all repeats
and the last result go to result.npz, in spinloop's conventions up to one complex factor.
"""

import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Work = Callable[[], Any]
ITERATIONS, DAMPING = 20, 1e-3


def pathway(seq: str, maps: str) -> Work:
    from spinloop import simulate
    from spinloop.phantoms import Phantom

    m = dict(np.load(maps))
    coils = m.pop("coils")
    return lambda: simulate(seq, Phantom.from_maps(**m), coils, "pathway").samples


def bloch(seq: str, maps: str) -> Work:
    """One spin in each voxel, which has no T2′."""
    from spinloop import simulate
    from spinloop.phantoms import Spins

    m = dict(np.load(maps))
    at = m["pd"] > 0
    position = (np.argwhere(at) - np.array(at.shape) // 2) * m["voxel_size"]
    spins = Spins(position, **{key: m[key][at] for key in ("pd", "t1", "t2", "off_resonance")})
    coils = m["coils"][:, at]
    return lambda: simulate(seq, spins, coils, "bloch").samples


def blochsimulator(seq: str, maps: str, step: str = "0", spoilers: str = "gradient") -> Work:
    """`step` is its time step in a pulse, or 0 for the file's raster."""
    from blochsimulator import BlochSimulator
    from blochsimulator.phantom import Phantom
    from blochsimulator.sequence.pulseq import load_pulseq

    m = dict(np.load(maps))
    shape, affine = np.array(m["pd"].shape), np.diag([*m["voxel_size"], 1.0])
    affine[:3, 3] = -(shape // 2) * m["voxel_size"]
    phantom = Phantom(
        m["pd"].shape,
        tuple(shape * m["voxel_size"]),
        m["t1"],
        m["t2"],
        m["pd"],
        m["off_resonance"],
        mask=m["pd"] > 0,
        rx_sensitivity_maps=m["coils"],
        affine_ijk_to_xyz_m=affine,
    )
    simulator = BlochSimulator(num_threads=2)
    options = {"spoiler_mode": spoilers, "simulation_timestep_s": float(step) or None}
    return lambda: simulator.simulate_sequence(load_pulseq(seq), phantom, **options).signal


def mrzero(seq: str, maps: str) -> Work:
    """It takes every pulse as instantaneous and not selective."""
    import MRzeroCore as mr0
    import torch

    m = dict(np.load(maps))
    tissue = (m[key] for key in ("pd", "t1", "t2", "t2_prime"))
    fields = 0 * m["pd"], m["off_resonance"], np.ones((1, *m["pd"].shape)), m["coils"]
    data = mr0.VoxelGridPhantom(*tissue, *fields, np.diag([*1e3 * m["voxel_size"], 1])).build(voxel_shape="box")

    @torch.no_grad()
    def work() -> np.ndarray:
        sequence = mr0.Sequence.import_file(seq)
        graph = mr0.compute_graph(sequence, data, 200, 1e-4)
        return mr0.execute_graph(graph, sequence, data, 1e-3, 1e-3, print_progress=False).numpy().T

    return work


def fmri(seq: str, maps: str) -> Work:
    """The head of `snake`, with a block response in its grey matter and noise, written as ISMRMRD."""
    from spinloop import simulate
    from spinloop.formats import write_mrd
    from spinloop.phantoms import Change, Events, Phantom, Tissue

    m, events = dict(np.load(maps)), Events.blocks(20, 20, 600)
    values = zip(m["names"].tolist(), m["masks"], m["values"], strict=True)
    tissues = [Tissue(name, pd * own, t1, t2, 1 / (1 / star - 1 / t2)) for name, own, (t1, t2, star, pd) in values]
    response = Change("r2_prime", -0.7 * m["region"], lambda t: events.response(t - t.min()), {"wm": 0, "csf": 0})
    head = Phantom(tuple(m["voxel_size"]), tuple(tissues)).with_effects(response)
    return lambda: write_mrd(simulate(seq, head, m["coils"], noise=1, stream=True), "ours.h5")


def snake(frames: str, maps: str, model: str) -> Work:
    """3D EPI with a partition every 65 ms. The `model` is "T2s", or "simple" for no decay during a readout."""
    from snake.core.engine import EPIAcquisitionEngine
    from snake.core.handlers import BlockActivationHandler
    from snake.core.phantom import Phantom
    from snake.core.sampling import EPI3dAcquisitionSampler
    from snake.core.simulation import GreConfig, HardwareConfig, SimConfig

    m = dict(np.load(maps))
    shape, length = m["masks"].shape[1:], 0.065 * m["masks"].shape[1] * int(frames)
    hardware = HardwareConfig(n_coils=len(m["coils"]), dwell_time_ms=0.007)
    config = SimConfig(length, GreConfig(65, 25, 15), hardware, tuple(1e3 * m["voxel_size"] * shape), shape)
    values = np.pad(m["values"] * [1e3, 1e3, 1e3, 1], ((0, 0), (0, 1))).astype(np.float32)

    def work() -> None:
        head = Phantom("head", m["masks"].copy(), m["names"], values, m["coils"])
        task = BlockActivationHandler(block_on=20, block_off=20, duration=600)
        sampler = EPI3dAcquisitionSampler(accelz=1, acsz=0.1, orderz="top-down")
        EPIAcquisitionEngine(model=model, snr=1000)("snake.mrd", sampler, head, config, [task], n_workers=2)

    return work


def design(frames: str) -> Work:
    from spinloop import check, design

    def work() -> None:
        design("es-ini", frames=int(frames)).save("designed.seq")
        assert check("designed.seq").passed

    return work


def pypulseq_design(seq: str) -> Work:
    """The blocks of `seq`, made beforehand, are added to a new sequence, whose timing is checked."""
    import pypulseq as pp

    source = pp.Sequence()
    source.read(seq)
    blocks = [source.get_block(number) for number in source.block_events]

    def work() -> None:
        sequence = pp.Sequence(pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=200, slew_unit="T/m/s"))
        for block in blocks:
            sequence.add_block(block)
        sequence.check_timing()
        sequence.write("built.seq", check_timing=False)

    return work


def read(seq: str) -> Work:
    from spinloop.formats import read_seq

    return lambda: read_seq(seq).duration


def pypulseq(seq: str) -> Work:
    import pypulseq as pp

    return lambda: pp.Sequence().read(seq)


def pypulseqpp(seq: str) -> Work:
    import pypulseqpp as pp

    return lambda: pp.Sequence().read(seq)


def sense(scan: str) -> Work:
    import sigpy as sp

    from spinloop.recon.operators.sense import CartesianSense, NonuniformSense
    from spinloop.recon.solvers.iterative import least_squares

    s = dict(np.load(scan))

    def work() -> np.ndarray:
        if "k" in s:
            operator, data = NonuniformSense(s["maps"], s["k"], np.ones(len(s["k"]), np.float32)), s["data"]
        else:
            operator, data = CartesianSense(s["maps"][..., None], s["mask"][:, None]), sp.ifft(s["data"], axes=(1,))
        return least_squares(operator, data.reshape(operator.oshape), DAMPING, ITERATIONS)

    return work


def sigpy(scan: str) -> Work:
    from sigpy.mri.app import SenseRecon

    s = dict(np.load(scan))
    return lambda: SenseRecon(
        s["data"], s["maps"], DAMPING, coord=s.get("k"), max_iter=ITERATIONS, show_pbar=False
    ).run()


def bart(scan: str) -> Work:
    s = dict(np.load(scan))
    files = {"maps": np.moveaxis(s["maps"], 0, -1)[:, :, None]}
    if "k" in s:
        files |= {"data": s["data"].T[None, :, None], "k": np.pad(s["k"], ((0, 0), (0, 1))).T}
    else:
        files["data"] = np.moveaxis(s["data"], 0, -1)[:, :, None]
    for name, values in files.items():
        Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, values.shape))}\n")
        values.astype(np.complex64).T.tofile(f"{name}.cfl")
    line = f"bart pics -l2 -r {DAMPING} -w 1 -i {ITERATIONS} {'-t k' * ('k' in s)} data maps image"

    def work() -> np.ndarray:
        subprocess.run(line.split(), check=True, capture_output=True)
        return np.fromfile("image.cfl", np.complex64).reshape(s["maps"].shape[:0:-1]).T

    return work


def main() -> None:
    tool, repeats, *inputs = sys.argv[1:]
    work, times = globals()[tool](*inputs), []
    for _ in range(int(repeats)):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    np.savez("result.npz", times=times, result=result if isinstance(result, np.ndarray) else 0)


if __name__ == "__main__":
    main()
