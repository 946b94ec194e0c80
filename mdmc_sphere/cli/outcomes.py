"""What the commands of many skies print at their end, and the status that they exit with."""

from __future__ import annotations

import textwrap
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from mdmc_sphere.cli import terminal
from mdmc_sphere.errors import Notice

if TYPE_CHECKING:
    from astropy.table import Table

_MOST_LISTED = 5
_LONGEST_MESSAGE = 360
# The first of these that any job has decides.
_EXIT_STATUSES = {
    "failed": terminal.FAILED,
    "bad input": terminal.BAD_INPUT,
    "not converged": terminal.NOT_CONVERGED,
}


def conclude_jobs(table: Table, path: Path) -> None:
    """Count the jobs by status, and name the first few that went wrong."""
    counts = Counter(table["status"].tolist())
    listed = ", ".join(f"{count} {status}" for status, count in counts.items())
    earlier = f" ({table.meta['reused']} from earlier runs)" if table.meta["reused"] else ""
    typer.echo(f"Jobs: {listed}{earlier}. The table is {path}")
    wrong = [row for status in _EXIT_STATUSES for row in table if row["status"] == status]
    for row in wrong[:_MOST_LISTED]:
        terminal.warn(f"job {row['job']}: {row['status']}: {_short(row['message'])}")
    if len(wrong) > _MOST_LISTED:
        terminal.warn(f"and {len(wrong) - _MOST_LISTED} more; the table lists them.")
    if doubted := [row for row in table if row["status"] == "done" and row["message"]]:
        terminal.warn(
            f"the table has warnings for {len(doubted)} of the jobs done. "
            f"For {doubted[0]['job']}: {_short(doubted[0]['message'])}"
        )
    if "untrusted" in table.colnames:
        codes = Counter(code for cell in table["untrusted"] for code in cell.split())
        for code, count in codes.most_common():
            text = f"the column `untrusted` gives this code to {count} of the jobs."
            terminal.warn(Notice(text, code, "wrong"))
    if wrong:
        raise typer.Exit(_EXIT_STATUSES[wrong[0]["status"]])


def conclude_spectra(table: Table, path: Path) -> None:
    """Say how far the filter has changed each spectrum."""
    for group in table.group_by(["component", "field"]).groups:
        field, transfer = group["field"][0], group["transfer"]
        typer.echo(
            f"{group['component'][0]} {2 * field}: {len(group)} bands, "
            f"l = {group['lmin'].min()} to {group['lmax'].max()}, "
            f"transfer {transfer.min():.3g} to {transfer.max():.3g}"
        )
    typer.echo(f"{table.meta['meaning']}\nThe table is {path}")


def conclude_study(table: Table, path: Path) -> None:
    """Give each quantity's worst bias, and how honest its error bars are."""
    import numpy as np

    meta, used = table.meta, table.meta["used"]
    if len(table) and used > 1:
        lines = [("", "numbers", "largest bias/scatter", "median scatter/predicted")]
        for group in table.group_by(["field", "quantity", "component"]).groups:
            bias, ratio = (
                np.asarray(group[name])[np.isfinite(group[name])]
                for name in ("bias_over_scatter", "scatter_over_predicted")
            )
            label = " ".join(group[name][0] for name in ("field", "component", "quantity"))
            worst = f"{bias[np.argmax(abs(bias))]:+.2f}" if bias.size else "-"
            typical = f"{np.median(ratio):.2f}" if ratio.size else "-"
            lines.append((" ".join(label.split()), str(len(group)), worst, typical))
        width = max(len(line[0]) for line in lines)
        for line in lines:
            typer.echo(f"{line[0]:<{width}}  {line[1]:>7}  {line[2]:>20}  {line[3]:>24}")
        typer.echo(
            f"\nBy chance alone, each bias/scatter is off by {used**-0.5:.2f} "
            f"and each scatter/predicted by {(2 * used) ** -0.5:.2f}."
        )
    earlier = f" ({meta['reused']} from earlier runs)" if meta["reused"] else ""
    typer.echo(f"Used {used} of {meta['draws']} draws{earlier}. The table is {path}")
    for kind in ("not_converged", "failed"):
        for reason, count in Counter(meta[kind].values()).most_common(_MOST_LISTED):
            terminal.warn(f"left out {count} of the draws: {reason}")
    if meta["failed"] or meta["not_converged"]:
        raise typer.Exit(terminal.FAILED if meta["failed"] else terminal.NOT_CONVERGED)


def _short(message: str) -> str:
    return textwrap.shorten(message, _LONGEST_MESSAGE, placeholder=" ... (more in the table)")
