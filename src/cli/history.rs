//! `twillfs history`

use std::path::PathBuf;

use jiff::Timestamp;

use super::secret::KeyFlag;
use super::slips::Retry;
use super::target::Target;
use super::{Exit, Failure, output, source, text};
use crate::control::Client;
use crate::jobs;
use crate::meta::format::Happening;

#[derive(clap::Args)]
pub struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeyFlag,
    /// A mountpoint, @NAME, member directories or a .toml config file
    #[arg(required = true)]
    target: Vec<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let entries = match Target::find(&self.target, &self.key)? {
            Target::Mounted(mut daemon) => daemon.ask(Client::history)?,
            Target::Unmounted(config) => source::locate(&config, None)
                .and_then(|(members, options)| jobs::history(&members, options))
                .map_err(|error| Retry::of("history").explain(&config, error))?,
        };
        if self.json {
            let entry = |it: &Happening| serde_json::json!({ "unix_seconds": it.unix_seconds, "kind": it.topic, "message": it.message });
            let history = Vec::from_iter(entries.iter().map(entry));
            output::print_json(&serde_json::json!({ "history": history }))?;
        } else {
            entries.iter().map(line).try_for_each(output::print)?;
        }
        Ok(Exit::Done)
    }
}

fn line(entry: &Happening) -> String {
    let time = Timestamp::from_second(entry.unix_seconds as i64).unwrap_or(Timestamp::MAX);
    format!(
        "{time}  {:7}  {}",
        text::name(entry.topic),
        text::plain(&entry.message)
    )
}
