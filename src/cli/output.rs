//! Writing to the user. Unlike `println!`, nothing here panics on a closed pipe or a full disk.

use std::fmt::Display;
use std::io::{self, Write};

use super::{Exit, Failure, logging, text};

/// Writes a line to standard output. A reader that has gone, as `head` does, is not a failure.
pub fn print(line: impl Display) -> Result<(), Failure> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Failure::failed(format!(
            "cannot write to standard output: {error}"
        ))),
        _ => Ok(()),
    }
}

pub fn print_json(value: &impl serde::Serialize) -> Result<(), Failure> {
    print(text::plain_json(
        &serde_json::to_string_pretty(value).map_err(Failure::failed)?,
    ))
}

pub fn complain(message: impl Display) {
    report(libc::LOG_ERR, message);
}

pub fn warn(message: impl Display) {
    report(libc::LOG_WARNING, format_args!("warning: {message}"));
}

/// Writes a line to standard error, where a failure has nowhere to be reported.
fn report(priority: i32, message: impl Display) {
    let prefix = logging::journal_prefix(priority);
    let _ = writeln!(io::stderr(), "{prefix}twillfs: {}", text::plain(message));
}

/// Lists files that cannot be read in full, if there are any, and gives the exit code for that.
pub fn print_damaged(files: &[String]) -> Result<Exit, Failure> {
    if files.is_empty() {
        return Ok(Exit::Done);
    }
    print(format_args!(
        "{} cannot be read in full:",
        text::count(files.len() as u64, "file")
    ))?;
    for file in files {
        print(format_args!("  {}", text::plain(file)))?;
    }
    Ok(Exit::Damaged)
}
