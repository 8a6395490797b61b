//! The `twillfs` command: arguments, the config file, and output for people and for programs.

mod bench;
mod code;
mod failure;
mod output;
mod size;

use std::io::Write;
use std::process::ExitCode;

use clap::Parser;

use failure::{Exit, Failure};

/// One filesystem over k+m directories that survives the loss of any m of them.
#[derive(Parser)]
#[command(name = "twillfs", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Look inside a code, or search for a better one
    #[command(subcommand)]
    Code(code::Command),
    /// Measure the codec
    #[command(subcommand)]
    Bench(bench::Command),
}

impl Command {
    fn run(self) -> Result<Exit, Failure> {
        match self {
            Self::Code(command) => command.run().map(|()| Exit::Done),
            Self::Bench(command) => command.run().map(|()| Exit::Done),
        }
    }
}

/// Runs the `twillfs` command with this process's arguments, and returns its exit status.
///
/// It may start other processes and handle signals, so call it only from `main`.
pub fn run() -> ExitCode {
    let outcome = Arguments::try_parse()
        .map_err(|error| error.exit())
        .map(|it| it.command.run());
    let Ok(outcome) = outcome;
    let exit = outcome.unwrap_or_else(|failure| {
        let _ = writeln!(std::io::stderr(), "twillfs: {}", failure.message);
        failure.exit
    });
    ExitCode::from(exit as u8)
}
