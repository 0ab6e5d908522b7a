"""`jaxbg fit`: a file for each subcommand."""

import typer

from jaxbg.cli import fit_channel, fit_luo_rudy

command = typer.Typer(help="Fit parameters to data, by gradient.", no_args_is_help=True)
command.command("luo-rudy")(fit_luo_rudy.command)
command.command("channel")(fit_channel.command)
