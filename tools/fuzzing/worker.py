"""Runs one target under atheris, and prints a line for each finding and each milestone."""

import hashlib
import importlib
import sys
import traceback
from pathlib import Path

import atheris


def main(name: str, findings: Path, libfuzzer_arguments: list[str]) -> None:
    with atheris.instrument_imports(include=["idnc_net"]):
        target = importlib.import_module(f"fuzzing.{name}")
    from fuzzing.checks import reached
    from fuzzing.choices import Choices

    places: set[object] = set()
    print("expects", *target.MILESTONES, sep="\t", flush=True)

    def test(data: bytes) -> None:
        before = set(reached)
        try:
            target.run(Choices(data))
        except Exception as error:  # libFuzzer would stop at the first, and hide the others
            frames = traceback.extract_tb(error.__traceback__)[-2:]
            place = type(error), *((frame.filename, frame.lineno) for frame in frames)
            if place not in places:
                places.add(place)
                saved = findings / f"{name}-{hashlib.sha256(data).hexdigest()[:12]}"
                saved.write_bytes(data)
                print("finding", saved, ascii(error), sep="\t", flush=True)
        if reached != before:
            print("reached", *reached, sep="\t", flush=True)

    atheris.Setup([sys.argv[0], *libfuzzer_arguments], test)
    atheris.Fuzz()


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), sys.argv[3:])
