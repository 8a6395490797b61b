//! `twillfs create`

use std::path::PathBuf;

use super::shape::{CodeChoice, Shape};
use super::{Exit, Failure, output, size, source, text};
use crate::volume;

#[derive(clap::Args)]
#[command(
    after_help = "By default m is 2 (1 for two or three directories), k is the rest, and the code is auto."
)]
pub struct Arguments {
    #[command(flatten)]
    shape: Shape,
    /// Bytes of a stripe on each member, such as 128k; rounded to what the code allows
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    strip_size: Option<u64>,
    /// Empty or new directories, one per disk, or a .toml config file
    #[arg(required = true)]
    source: Vec<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let config = source::read(&self.source)?;
        let shape = volume::Shape {
            k: self.shape.k.or(config.shape.k),
            m: self.shape.m.or(config.shape.m),
            family: self
                .shape
                .code
                .or(config.shape.code)
                .and_then(CodeChoice::family),
            strip_bytes: self.strip_size.or(config.strip_bytes),
        };
        let created = volume::create(&config.members, &shape)?;
        created.warnings.iter().for_each(output::warn);

        let source = match &self.source[..] {
            [file] if source::is_config(file) => text::shell_word(file.display()),
            _ => source::spell(
                config
                    .members
                    .iter()
                    .map(|path| path.display().to_string())
                    .collect(),
            ),
        };
        output::print(format_args!(
            "Created a {}+{} volume ({}, {} strips) that survives the loss of any {} of its {} members.",
            created.k,
            created.m,
            created.code,
            size::format(created.strip_bytes),
            created.m,
            config.members.len(),
        ))?;
        let mountpoint = if config.mountpoint.is_some() {
            ""
        } else {
            " MOUNTPOINT"
        };
        output::print(format_args!("Next: twillfs mount {source}{mountpoint}"))?;
        Ok(Exit::Done)
    }
}
