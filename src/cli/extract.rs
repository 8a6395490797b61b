//! `twillfs extract`

use std::path::PathBuf;

use super::secret::KeyFlag;
use super::slips::Retry;
use super::{Exit, Failure, output, paths, source, text};
use crate::extract::{MARK_SUFFIX, extract};
use crate::member::bucket::is_url;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    key: KeyFlag,
    /// @NAME, the members that are left, or a .toml config file
    #[arg(required = true)]
    source: Vec<PathBuf>,
    /// An empty or new directory for the files
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    /// Copy this snapshot, in place of the live files
    #[arg(long, value_name = "NAME")]
    snapshot: Option<String>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let mut config = source::read(&self.source)?;
        self.key.apply(&mut config.settings.key)?;
        if is_url(&self.to) {
            return Err(Failure::usage("--to takes a directory, and not a URL"));
        }
        let (to, (members, options)) = (paths::absolute(&self.to)?, source::locate(&config, None)?);
        let retry = Retry {
            after: format!(" --to {}", text::shell_word(self.to.display())),
            ..Retry::of("extract")
        };
        let extracted = extract(&members, options, self.snapshot.as_deref(), &to)
            .map_err(|it| retry.explain(&config, it))?;
        extracted.warnings.iter().for_each(output::warn);
        output::print(format_args!(
            "Extracted {} ({}) to {}.",
            text::count(extracted.files, "file"),
            text::size(extracted.bytes),
            text::plain(self.to.display()),
        ))?;
        if extracted.snapshot_count > 0 && self.snapshot.is_none() {
            output::inform(format_args!(
                "This leaves out {}. `twillfs snapshot list` names them, and --snapshot NAME extracts one.",
                text::count(extracted.snapshot_count as u64, "snapshot")
            ));
        }
        let exit = output::print_damaged(&extracted.damaged_files)?;
        if exit == Exit::Damaged {
            output::inform(format_args!(
                "Lost bytes read as zeros. Beside each such FILE, FILE{MARK_SUFFIX} lists them."
            ));
            let after = " --to DIR".into();
            Retry { after, ..retry }
                .find_left_out(&config)
                .inspect(|it| output::warn(it));
        }
        if extracted.unwritten == 0 {
            return Ok(exit);
        }
        Err(Failure::failed(format!(
            "{} could not be written; extract as root, or to another filesystem",
            text::count(extracted.unwritten, "file")
        )))
    }
}
