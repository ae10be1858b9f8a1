"""Fit a table of counts, save the fit and show its components."""

import argparse
import contextlib
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bnbcp_ppl as bnbcp
from bnbcp_ppl.cli import code, source, summary
from bnbcp_ppl.support.destination import DefaultPath, PathLike, check_writable, identity, writing
from bnbcp_ppl.support.wording import optional_import

if TYPE_CHECKING:
    from bnbcp_ppl.data.scanned import AnyTensor

_NUMBERS = {
    "num_steps": "a cap on the steps (default: stop when converged)",
    "batch_size": "nonzeros in a minibatch of svi or cdf",
    "num_warmup": "warm-up steps of gibbs or nuts",
    "num_samples": "draws a chain of gibbs or nuts (default: 500)",
    "num_chains": "chains of gibbs or nuts (default: 2)",
    "num_restarts": "random starts of vb, svi or cdf, whose predictions are averaged",
    "max_rank": "the most components to look for (default: 50)",
    "seed": "the random seed (default: 0)",
}
_PRIOR = ("base", "dynamic", "season")
_CHOICES = {
    "method": ("vb", "gibbs", "svi", "cdf", "nuts"),
    "backend": ("numba", "jax"),
}
_LIKELIHOODS = ("poisson", "negative_binomial", "overdispersed", "bernoulli")
_ABOUT = {
    "method": "variational Bayes, Gibbs sampling, two engines for minibatches, or NUTS",
    "backend": "what runs the loops over the cells",
}


class _NamesOrFile(tuple[str, ...]):
    def __contains__(self, text: object) -> bool:
        return super().__contains__(text) or str(text).endswith(".py")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    source.add_arguments(parser)
    purpose = "where the fit and its checkpoints go (default: fit.nc; an earlier one is renamed)"
    parser.add_argument("--out", help=purpose)
    for name, choices in _CHOICES.items():
        purpose = f"{_ABOUT[name]} (default: {choices[0]})"
        parser.add_argument(f"--{name}", choices=choices, help=purpose)
    purpose = (
        f"how counts vary about their means: {', '.join(_LIKELIHOODS)}, or FILE.py with a "
        "function `likelihood` (default: the narrowest that the counts allow)"
    )
    parser.add_argument(
        "--likelihood", choices=_NamesOrFile(_LIKELIHOODS), metavar="NAME", help=purpose
    )
    for name, purpose in _NUMBERS.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=int, metavar="N", help=purpose)
    purpose = "run this file and fit its `model`, with its `guide` if it has one"
    parser.add_argument("--model", metavar="FILE.py", help=purpose)
    purpose = "FILE is a saved fit: continue it, in place unless --out is given"
    parser.add_argument("--resume", action="store_true", help=purpose)
    parser.add_argument(
        "--stream", action="store_true", help="Parquet files only: never hold them in memory"
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="run vb or gibbs on this Dask cluster"
    )
    purpose = "how a mode's prior is shared among its labels (default: learned)"
    parser.add_argument("--base", choices=("learned", "uniform"), help=purpose)
    purpose = "tie this mode's consecutive periods together, so that the fit can forecast"
    parser.add_argument("--dynamic", metavar="MODE", help=purpose)
    purpose = "with --dynamic: the periods in a season, such as 52, or in several, such as 24 168"
    parser.add_argument("--season", type=float, nargs="+", metavar="N", help=purpose)
    purpose = "hold out this share of the cells (0.1 if none is given), and test the fit on them"
    parser.add_argument(
        "--hold-out", type=float, nargs="?", const=0.1, metavar="SHARE", help=purpose
    )
    purpose = "if gibbs is too slow: widen variational intervals by N refits (20 if none is given)"
    parser.add_argument("--bootstrap", type=int, nargs="?", const=20, metavar="N", help=purpose)
    parser.add_argument("--init", metavar="FIT", help="start from this saved fit")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def run(args: argparse.Namespace) -> None:
    default = DefaultPath("fit.nc")
    try:
        _run(args, args.out or (args.files[0] if args.resume else default))
        _delete_copies(default)
    finally:
        for path in default.kept:
            print(f"The earlier {default} is now {path.name}.")


