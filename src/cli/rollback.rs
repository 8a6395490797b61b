//! `twillfs snapshot rollback`

use std::path::PathBuf;

use super::secret::KeyFlag;
use super::slips::Retry;
use super::target::Target;
use super::{Failure, output, progress, source, text};
use crate::daemon::Service;
use crate::jobs::{self, Jobs};
use crate::snapshots;
use crate::volume::{Adoption, Error};

const CHANGES_SHOWN: usize = 20;

#[derive(clap::Args)]
#[command(override_usage = "twillfs snapshot rollback [--yes] <SOURCE>... <NAME>")]
pub struct Arguments {
    /// Do not ask
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    key: KeyFlag,
    /// @NAME, member directories or a .toml config file
    #[arg(required = true)]
    source: Vec<PathBuf>,
    /// The snapshot
    name: String,
}

impl Arguments {
    pub fn run(self) -> Result<(), Failure> {
        let name = &self.name;
        let config = match Target::find(&self.source, &self.key)? {
            Target::Unmounted(config) => config,
            Target::Mounted(daemon) => {
                return Err(Failure::failed(format!(
                    "the volume is mounted, and nothing has been changed. Copy files back from the snapshot with `cp -a`, or first run: twillfs unmount {}",
                    text::shell_word(daemon.entry.mountpoint.display())
                )));
            }
        };
        let retry = Retry {
            after: format!(" {}", text::shell_word(name)),
            ..Retry::of("snapshot rollback")
        };
        let explain = |error| retry.explain(&config, error);
        let (members, mut options) = source::locate(&config, None).map_err(explain)?;
        options.provenance.adoption = Adoption::Never;
        let losses =
            jobs::look(&members, options.clone(), |jobs| losses(jobs, name)).map_err(explain)?;
        output::inform(losses);
        if !self.yes && !output::ask("roll back", "nothing has been changed")? {
            return Err(Failure::failed("nothing has been changed"));
        }
        let service = Service::start(&members, options, Box::new(drop)).map_err(explain)?;
        progress::on_interruption("if the rollback has begun, it goes on at the next mount".into());
        service.jobs.roll_back(name).and(service.stop())?;
        output::print(format_args!(
            "The files are those of {} again.",
            text::plain(name)
        ))
    }
}

fn losses(jobs: &Jobs, name: &str) -> Result<String, Error> {
    let target = snapshots::find(&jobs.fs, name)?;
    let later = jobs.fs.with_timeline(|it| {
        Vec::from_iter(
            it.listed(target..)
                .skip(1)
                .map(|it| text::plain(&it.1.name)),
        )
    });
    let (mut shown, mut count) = (Vec::new(), 0);
    snapshots::diff(&jobs.fs, (name, None), &mut |difference| {
        count += 1;
        shown.extend((shown.len() < CHANGES_SHOWN).then_some(difference));
        Ok(())
    })?;
    shown.sort();
    let mut lines = vec![format!(
        "Rolling back to {} discards {} and {}, for good.",
        text::plain(name),
        text::count(later.len() as u64, "later snapshot"),
        text::count(count, "change")
    )];
    lines.extend(later.iter().map(|it| format!("  snapshot {it}")));
    lines.extend(
        shown
            .iter()
            .map(|it| format!("  {}", output::difference(it))),
    );
    if count > CHANGES_SHOWN as u64 {
        lines.push(
            "  and more, which `twillfs snapshot diff` lists while the volume is mounted".into(),
        );
    }
    Ok(lines.join("\n"))
}
