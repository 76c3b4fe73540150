"""Sequences in plain pypulseq that follow none of spinloop's conventions, and a smooth object to play them on."""

from functools import cache

import numpy as np
import pypulseq as pp

from spinloop.phantoms import Phantom, head8

SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=2000, slew_unit="T/m/s")
FOV, N, THICKNESS = 0.2, 24, 0.004


def density(x, y, z):
    edge = np.clip(3 - 3 * np.hypot((x - 0.007) / 0.07, (y + 0.005) / 0.08), 0, 1)
    return edge**2 * (3 - 2 * edge) * (1 + 0.3 * np.cos(35 * x + 25 * y + 20 * z) + 2 * x + 2 * y)


@cache
def smooth(layers=5, dz=0.002, t1=0.02, t2=0.08, off_resonance=0.0):
    grid = np.meshgrid(
        *((np.arange(n) - n // 2) * d for n, d in ((41, 0.004), (45, 0.004), (layers, dz))), indexing="ij"
    )
    return Phantom.from_maps((0.004, 0.004, dz), density(*grid), t1, t2, off_resonance=off_resonance)


def mistake(image, volume=-1, part=np.s_[:]):
    """The relative error of a volume against the object times the coils' root sum of squares, after one scale."""
    found = np.abs(image.data).reshape(*image.data.shape[:3], -1)[..., volume][part].ravel()
    places = image.positions()[part].reshape(-1, 3)
    expected = density(*places.T) * np.linalg.norm(head8().sensitivities(places), axis=1)
    return np.linalg.norm(found * (found @ expected) / (found @ found) - expected) / np.linalg.norm(expected)


def lobe(axis, area, duration=6e-4):
    return pp.make_trapezoid(axis, area=area or 1e-9, duration=duration, system=SYSTEM)


class Builder:
    """Adds shots to `seq`. `shift` (x, y) moves the field of view by the receiver's offsets."""

    def __init__(self, fov=(FOV, FOV, THICKNESS), shift=(0.0, 0.0), axes="xyz"):
        self.seq, self.shift, (self.x, self.y, self.z) = pp.Sequence(SYSTEM), shift, axes
        if fov is not None:
            self.seq.set_definition("FOV", list(fov))

    def excite(self, places=(0.0,), thickness=THICKNESS, flip=40, rf=True, phase=0.0, label=None):
        pulse, gz, back = pp.make_sinc_pulse(
            np.radians(flip), duration=2e-3, slice_thickness=thickness, apodization=0.5, time_bw_product=4,
            system=SYSTEM, return_gz=True, use="excitation", phase_offset=phase,
        )  # fmt: skip
        pulse.signal = pulse.signal * np.exp(2j * np.pi * gz.amplitude * np.outer(pulse.t - pulse.center, places)).sum(
            axis=1
        )
        gz.channel = back.channel = self.z
        self.seq.add_block(*[pulse] * rf, gz, *(pp.make_label(k, "SET", v) for k, v in (label or {}).items()))
        self.seq.add_block(back)

    def train(self, lines, kz=None, first=1, dwell=1e-5, columns=range(-N // 2, N // 2), bipolar=True):
        """Reads `lines` (in steps from the centre), each at its `kz` in 1/m, and returns to k = 0."""
        count, kz = len(columns), np.zeros(len(lines)) if kz is None else np.broadcast_to(kz, len(lines))
        gx = pp.make_trapezoid(self.x, flat_area=count / FOV, flat_time=count * dwell, rise_time=4e-5, system=SYSTEM)
        middle, k = np.mean(columns) / FOV, np.zeros(3)
        for number, (line, depth) in enumerate(zip(lines, kz, strict=True)):
            way = first * (-1) ** (number * bipolar)
            start = np.array([middle - way * gx.area / 2, line / FOV, depth])
            self.move(start - k, 6e-4 if not number or not bipolar else 1e-4)
            hertz = way * gx.amplitude * self.shift[0]
            cycles = middle * self.shift[0] + line / FOV * self.shift[1] - hertz * count * dwell / 2
            adc = pp.make_adc(
                count, dwell=dwell, delay=gx.rise_time, freq_offset=hertz, phase_offset=2 * np.pi * (cycles % 1)
            )
            self.seq.add_block(pp.scale_grad(gx, way), adc)
            k = start + np.array([way * gx.area, 0, 0])
        self.move(-k)

    def move(self, step, duration=6e-4):
        axes = self.x + self.y + self.z
        self.seq.add_block(
            pp.make_delay(duration), *(lobe(a, s, duration) for a, s in zip(axes, step, strict=True) if abs(s) > 1e-6)
        )

    def arm(self, angle, turns, kz=0.0, duration=8e-3):
        """A spiral out to the edge of k-space."""
        t = np.linspace(0, 1, round(duration / 1e-5) + 1)
        s = t * (1 - np.exp(-20 * t))
        g = np.diff(N / 2 / FOV * s * np.exp(1j * (2 * np.pi * turns * s + angle))) / 1e-5
        g = np.append(g, g[-1] * np.linspace(1, 0, 12)[1:])
        self.move([0, 0, kz])
        shapes = [
            pp.make_arbitrary_grad(a, w, first=0, last=0, system=SYSTEM)
            for a, w in ((self.x, g.real), (self.y, g.imag))
        ]
        self.seq.add_block(*shapes, pp.make_adc(round(duration / 1e-5), dwell=1e-5))
        self.move([-g.real.sum() * 1e-5, -g.imag.sum() * 1e-5, -kz])

    def rest(self, time=0.5):
        self.seq.add_block(lobe(self.z, 2000, 2e-3), pp.make_delay(time))

    def shot(self, lines, places=(0.0,), wait=0.5, **options):
        self.excite(places)
        self.train(list(lines), **options)
        self.rest(wait)
        return self


ALL, EVEN, CENTRE = range(-N // 2, N // 2), range(-N // 2, N // 2, 2), range(-8, 8)


def flash(builder, lines=CENTRE, places=(0.0,), te=(0.0,)):
    """One line for each excitation, at each of the extra echo times `te` in turn."""
    for line in lines:
        for wait in te:
            for place in places:
                builder.excite((place,), flip=10)
                builder.seq.add_block(pp.make_delay(1e-5 + wait))
                builder.train([line], dwell=2e-5)
                builder.rest(0.2)
    return builder


def epi(frames=2, lines=ALL, places=(0.0,), builder=None, **options):
    builder = builder or Builder()
    for _ in range(frames):
        for place in places:
            builder.shot(lines, np.atleast_1d(place), **options)
    return builder


def spirals(frames=2, arms=range(2), of=2, turn=0.0, builder=None, places=(0.0,), kz=(0.0,), thickness=THICKNESS):
    builder = builder or Builder()
    for frame in range(frames):
        for depth in kz:
            for arm in arms:
                builder.excite(places, thickness)
                builder.arm(2 * np.pi * arm / of + frame * turn, N / 2 / of, depth)
                builder.rest()
    return builder
