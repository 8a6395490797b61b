//! Writing to the user. Unlike `println!`, nothing here panics on a closed pipe or a full disk.

use std::fmt::Display;
use std::io::{self, Write};

use super::Failure;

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
    print(serde_json::to_string_pretty(value).map_err(Failure::failed)?)
}
