//! `twillfs snapshot`

use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::secret::KeyFlag;
use super::slips::Retry;
use super::target::{Daemon, Target};
use super::{Exit, Failure, output, progress, rollback, source, text};
use crate::control::protocol::SnapshotCall;
use crate::fs::node_id::{CONTROL, CONTROL_NAME, SHELF_NAME};
use crate::jobs::{self, Jobs, SnapshotStatus};
use crate::snapshots::{self, Difference};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Keep the files as they are now, at MOUNTPOINT/.twillfs/snapshots/NAME
    Create {
        /// Where the volume is mounted, or @NAME
        mountpoint: PathBuf,
        /// [default: the time in UTC]
        name: Option<String>,
    },
    /// Show the snapshots, oldest first, and what each alone holds
    List {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        key: KeyFlag,
        /// A mountpoint, @NAME, member directories or a .toml config file
        #[arg(required = true)]
        target: Vec<PathBuf>,
    },
    /// Delete snapshots, and wait until their space is free
    Delete {
        /// Only say how much that would free
        #[arg(long)]
        dry_run: bool,
        /// Print one JSON object
        #[arg(long, requires = "dry_run")]
        json: bool,
        /// Where the volume is mounted, or @NAME
        mountpoint: PathBuf,
        /// A name, or FIRST..LAST
        #[arg(required = true, value_name = "NAME")]
        names: Vec<String>,
    },
    /// Show the paths that were added, removed, changed or renamed
    Diff {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
        /// Where the volume is mounted, or @NAME
        mountpoint: PathBuf,
        old: String,
        /// [default: the live files]
        new: Option<String>,
    },
    /// Return an unmounted volume to a snapshot
    Rollback(rollback::Arguments),
}

impl Command {
    pub fn run(self) -> Result<Exit, Failure> {
        match self {
            Self::Create { mountpoint, name } => create(&mountpoint, name),
            Self::List { json, key, target } => list(Target::find(&target, &key)?, json),
            Self::Delete {
                dry_run: true,
                json,
                mountpoint,
                names,
            } => forecast(&mountpoint, names, json),
            Self::Delete {
                mountpoint, names, ..
            } => delete(&mountpoint, names),
            Self::Diff {
                json,
                mountpoint,
                old,
                new,
            } => diff(&mountpoint, SnapshotCall::Diff(old, new), json),
            Self::Rollback(command) => command.run(),
        }
        .map(|()| Exit::Done)
    }
}

fn create(mountpoint: &Path, name: Option<String>) -> Result<(), Failure> {
    name.as_deref().map_or(Ok(()), snapshots::check_name)?;
    let mut daemon = Daemon::at(mountpoint)?;
    let root = daemon.entry.mountpoint.clone();
    daemon.collect_mapped_changes();
    let name: String = daemon.ask(|client| client.snapshot(SnapshotCall::Take(name)))?;
    let control = root.join(CONTROL_NAME);
    if rustix::fs::lstat(&control).is_ok_and(|it| it.st_ino != CONTROL.0) {
        output::warn(format_args!(
            "{} is a file of yours, and hides the snapshots until it is renamed",
            control.display()
        ));
    }
    output::print(text::plain(control.join(SHELF_NAME).join(name).display()))
}

fn list(target: Target, is_json: bool) -> Result<(), Failure> {
    let snapshots: Vec<SnapshotStatus> = match target {
        Target::Mounted(mut daemon) => daemon.ask(|client| client.snapshot(SnapshotCall::List))?,
        Target::Unmounted(config) => source::locate(&config, None)
            .and_then(|(members, options)| jobs::look(&members, options, Jobs::snapshots))
            .map_err(|error| Retry::of("snapshot list").explain(&config, error))?,
    };
    if is_json {
        return output::print_json(&serde_json::json!({ "snapshots": snapshots }));
    } else if snapshots.is_empty() {
        return output::print("There are no snapshots.");
    }
    let row = |it: &SnapshotStatus| {
        let time = Timestamp::from_second(it.created_unix_seconds as i64).unwrap_or(Timestamp::MAX);
        let maker = if it.scheduled { "schedule" } else { "command" };
        vec![
            time.to_string(),
            text::size(it.exclusive_bytes),
            maker.into(),
            text::plain(&it.name),
        ]
    };
    let mut rows = vec![Vec::from(
        ["CREATED", "EXCLUSIVE", "BY", "NAME"].map(String::from),
    )];
    rows.extend(snapshots.iter().map(row));
    output::table(&rows, &[false, true, false])
        .iter()
        .try_for_each(output::print)
}

fn forecast(mountpoint: &Path, names: Vec<String>, is_json: bool) -> Result<(), Failure> {
    let call = SnapshotCall::Forecast(names);
    let (count, bytes): (u64, u64) = Daemon::at(mountpoint)?.ask(|client| client.snapshot(call))?;
    match is_json {
        true => output::print_json(
            &serde_json::json!({ "snapshot_count": count, "freed_bytes": bytes }),
        ),
        false => output::print(format_args!(
            "Deleting {} would free {}.",
            text::count(count, "snapshot"),
            text::size(bytes)
        )),
    }
}

fn delete(mountpoint: &Path, names: Vec<String>) -> Result<(), Failure> {
    let mut daemon = Daemon::at(mountpoint)?;
    let (count, job): (u64, u64) =
        daemon.ask(|client| client.snapshot(SnapshotCall::Delete(names)))?;
    let sequel = "the daemon frees the space by itself";
    progress::on_interruption(format!("the deletion stands, and {sequel}"));
    // They are gone for good whatever happens now, so a script must not take this for a failure.
    if let Err(failure) = progress::watch(&mut daemon, job) {
        output::warn(format_args!(
            "the space is not free yet: {}",
            failure.message
        ));
    }
    output::print(format_args!("Deleted {}.", text::count(count, "snapshot")))
}

fn diff(mountpoint: &Path, call: SnapshotCall, is_json: bool) -> Result<(), Failure> {
    let mut lines = Vec::new();
    Daemon::at(mountpoint)?.ask(|client| client.download(call, &mut lines))?;
    let differences = serde_json::Deserializer::from_slice(&lines).into_iter();
    let mut differences = differences
        .collect::<Result<Vec<Difference>, _>>()
        .map_err(Failure::failed)?;
    differences.sort();
    match is_json {
        true => output::print_json(&serde_json::json!({ "differences": differences })),
        false => differences
            .iter()
            .map(output::difference)
            .try_for_each(output::print),
    }
}
