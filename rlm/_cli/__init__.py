"""The command line. Each command parses, calls the library and prints."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import rlm
from rlm._cli import bench, complete, cp, predict, streams
from rlm._cli.arguments import with_values_joined
from rlm._cli.examples import EXAMPLES
from rlm._runtime.communicator import DriftError
from rlm._runtime.signals import sigterm_as_ctrl_c

_BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"{self.prog}: error: {message}; see {self.prog} --help\n")


def main(arguments: Sequence[str] | None = None) -> int:
    streams.prepare()
    try:
        return _run(_parsed(sys.argv[1:] if arguments is None else arguments))
    except OSError as error:
        if streams.is_closed_pipe(error):
            return _PIPE_CLOSED
        raise
    finally:
        streams.drop_unwritten()


def _parsed(arguments: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="rlm",
        description="Fills gaps, recommends, forecasts and decomposes, with low-rank models.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"rlm {rlm.__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (complete, predict, cp, bench):
        command.register(commands)
    return parser.parse_args(with_values_joined(arguments))


def _run(options: argparse.Namespace) -> int:
    """Each failure becomes a line and an exit code, but for a closed pipe, which takes no line."""
    try:
        with warnings.catch_warnings(), sigterm_as_ctrl_c():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
            code = int(options.run(options))
            streams.flush()
            return code
    except OSError as error:
        if streams.is_closed_pipe(error):
            raise
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except (ValueError, TypeError, ImportError, DriftError) as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory; lower the rank, or use a machine with more")
    except KeyboardInterrupt:
        print("rlm: interrupted", file=sys.stderr)
        return _INTERRUPTED


def _fail(message: str) -> int:
    # In one write, so that the lines of several processes do not mix.
    sys.stderr.write(f"rlm: error: {' '.join(message.splitlines())}\n")
    return _BAD_INPUT


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"rlm: warning: {message}", file=sys.stderr)
