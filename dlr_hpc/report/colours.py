"""Colours that colour-blind readers can tell apart, and rasters in them."""

import base64
import struct
import zlib

import numpy as np

# Okabe and Ito's palette, without its yellow, which a line on white cannot carry.
BLUE, VERMILION, GREEN, PURPLE = "#0072b2", "#d55e00", "#009e73", "#cc79a7"
ORANGE, SKY, BLACK = "#e69f00", "#56b4e9", "#000000"
SERIES = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK)
GREY, YELLOW = "#8a8a8a", "#f0e442"


def _scale(stops: str) -> np.ndarray:
    """255 colours, which leaves one index of a PNG's palette for the outside of the domain."""
    rgb = np.frombuffer(bytes.fromhex(stops), np.uint8).reshape(-1, 3)
    at, wanted = np.linspace(0, 1, len(rgb)), np.linspace(0, 1, 255)
    return np.column_stack([np.interp(wanted, at, c) for c in rgb.T]).round().astype(np.uint8)


# Stops of Smith and van der Walt's viridis and magma, and of Brewer's red-blue.
VIRIDIS = _scale("440154 482878 3e4989 31688e 26828e 1f9e89 35b779 6ece58 b5de2b fde725")
MAGMA = _scale("000004 180f3d 440f76 721f81 9e2f7f cd4071 f1605d fd9668 feca8d")
DIVERGING = _scale("2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b")


def _indices(shares: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(shares), 255, np.rint(254 * shares.clip(0, 1))).astype(np.uint8)


def colours(scale: np.ndarray, shares: np.ndarray) -> list[str]:
    """For shares from 0 to 1; grey for NaN."""
    return [GREY if i == 255 else "#" + scale[i].tobytes().hex() for i in _indices(shares).tolist()]


def png(scale: np.ndarray, shares: np.ndarray, shade: np.ndarray | None = None) -> str:
    """A data address of the image, whose first row is at the bottom. NaN is transparent."""
    indices = _indices(shares[::-1])
    palette = np.c_[np.vstack([scale, scale[-1:]]), np.r_[np.full(255, 255), 0]].astype(np.uint8)
    if shade is None:
        rows, kind = indices, 3
        extra = [(b"PLTE", palette[:, :3].tobytes()), (b"tRNS", palette[:, 3].tobytes())]
    else:
        pixels = palette[indices]
        pixels[..., :3] = pixels[..., :3] * (0.76 + 0.24 * np.nan_to_num(shade[::-1, :, None]))
        rows, kind, extra = pixels.reshape(len(pixels), -1), 6, []
    header = struct.pack(">IIBBBBB", *indices.shape[::-1], 8, kind, 0, 0, 0)
    data = zlib.compress(np.insert(rows, 0, 0, axis=1).tobytes(), 3)
    file = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body))
        for name, body in [(b"IHDR", header), *extra, (b"IDAT", data), (b"IEND", b"")]
    )
    return "data:image/png;base64," + base64.b64encode(file).decode()
