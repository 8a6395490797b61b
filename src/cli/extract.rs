//! `twillfs extract`

use std::path::PathBuf;

use super::{Exit, Failure, output, paths, size, source, text};
use crate::extract::extract;

#[derive(clap::Args)]
pub struct Arguments {
    /// The members that are left, or a .toml config file
    #[arg(required = true)]
    source: Vec<PathBuf>,
    /// An empty or new directory for the files
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let config = source::read(&self.source)?;
        let extracted = extract(&config.members, &paths::absolute(&self.to)?)?;
        extracted.warnings.iter().for_each(output::warn);
        output::print(format_args!(
            "Extracted {} ({}) to {}.",
            text::count(extracted.files, "file"),
            size::format(extracted.bytes),
            text::plain(self.to.display()),
        ))?;
        let exit = output::print_damaged(&extracted.damaged_files)?;
        if extracted.unwritten == 0 {
            return Ok(exit);
        }
        Err(Failure::failed(format!(
            "{} could not be written; extract as root, or to another filesystem",
            text::count(extracted.unwritten, "file")
        )))
    }
}
