"""Segment a generated video by max-product BP, ground and on a lifted network kept by ΔLNC (Nath 2015, section 5.3.1).

    python benchmarks/video.py [--frames 10] [--iterations 40] [--picture docs/engine/video-segmentation.png]

A rocket climbs across a 320×240 landscape, and the first frame's labels are given. A pixel whose colour has changed by
at most 30 leans to its last label with weight 1. Neighbours agree with weight 2 / (1 + d), where d is their colour
difference in six steps. CPU times.
"""

import argparse
import struct
import zlib
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from epinions import rebuild
from numpy.typing import NDArray
from timing import call

from faultloc_engine import GraphBuilder
from faultloc_engine.core.arrays import Bools, Floats
from faultloc_engine.incremental import LiftedNetwork
from faultloc_engine.inference.bp import Beliefs, belief_propagation

HEIGHT, WIDTH, LEVELS = 240, 320, 4
STEPS = (12, 24, 40, 60, 90)  # of colour difference
PIXELS = np.arange(HEIGHT * WIDTH).reshape(HEIGHT, WIDTH)
PAIRS = np.concatenate(
    [np.c_[PIXELS[:, :-1].ravel(), PIXELS[:, 1:].ravel()], np.c_[PIXELS[:-1].ravel(), PIXELS[1:].ravel()]]
)


def frame(number: int) -> tuple[Floats, Bools]:
    """The colours of a frame's pixels, and which of them are the rocket's."""
    y, x = np.indices((HEIGHT, WIDTH))
    image = np.stack([60 + 0.35 * y, 120 + 0.3 * y, 205 + 0.1 * y], axis=-1)
    for row, column, size in ((50, 60, 16), (42, 85, 20), (90, 255, 15), (84, 280, 12)):
        image[np.hypot(y - row, (x - column) / 2) < size] = (175, 195, 225)
    image[y > 185 + 14 * np.sin(x / 37) + 5 * np.sin(x / 11)] = (70, 120, 65)
    image[(y > 150) & (y < 215) & (abs(x - 110) < 5)] = (75, 70, 70)
    along, across = y - (95 - 4 * number), abs(x - (150 + 2 * number))
    body = (along >= 0) & (along < 100) & (across <= 16 * np.sqrt(np.clip(along / 35, 0, 1)))
    fins = (along >= 70) & (along < 100) & (across <= 16 + (along - 70) * 0.6)
    image[fins], image[body] = (215, 60, 40), (245, 150, 50)
    image += np.random.default_rng(number).normal(0, 1, image.shape)
    return image.reshape(-1, 3), (body | fins).ravel()


def pair_weights(image: Floats) -> Floats:
    return 2 / (1 + np.digitize(np.linalg.norm(image[PAIRS[:, 0]] - image[PAIRS[:, 1]], axis=1), STEPS))


def leanings(image: Floats, earlier: Floats, labels: Bools) -> Floats:
    steady = np.linalg.norm(image - earlier, axis=1) <= 30
    return np.stack([steady & ~labels, steady & labels], axis=1).astype(np.float64)


def labelled(beliefs: Beliefs) -> Bools:
    return beliefs.marginals[1::2] > beliefs.marginals[0::2]


def write_png(path: Path, image: NDArray[np.uint8]) -> None:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", image.shape[1], image.shape[0], 8, 2, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.tobytes() for row in image), 9)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b""))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=10)
    parser.add_argument("--iterations", type=int, default=40)
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    seconds: dict[str, list[float]] = defaultdict(list)

    def timed(name: str, work: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
        timing = call(work, *arguments, **settings)()
        seconds[name].append(timing.cpu)
        return timing.result

    image, truth = frame(0)
    first, field, weights = image, leanings(image, image, truth), pair_weights(image)
    builder = GraphBuilder([2] * PIXELS.size)
    builder.field[:] = field.ravel()
    builder.add_tables(PAIRS, np.eye(2), weights)
    network, ground, lifted = LiftedNetwork(builder.build(), levels=LEVELS), truth, truth
    for number in range(1, arguments.frames + 1):
        earlier, (image, truth) = image, frame(number)
        new_field, new_weights = leanings(image, earlier, lifted), pair_weights(image)
        pixels, pairs = np.flatnonzero((new_field != field).any(axis=1)), np.flatnonzero(new_weights != weights)
        timed("ΔLNC", network.update, fields=(pixels, new_field[pixels]), weights=(pairs, new_weights[pairs]))
        field, weights, graph = new_field, new_weights, network.graph()
        assert timed("Colour passing anew", rebuild, graph, LEVELS).n_variables == network.n_supernodes
        timed("LiftedNetwork anew", LiftedNetwork, graph, levels=LEVELS)
        settings = {"maximize": True, "max_iterations": arguments.iterations}
        lifted = labelled(timed("Lifted max-product", network.beliefs, **settings))
        graph.field[:] = leanings(image, earlier, ground).ravel()
        ground = labelled(timed("Ground max-product", belief_propagation, graph, **settings))

    print(f"Last frame: {PIXELS.size:,} pixels and {len(PAIRS):,} factors; {len(pixels):,} and {len(pairs):,} changed;")
    print(f"{network.n_supernodes:,} supernodes and {network.n_superfeatures:,} superfeatures.")
    print(f"Rocket: {truth.sum():,} pixels. Wrong: ground {(ground != truth).sum()}, lifted {(lifted != truth).sum()}.")
    print("\n| Step | Median for a frame (ms) |\n|---|---|")
    for name, times in seconds.items():
        print(f"| {name} | {np.median(times) * 1e3:.1f} |")
    if arguments.picture:
        panels = [first, image, *(np.where(labels[:, np.newaxis], image, 255) for labels in (ground, lifted))]
        framed = [np.pad(panel.reshape(HEIGHT, WIDTH, 3), ((1, 1), (1, 1), (0, 0))) for panel in panels]
        sheet = np.concatenate([np.concatenate(framed[:2], axis=1), np.concatenate(framed[2:], axis=1)])
        write_png(arguments.picture, (np.clip(sheet, 0, 255) // 17 * 17).astype(np.uint8))


if __name__ == "__main__":
    main()