def _run(args: argparse.Namespace, out: PathLike) -> None:
    given = {
        name: value
        for name in (*_CHOICES, *_NUMBERS, *_PRIOR, "likelihood", "init", "hold_out")
        if (value := getattr(args, name)) is not None
    }
    is_file = given.get("likelihood", "").endswith(".py")
    function = code.read(given.pop("likelihood") if is_file else None, "likelihood")
    check_destination(out, [] if args.resume else args.files)
    if args.resume and (fixed := sorted(set(given) - {"num_steps", "num_samples", "num_chains"})):
        raise ValueError(
            f"A resumed fit keeps its settings; leave out --{fixed[0].replace('_', '-')}."
        )
    if prior := {name: given.pop(name) for name in _PRIOR if name in given}:
        given["prior"] = bnbcp.Prior(**prior)
    if args.bootstrap is not None and args.method in ("gibbs", "nuts"):
        raise ValueError(f"--bootstrap is for vb, svi and cdf; {args.method} has its own draws.")
    given.pop("hold_out", None)
    given |= {
        "progress": not args.quiet and sys.stderr.isatty(),
        "checkpoint": out,
        **code.read(args.model, "model", "likelihood"),
        **function,
    }
    if args.resume:
        _refuse_older(args.files[0])
    is_in_place = args.resume and Path(out).resolve() == Path(args.files[0]).resolve()
    with (
        contextlib.nullcontext() if is_in_place else _superseding(out),
        _connect(args.scheduler) as client,
    ):
        if args.resume:
            fit = bnbcp.resume(_announce(args.files[0]), client=client, **given)
        else:
            tensor = _read(args, client)
            if args.hold_out is not None:
                from bnbcp_ppl.data.scanned import in_memory

                tensor, heldout = in_memory(tensor).split(args.hold_out, seed=args.seed or 0)
                tensor.heldout = heldout
                print(f"Held out {len(heldout):,} cells, which the fit takes for missing.")
            print(tensor, flush=True)
            fit = bnbcp.fit(tensor, client=client, **given)
    if not fit.was_saved:
        raise OSError(f"The fit could not be saved to {out}.")
    if fit.was_interrupted:
        print(f"Saved the work so far. Continue it with: bnbcp fit --resume {out}", file=sys.stderr)
        raise KeyboardInterrupt
    if args.bootstrap is not None:
        fit = bnbcp.bootstrap(fit, args.bootstrap, given["progress"])
        fit.save(out)
    summary.show(fit)
    if fit.tensor.heldout is not None or fit.decomposition.sampled:
        print(f"\n{fit.diagnose()}")
    else:
        summary.show_next_step(fit, str(out), args.likelihood if is_file else args.model)
    print(f"\nSaved to {out}.")


def _delete_copies(default: DefaultPath) -> None:
    """An earlier fit need not be kept if the new one has turned out the very same."""
    from bnbcp_ppl.storage.netcdf import stored_checksum

    for path in default.kept.copy():
        if (checksum := stored_checksum(path)) and checksum == stored_checksum(default):
            path.unlink()
            default.kept.remove(path)


def check_destination(out: PathLike, sources: list[str]) -> None:
    check_writable(out)
    if Path(out).exists() and any(
        Path(file).exists() and Path(out).samefile(file) for file in sources
    ):
        raise ValueError(f"--out would overwrite the data in {out}. Choose another name.")


def _announce(path: str) -> "bnbcp.Fit":
    fit = bnbcp.load(path)
    saved = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(Path(path).stat().st_mtime))
    print(f"Continuing {fit!r}, saved on {saved}.", flush=True)
    return fit


def _connect(address: str | None) -> Any:
    if address is None:
        return contextlib.nullcontext()
    return optional_import("distributed", "--scheduler").Client(address)


def _read(args: argparse.Namespace, client: Any) -> "AnyTensor":
    are_parquet = all(
        Path(file).is_dir() or file.lower().endswith(".parquet") for file in args.files
    )
    if not (args.stream or (client is not None and are_parquet)):
        return source.read(args)
    options = source.options(args)
    taken = {name: options.pop(name) for name in ("decimal", "date_order", "drop_negative")}
    if args.min_count or any(each is not None and each is not False for each in options.values()):
        raise ValueError(
            "Streamed Parquet files take only --modes, --count, --decimal, --date-order and "
            "--drop-negative."
        )
    return bnbcp.scan_parquet(args.files, args.modes, args.count, client=client, **taken)


@contextlib.contextmanager
def _superseding(out: PathLike) -> Iterator[None]:
    """A note beside an existing `out`, which outlasts the block if it is killed or interrupted."""
    note, was_noted = _note(out), _is_older(out)
    try:
        if Path(out).exists():
            with writing(note):
                note.write_text(_notice(out), encoding="utf-8")
        yield
    except Exception:
        if not was_noted:  # the error has said that there is no new fit
            note.unlink(missing_ok=True)
        raise
    finally:
        if not _is_older(out):
            note.unlink(missing_ok=True)


def _refuse_older(path: str) -> None:
    if _is_older(path):
        raise ValueError(
            f"{path} is an older fit: the last `bnbcp fit` with that --out has written no "
            "checkpoint, so there is nothing of it to resume. Run that command again, or delete "
            f"{_note(path)} to continue the older fit."
        )
    with contextlib.suppress(OSError):
        _note(path).unlink()


def _note(path: PathLike) -> Path:
    target = Path(path).resolve()
    return target.with_name(f"{target.name}.pending")


def _notice(path: PathLike) -> str:
    return f"A new fit is to replace {identity(path)}\n"


def _is_older(path: PathLike) -> bool:
    try:
        return _note(path).read_text(encoding="utf-8") == _notice(path)
    except OSError:
        return False
