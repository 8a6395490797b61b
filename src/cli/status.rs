//! `twillfs status`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use super::config::Config;
use super::locked::LockedStatus;
use super::secret::KeyFlag;
use super::slips::Retry;
use super::target::{Daemon, Target};
use super::{Exit, Failure, output, report, source, text};
use crate::fuse::MountEntry;
use crate::jobs::{self, Status, VolumeState};
use crate::volume::{Locked, Refusal};

pub const EXIT_CODES: &str = "Exits with 0 if the volume is healthy, 3 if it is degraded with all data \
    readable, and 4 if some data is unreadable.";
const REFRESH: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Show it again every second, with each member's rates
    #[arg(long)]
    watch: bool,
    #[command(flatten)]
    key: KeyFlag,
    /// A mountpoint, @NAME, member directories or a .toml config file [default: every mounted volume]
    target: Vec<PathBuf>,
}

#[derive(serde::Serialize)]
struct Shown {
    #[serde(flatten)]
    status: Status,
    #[serde(serialize_with = "lossily")]
    mountpoint: Option<PathBuf>,
    pid: Option<i32>,
}

fn lossily<S: serde::Serializer>(path: &Option<PathBuf>, to: S) -> Result<S::Ok, S::Error> {
    serde::Serialize::serialize(&path.as_ref().map(|it| it.to_string_lossy()), to)
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        if self.watch {
            return self.keep_showing();
        }
        let (volumes, exit) = match self.gather() {
            Err(failure) if failure.exit == Exit::Locked => return self.show_locked(failure),
            gathered => gathered?,
        };
        match self.json {
            true => output::print_json(&self.as_json(&volumes))?,
            false => output::print(render(&volumes, None))?,
        }
        Ok(exit)
    }

    fn show_locked(&self, refusal: Failure) -> Result<Exit, Failure> {
        let config = match Target::find(&self.target, &self.key)? {
            Target::Unmounted(config) if config.settings.key.named().is_none() => config,
            _ => return Err(refusal),
        };
        let (paths, options) = source::locate_without_asking(&config)?;
        let status = LockedStatus::of(&Locked::look(&paths, &options)?.ok_or(refusal)?);
        if status.state == VolumeState::Damaged
            && let Some(slip) = Retry::of("status").find_left_out(&config)
        {
            return Err(Failure::failed(slip));
        }
        match self.json {
            true => output::print_json(&status)?,
            false => output::print(status.render())?,
        }
        Ok(status.state.into())
    }

    fn gather(&self) -> Result<(Vec<Shown>, Exit), Failure> {
        let (volumes, exit) = match (self.target.is_empty(), self.watch) {
            (true, _) => of_every_mount()?,
            (false, watches) => match Target::find(&self.target, &self.key)? {
                Target::Mounted(daemon) => (vec![of_daemon(daemon)?], Exit::Done),
                Target::Unmounted(_) if watches => {
                    return Err(Failure::failed(
                        "the volume is not mounted, so there is nothing to watch",
                    ));
                }
                Target::Unmounted(config) => (vec![self.of_unmounted(&config)?], Exit::Done),
            },
        };
        let exit = volumes
            .iter()
            .map(|it| it.status.state.into())
            .fold(exit, Exit::max);
        Ok((volumes, exit))
    }

    fn of_unmounted(&self, config: &Config) -> Result<Shown, Failure> {
        let retry = Retry::of(if self.json { "status --json" } else { "status" });
        let inspected = source::locate_without_asking(config)
            .and_then(|(paths, options)| jobs::inspect(&paths, options));
        let status = inspected.map_err(|error| {
            let (is_empty, message) = (error.refusal == Refusal::NoMember, error.to_string());
            match (retry.explain(config, error), &config.members[..]) {
                (failure, [only]) if is_empty && failure.message == message => Failure::failed(
                    format!("no volume is mounted at {}, and {message}", only.display()),
                ),
                (failure, _) => failure,
            }
        })?;
        if status.standing.has_too_few_members
            && let Some(slip) = retry.find_left_out(config)
        {
            return Err(Failure::failed(slip));
        }
        let (mountpoint, pid) = (None, None);
        Ok(Shown {
            status,
            mountpoint,
            pid,
        })
    }

    fn as_json<'a>(&self, volumes: &'a [Shown]) -> Json<'a> {
        match volumes {
            [only] if !self.target.is_empty() => Json::One(only),
            volumes => Json::All { volumes },
        }
    }

    /// Until Ctrl-C, or until no one reads it.
    fn keep_showing(&self) -> Result<Exit, Failure> {
        let (mut earlier, mut then) = (Vec::new(), Instant::now());
        loop {
            let ((volumes, exit), now) = (self.gather()?, Instant::now());
            let frame = match self.json {
                true => text::plain_json(
                    &serde_json::to_string(&self.as_json(&volumes)).map_err(Failure::failed)?,
                ),
                false if io::stdout().is_terminal() => {
                    CLEAR_SCREEN.to_owned() + &render(&volumes, Some((&earlier, now - then)))
                }
                false => render(&volumes, Some((&earlier, now - then))) + "\n",
            };
            match writeln!(io::stdout(), "{frame}") {
                Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(exit),
                written => written?,
            }
            (earlier, then) = (volumes, now);
            thread::sleep(REFRESH);
        }
    }
}

#[derive(serde::Serialize)]
#[serde(untagged)]
enum Json<'a> {
    One(&'a Shown),
    All { volumes: &'a [Shown] },
}

fn of_daemon(mut daemon: Daemon) -> Result<Shown, Failure> {
    Ok(Shown {
        status: daemon.confirmed_status()?,
        pid: daemon.pid(),
        mountpoint: Some(daemon.entry.mountpoint),
    })
}

/// One that cannot be asked is a failure, and does not hide the others.
fn of_every_mount() -> Result<(Vec<Shown>, Exit), Failure> {
    let (mut volumes, mut exit) = (Vec::new(), Exit::Done);
    for entry in MountEntry::one_of_each()? {
        match Daemon::connect(entry).and_then(of_daemon) {
            Ok(shown) => volumes.push(shown),
            Err(failure) => {
                output::complain(failure.message);
                exit = Exit::Failed;
            }
        }
    }
    Ok((volumes, exit))
}

fn render(volumes: &[Shown], earlier: Option<(&[Shown], Duration)>) -> String {
    let render_one = |now: &Shown| {
        let earlier = earlier.map(|(all, ago)| {
            let same = all.iter().find(|it| it.mountpoint == now.mountpoint);
            (&same.unwrap_or(now).status, ago)
        });
        report::render(&now.status, now.mountpoint.as_deref(), earlier)
    };
    match volumes {
        [] => "There is no mounted volume to show. `twillfs list` finds the others.".into(),
        _ => Vec::from_iter(volumes.iter().map(render_one)).join("\n\n"),
    }
}
