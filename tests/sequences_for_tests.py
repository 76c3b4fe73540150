"""Small sequences written straight in pypulseq, independent of spinloop's builders."""

import numpy as np
import pypulseq as pp

SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=200, slew_unit="T/m/s")
FOV = 0.06
THICKNESS = 0.004


def sequence(*blocks):
    seq = pp.Sequence(SYSTEM)
    for block in blocks:
        seq.add_block(*(block if isinstance(block, tuple) else (block,)))
    return seq


def hard(flip_deg, phase=0.0, duration=1e-4, use="excitation", **options):
    return pp.make_block_pulse(
        np.radians(flip_deg), duration=duration, phase_offset=phase, system=SYSTEM, use=use, **options
    )


def sinc(flip_deg, phase=0.0, thickness=THICKNESS, use="excitation", duration=1e-3, **options):
    """The pulse, its slice gradient and the rephaser."""
    return pp.make_sinc_pulse(
        np.radians(flip_deg),
        duration=duration,
        slice_thickness=thickness,
        apodization=0.5,
        time_bw_product=4,
        phase_offset=phase,
        return_gz=True,
        system=SYSTEM,
        use=use,
        **options,
    )


def trap(axis, area, duration=1e-3):
    return pp.make_trapezoid(axis, area=area, duration=duration, system=SYSTEM)


def wait(duration):
    return pp.make_delay(duration)


def adc(samples=4, dwell=1e-4, **options):
    return pp.make_adc(samples, dwell=dwell, system=SYSTEM, **options)


def line(samples=8, dwell=1e-4, sign=1, **options):
    """A readout gradient and the ADC on its flat top."""
    gx = pp.make_trapezoid(
        "x", flat_area=sign * samples / FOV, flat_time=samples * dwell, rise_time=1e-4, system=SYSTEM
    )
    return gx, adc(samples, dwell, delay=gx.rise_time, **options)


def spoiled_gre(lines=12):
    blocks = []
    for n in range(lines):
        phase = np.radians(117 * n * (n + 1) / 2 % 360)
        rf, gz, rephaser = sinc(25, phase)
        gx, readout = line(phase_offset=phase)
        ky = (n - lines // 2 + 0.01) / FOV
        blocks += [(rf, gz), (trap("x", -gx.area / 2), trap("y", ky), rephaser), (gx, readout)]
        blocks += [(trap("x", 90), trap("y", -ky), trap("z", 310)), wait(4e-3)]
    return sequence(*blocks)


def bssfp(lines=40):
    blocks = []
    for n in range(lines):
        gx, readout = line(phase_offset=np.pi * (n % 2))
        ky = (n % 8 - 3.99) / FOV
        blocks += [hard(40, np.pi * (n % 2), 3e-4), (trap("x", -gx.area / 2), trap("y", ky)), (gx, readout)]
        blocks += [(trap("x", -gx.area / 2), trap("y", -ky))]
    return sequence(*blocks)


def tse(flips=(140, 90, 70, 60, 60, 70)):
    rf, gz, rephaser = sinc(90, np.pi / 2)
    gx, readout = line()
    blocks = [(rf, gz), (trap("x", gx.area / 2), trap("z", rephaser.area)), wait(5e-4)]
    for n, flip in enumerate(flips):
        refocus, select, _ = sinc(flip, thickness=1.3 * THICKNESS, use="refocusing")
        ky = (n - 2.99) / FOV
        blocks += [trap("z", 400, 5e-4), (refocus, select), trap("z", 400, 5e-4), trap("y", ky, 5e-4)]
        blocks += [(gx, readout), trap("y", -ky, 5e-4)]
    return sequence(*blocks)


def epi_train(lines=8, z_blip=0.0, vat=0.0, **options):
    """A prephaser and a train that samples on its ramps."""
    gx = pp.make_trapezoid("x", area=9 / FOV, duration=5e-4, rise_time=1e-4, system=SYSTEM)
    blocks = [(trap("x", -gx.area / 2), trap("y", -lines / 2 / FOV))]
    for n in range(lines):
        events = [pp.scale_grad(gx, (-1) ** n), adc(12, 4e-5, delay=1e-5, **options)]
        if vat:
            events.append(pp.make_trapezoid("z", area=vat * (-1) ** n, duration=5e-4, rise_time=1e-4, system=SYSTEM))
        blocks += [
            tuple(events),
            (trap("y", 1 / FOV, 1e-4), *([trap("z", z_blip * (-1) ** n, 2e-4)] if z_blip else [])),
        ]
    return blocks


def fat_saturated_epi(shots=2):
    blocks = []
    for _ in range(shots):
        fat = pp.make_gauss_pulse(
            np.radians(110), duration=8e-3, bandwidth=420, freq_ppm=-3.4, system=SYSTEM, use="saturation"
        )
        rf, gz, rephaser = sinc(70)
        blocks += [fat, trap("z", 700), (rf, gz), rephaser, wait(4e-3), *epi_train(), wait(0.03)]
    return sequence(*blocks)


def echo_shifted(shots=14):
    blocks = []
    for _ in range(shots):
        blocks += [hard(20), tuple(trap(axis, 130) for axis in "xyz"), *epi_train(4)]
        blocks += [(trap("x", -260 + 4.5 / FOV), trap("y", -260 - 2 / FOV), trap("z", -260))]
    return sequence(*blocks)


def multiband():
    rf, gz, rephaser = sinc(50, duration=2e-3, thickness=0.003)
    t = rf.t - rf.t.mean()
    rf.signal = rf.signal * (
        np.exp(2j * np.pi * gz.amplitude * 0.004 * t) + 1j * np.exp(-2j * np.pi * gz.amplitude * 0.003 * t)
    )
    return sequence(*[(rf, gz), rephaser, *epi_train(z_blip=70, vat=60), trap("z", 500), wait(0.02)] * 2)


def gradient_echoes(count, tr, te=0.03, flip_deg=30, spoiler=0.0):
    """One sample at `te` after each pulse."""
    rest = [trap("z", spoiler), wait(round(tr - te - 1.1e-3, 5))] if spoiler else [wait(round(tr - te - 1e-4, 5))]
    return sequence(*[hard(flip_deg), wait(round(te - 1e-4, 5)), adc(1), *rest] * count)


def pulse_train(flip, areas, phase_step=0.0):
    """Where the `areas` of the gradients differ, each pulse triples the pathways."""
    shots = ((hard(flip, number * phase_step), trap("x", area), adc(2)) for number, area in enumerate(areas))
    return sequence(*[block for shot in shots for block in shot])
