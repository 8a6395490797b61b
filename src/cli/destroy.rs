//! `twillfs destroy`

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use super::config::Config;
use super::secret::KeyFlag;
use super::slips::Retry;
use super::target::{Daemon, Target};
use super::{Exit, Failure, output, source, text};
use crate::volume::Doomed;
use crate::volume::finding::Sighted;

#[derive(clap::Args)]
pub struct Arguments {
    /// Do not ask
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    key: KeyFlag,
    /// @NAME, member directories or a .toml config file
    #[arg(required = true)]
    source: Vec<PathBuf>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let config = match Target::find(&self.source, &self.key)? {
            Target::Mounted(daemon) => return Err(is_mounted(&daemon)),
            Target::Unmounted(config) => config,
        };
        let retry = Retry::of("destroy");
        let explain = |error| retry.explain(&config, error);
        let (directories, options) = source::locate_without_asking(&config).map_err(explain)?;
        refuse_a_part(&config, &directories, &retry)?;
        let doomed = Doomed::lock(&directories, &options).map_err(explain)?;
        let (paths, complaints) = (doomed.paths(), doomed.complaints());
        let volume = doomed
            .volume()
            .map(|(id, name)| name.get().map_or(id.to_string(), Into::into));
        let what = format!(
            "{} of volume {}",
            text::count(paths.len() as u64, "member"),
            volume.unwrap_or_default()
        );
        let list = String::from_iter(
            paths
                .iter()
                .map(|it| format!("\n  {}", text::plain(it.display()))),
        );
        let list = match doomed.absent_count() {
            0 => list,
            count => format!(
                "{list}\nThis leaves {} that it has had elsewhere.",
                text::count(count as u64, "member")
            ),
        };
        doomed
            .destroy(self.yes || ask(&format!("All data is lost for good from {what}:{list}"))?)?;
        if !complaints.is_empty() {
            output::warn(format_args!("these are left as they are: {complaints}"));
        }
        output::print(format_args!("Destroyed {what}:{list}"))?;
        Ok(Exit::Done)
    }
}

fn is_mounted(daemon: &Daemon) -> Failure {
    Failure::failed(format!(
        "the volume is mounted, and nothing has been destroyed. To unmount it: twillfs unmount {}",
        text::shell_word(daemon.entry.mountpoint.display())
    ))
}

/// Emptying some members of a volume that lives on is never meant. Copies and retired ones may go.
fn refuse_a_part(config: &Config, directories: &[PathBuf], retry: &Retry) -> Result<(), Failure> {
    let mut named = Vec::from_iter(directories.iter().filter_map(|it| Sighted::at(it).ok()));
    named.retain(|it| it.is_at_home != Some(false));
    let mut is_retired = false;
    for (daemon, status) in Daemon::all()? {
        let is_ours = |it: &&Sighted| {
            (it.label.volume.to_string(), it.label.naming.fork)
                == (status.volume.clone(), status.standing.fork)
        };
        let ours = || named.iter().filter(is_ours);
        let is_member = |it: &Sighted| {
            status
                .members
                .iter()
                .any(|member| member.id == it.label.member.0)
        };
        if ours().any(is_member) && !status.standing.is_copy {
            return Err(is_mounted(&daemon));
        }
        is_retired |= ours().count() == named.len() && !ours().any(is_member);
    }
    match retry.find_left_out(config).filter(|_| !is_retired) {
        Some(slip) => Err(Failure::failed(format!(
            "nothing has been destroyed: {slip}"
        ))),
        None => Ok(()),
    }
}

fn ask(warning: &str) -> Result<bool, Failure> {
    if io::stdin().is_terminal() {
        output::inform(warning);
    }
    output::ask("destroy it", "nothing has been destroyed")
}
