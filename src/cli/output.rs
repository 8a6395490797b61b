//! Writing to the user. Unlike `println!`, nothing here panics on a closed pipe or a full disk.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};

use super::{Exit, Failure, logging, redaction, text};
use crate::snapshots::Difference;

/// Writes a line to standard output. A reader that has gone, as `head` does, is not a failure.
pub fn print(line: impl Display) -> Result<(), Failure> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Failure::failed(format!(
            "cannot write to standard output: {error}"
        ))),
        _ => Ok(()),
    }
}

/// Rows of cells, in columns. `numeric` says of each column but the last whether it goes to the right.
pub fn table(rows: &[Vec<String>], numeric: &[bool]) -> Vec<String> {
    let width = |cell: &String| console::measure_text_width(cell);
    let widest = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(width)
            .max()
    };
    let widths = Vec::from_iter((0..numeric.len()).map(|it| widest(it).unwrap_or(0)));
    let pad = |(column, cell): (usize, &String)| {
        let padding = " ".repeat(widths.get(column).map_or(0, |it| it - width(cell)));
        match numeric.get(column) {
            Some(true) => format!("{padding}{cell}"),
            _ => format!("{cell}{padding}"),
        }
    };
    let line = |row: &Vec<String>| {
        format!(
            " {}",
            Vec::from_iter(row.iter().enumerate().map(pad)).join("  ")
        )
    };
    rows.iter().map(line).collect()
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

/// Writes lines that are safe as they are to standard error.
pub fn inform(lines: impl Display) {
    let _ = writeln!(io::stderr(), "{lines}");
}

/// Writes a line to standard error, where a failure has nowhere to be reported.
fn report(priority: i32, message: impl Display) {
    let prefix = logging::journal_prefix(priority);
    let line = text::plain(redaction::hide_secrets(&message.to_string()));
    let _ = writeln!(io::stderr(), "{prefix}twillfs: {line}");
}

/// `deed` is what a yes does, and `otherwise` what is true without one.
pub fn ask(deed: &str, otherwise: &str) -> Result<bool, Failure> {
    if !io::stdin().is_terminal() {
        return Err(Failure::usage(format!(
            "there is no terminal to ask on, and {otherwise}; give --yes"
        )));
    }
    inform(format_args!("Type yes to {deed}:"));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(
        answer.trim().to_ascii_lowercase().as_str(),
        "y" | "yes"
    ))
}

pub fn difference(Difference { path, change, from }: &Difference) -> String {
    let from = from
        .as_ref()
        .map(|from| format!("{from} -> "))
        .unwrap_or_default();
    text::plain(format_args!("{:8} {from}{path}", text::name(change)))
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
