"""The `rrmd` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from rrmd_jax import __version__, io
from rrmd_jax.backend import platform, program_cache
from rrmd_jax.cli import outlets, solve


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 2 for a user's mistake, 130 for Ctrl-C."""
    with outlets.standard() as out:
        args = _parser().parse_args(arguments)
        try:
            status = _dispatch(args)
            out.require_written()
        except (ValueError, OSError) as error:
            print(f"rrmd: {io.printable(error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            advice = " The same command goes on from here." if args.command == "run" else ""
            print(f"rrmd: interrupted.{advice}", file=sys.stderr)
            return 130
        return status


def _dispatch(args: argparse.Namespace) -> int:
    if args.command == "solve":
        with program_cache.enabled():
            return solve.main(args)
    # Late, so that `solve` and `--help` do not wait for matplotlib.
    from rrmd_jax.cli import run

    if args.command == "run":
        platform.use_every_core()
        run.run(args.config, args.out, args.image)
    elif args.command == "draw":
        run.draw(args.folder)
    else:
        run.list_bundled()
    return 0


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {io.printable(message)}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser("rrmd", description="Random-reshuffling mirror descent.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"rrmd-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = command("run", "Compare methods on a problem, as a config describes them.")
    run.add_argument("config", help="a TOML file, a folder of them, or a name from `rrmd list`")
    run.add_argument("--out", type=Path, metavar="DIR", help="the result folder (results/NAME)")
    run.add_argument("--image", metavar="FILE", help="the picture for phase retrieval")
    command("list", "Show the bundled configs.")
    draw = command("draw", "Draw the figures of saved results again.")
    draw.add_argument("folder", type=Path, help="a folder that `rrmd run` wrote")
    solve.add_arguments(command("solve", "Solve a problem whose data is in files."))
    return parser
