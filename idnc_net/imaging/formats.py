"""The ways in which an image may be packed, and how each is told."""

from typing import NamedTuple

# Covers every signature below.
HEAD_BYTES = 512


class Format(NamedTuple):
    name: str
    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...]
    offset: int = 0  # of the signature
    unpacker: tuple[str, ...] = ()  # a filter, from standard input to standard output
    qemu: str = ""  # its name for qemu-img


# pzstd starts with a frame that is to be skipped. Without --long, zstd refuses large windows.
_ZSTD = b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"
_VMDK = b"KDMV", b"COWD", b"# Disk DescriptorFile"
PARTCLONE = Format("partclone", (".pcl", ".ptcl", ".partclone", "-ptcl-img"), (b"partclone-image",))
_FORMATS = (
    Format("zstd", (".zst", ".zstd"), _ZSTD, unpacker=("zstd", "-dc", "--long=31")),
    Format("gzip", (".gz",), (b"\x1f\x8b\x08", b"\x1f\x9d\x90"), unpacker=("gzip", "-dc")),
    Format("xz", (".xz",), (b"\xfd7zXZ\0",), unpacker=("xz", "-dc", "-T0")),
    Format("lzma", (".lzma",), (b"\x5d\0\0",), unpacker=("xz", "-dc")),
    Format("bzip2", (".bz2",), (b"BZh",), unpacker=("bzip2", "-dc")),
    Format("lz4", (".lz4",), (b"\x04\x22\x4d\x18", b"\x02\x21\x4c\x18"), unpacker=("lz4", "-dc")),
    Format("lzip", (".lz",), (b"LZIP",), unpacker=("lzip", "-dc")),
    Format("lzop", (".lzo",), (b"\x89LZO\0",), unpacker=("lzop", "-dc")),
    Format("qcow2", (".qcow2", ".qcow"), (b"QFI\xfb",), qemu="qcow2"),
    Format("VHDX", (".vhdx",), (b"vhdxfile",), qemu="vhdx"),
    Format("VHD", (".vhd",), (b"conectix",), qemu="vpc"),
    Format("VMDK", (".vmdk",), _VMDK, qemu="vmdk"),
    Format("VDI", (".vdi",), (b"\x7f\x10\xda\xbe",), offset=64, qemu="vdi"),
    PARTCLONE,
    # These are only told, so that none is taken for a raw disk.
    Format("ntfsclone", (), (b"\0ntfsclone-image",)),
    Format("WIM", (".wim",), (b"MSWIM\0",)),
    Format("zip", (".zip",), (b"PK\x03\x04",)),
    Format("7z", (".7z",), (b"7z\xbc\xaf\x27\x1c",)),
    Format("RAR", (".rar",), (b"Rar!\x1a\x07",)),
    Format("tar", (".tar", ".tgz", ".ova"), (b"ustar",), offset=257),
)


def by_content(head: bytes) -> Format | None:
    return next((f for f in _FORMATS if head.startswith(f.signatures, f.offset)), None)


def by_name(name: str) -> Format | None:
    return next((f for f in _FORMATS if name.lower().endswith(f.suffixes)), None)


def raw_name(name: str) -> str:
    """What an image is called once it is unpacked: `a.img` for `a.img.zst` and for `a.qcow2`."""
    stem = name
    while found := by_name(stem):
        stem = stem[: -len(next(s for s in found.suffixes if stem.lower().endswith(s)))]
    return stem if stem == name or stem.endswith((".img", ".raw", ".iso")) else f"{stem}.img"
