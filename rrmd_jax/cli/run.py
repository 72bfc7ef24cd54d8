"""`rrmd run`, `rrmd draw` and `rrmd list`."""

import sys
from pathlib import Path

import jax

from rrmd_jax import io
from rrmd_jax.cli import compare, config, instances, own_code
from rrmd_jax.experiments import figures, folder, tables


def run(name: str, out: Path | None, image: str | None) -> None:
    """Run a config, or each config of a folder."""
    path = config.locate(name)
    out = out or Path("results", path.resolve().stem)
    if path.is_file():
        source = config.load(path)
        if image and not isinstance(source.config.problem, config.Picture):
            raise ValueError(f"--image is for phase retrieval of a picture, which {name} is not.")
        return _run_one(source, out, image)
    # Every config is read first, so that a mistake in the last does not come to light an hour late.
    sources = [config.load(file) for file in sorted(path.glob("*.toml"))]
    with folder.locked(out):
        for source in sources:
            wants_image = getattr(source.config.problem, "image", "") is None
            try:
                _run_one(source, out / source.name, image if wants_image else None)
            except instances.MissingImageError as error:
                print(io.printable(f"Skipped: {error}"), file=sys.stderr)
        _draw_panels(out)


def draw(out: Path) -> None:
    """Draw the figures of a result folder, or of a folder of them, again."""
    members = [out] if (out / folder.MANIFEST).exists() else _finished(out)
    if not members:
        raise ValueError(f"{out} holds no finished results: name a folder that `rrmd run` wrote.")
    for member in members:
        with folder.locked(member):
            results = folder.read(member)
            figures.draw(member, folder.read_manifest(member)["name"], results)
        print(f"{io.printable(member)}\n{tables.text(results)}\n")
    if members != [out]:
        with folder.locked(out):
            _draw_panels(out)


def list_bundled() -> None:
    known = config.bundled()
    width = max(map(len, known))
    for name, path in known.items():
        print(f"{name:{width}}  {config.load(path).config.description}")


def _run_one(source: config.Source, out: Path, image: str | None) -> None:
    def changes(stored: dict) -> list[str]:
        if "problem" not in stored:  # They come from `rr.compare`.
            return ["problem"]
        old = config.parse(stored, out / folder.MANIFEST)
        changed = [key for key, value in source.config if value != getattr(old, key)]
        return [key for key in changed if key != "description"]

    with jax.enable_x64(source.config.precision == "float64"):
        plan = instances.prepare(source, image)
        for note in plan.notes:
            print(note)
        compare.require_room(source, plan)
        with folder.locked(out):
            known = source.name, source.config.model_dump(), plan.checksum
            if folder.claim(out, *known, changes, plan.earlier_checksums):
                results, where = folder.read(out), "Nothing was run: these results were already in"
            else:
                with own_code.blaming(None):
                    results = compare.compare(source, plan.build(), folder.checkpoints(out))
                folder.write(out, results)
                where = "Tables and figures are in"
    print(f"{io.printable(source.name)}\n{tables.text(results)}\n{where} {io.printable(out)}\n")


def _finished(out: Path) -> list[Path]:
    members = sorted(manifest.parent for manifest in out.glob(f"*/{folder.MANIFEST}"))
    return [member for member in members if folder.read_manifest(member)["finished"]]


def _draw_panels(out: Path) -> None:
    """One figure for each kind of problem, with a panel for each instance."""
    kinds: dict[str, list] = {}
    for member in _finished(out):
        manifest = folder.read_manifest(member)
        stored = manifest["config"]
        match problem := config.parse(stored, member).problem if "problem" in stored else None:
            case config.Counts():
                kind, size = problem.name, problem.unknowns
            case config.Picture():
                kind, size = problem.name, problem.size
            case config.Files():
                kind, size = "files", 0
            case _:
                kind, size = "own", 0
        kinds.setdefault(kind, []).append((size, member.name.removeprefix(f"{kind}_"), member))
    for kind, members in kinds.items():
        panels = {title: folder.read(member) for _, title, member in sorted(members)}
        figures.save(figures.convergence(panels), out / kind)
        print(f"Drew {io.printable(out / kind)}.png and .pdf")
