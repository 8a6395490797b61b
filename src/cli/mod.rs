//! The `twillfs` command: arguments, the config file, and output for people and for programs.

mod add;
mod advice;
mod bench;
mod buckets;
mod code;
mod compact;
mod config;
mod config_text;
mod create;
mod demo;
mod destroy;
mod duration;
mod extract;
mod failure;
mod globs;
mod history;
mod job;
mod key;
mod list;
mod locked;
mod manual;
mod members;
mod metrics;
mod mount;
mod output;
mod paths;
mod progress;
mod redaction;
mod remove;
mod replace;
mod replicate;
mod report;
mod reshape;
mod rollback;
mod scrub;
mod secret;
mod set;
mod settings;
mod shape;
mod size;
mod slips;
mod snapshot;
mod source;
mod status;
mod target;
mod umount_helper;
mod unmount;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::daemon::logging;
use crate::text;
use failure::{Exit, Failure};

const AFTER_HELP: &str = "\
SOURCE is @NAME; the member directories, as separate words or joined by ':'; or a .toml config file.
`twillfs SOURCE MOUNTPOINT -o OPTS` mounts too, as fstab and `mount -t fuse.twillfs` call it.

Exit codes: 0 done or healthy, 1 failed, 2 wrong usage, 3 degraded, 4 some data is unreadable,
5 the key is missing or wrong.";

/// One filesystem over k+m directories that survives the loss of any m of them.
#[derive(Parser)]
#[command(name = "twillfs", version, after_help = AFTER_HELP)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Lose two of six disks and rebuild them, in a temporary folder
    Demo(demo::Arguments),
    /// Make a new volume
    Create(create::Arguments),
    /// Mount a volume, and return once it is serving
    Mount(mount::Arguments),
    /// Unmount, and return once everything is durable
    #[command(alias = "umount")]
    Unmount(unmount::Arguments),
    /// Find the volumes on this machine
    List(list::Arguments),
    /// Show health, members, space and jobs, and what to do next
    Status(status::Arguments),
    /// Verify every shard and metadata copy, and repair them
    Scrub(scrub::Arguments),
    /// Rebuild a member into an empty directory
    Replace(replace::Arguments),
    /// Add members
    Add(add::Arguments),
    /// Move the data off a member, and take it out
    Remove(remove::Arguments),
    /// Rewrite the data to a new layout; with no options, rebalance it
    Reshape(reshape::Arguments),
    /// Defragment files and reclaim dead space now
    Compact(compact::Arguments),
    /// Take, list, compare and delete snapshots, or return to one
    #[command(subcommand)]
    Snapshot(snapshot::Command),
    /// Write a snapshot to standard output, for `receive`
    Send(replicate::Send),
    /// Make a volume a replica of the snapshot on standard input
    Receive(replicate::Receive),
    /// List, add and remove the keys of an encrypted volume
    #[command(subcommand, name = "key")]
    Keys(key::Command),
    /// Pause, resume, cancel or wait for jobs
    #[command(subcommand)]
    Job(job::Command),
    /// Show what has happened to a volume
    History(history::Arguments),
    /// Change a setting that is stored in the volume
    Set(set::Arguments),
    /// Set the members' error counts back to zero
    Clear(set::Clear),
    /// Delete an unmounted volume from its members
    Destroy(destroy::Arguments),
    /// Copy out all that is recoverable, with no FUSE, and list the rest
    Extract(extract::Arguments),
    /// Print metrics in the Prometheus text format
    Metrics(metrics::Arguments),
    /// Look inside a code, or search for a better one
    #[command(subcommand)]
    Code(code::Command),
    /// Measure the codec
    #[command(subcommand)]
    Bench(bench::Command),
    /// Print a shell completion script
    Completions(manual::Completions),
    /// Write the man pages
    Manpages(manual::Manpages),
}

impl Command {
    fn run(self) -> Result<Exit, Failure> {
        if !matches!(self, Self::Mount(_)) {
            logging::start_for_command();
        }
        match self {
            Self::Demo(command) => command.run(),
            Self::Create(command) => command.run(),
            Self::Mount(command) => command.run(),
            Self::Unmount(command) => command.run(),
            Self::Status(command) => command.run(),
            Self::Scrub(command) => command.run(),
            Self::Replace(command) => command.run(),
            Self::Add(command) => command.run(),
            Self::Remove(command) => command.run(),
            Self::Reshape(command) => command.run(),
            Self::Compact(command) => command.run(),
            Self::Snapshot(command) => command.run(),
            Self::Send(command) => command.run(),
            Self::Receive(command) => command.run(),
            Self::List(command) => command.run(),
            Self::Keys(command) => command.run(),
            Self::Job(command) => command.run(),
            Self::History(command) => command.run(),
            Self::Set(command) => command.run(),
            Self::Clear(command) => command.run(),
            Self::Destroy(command) => command.run(),
            Self::Extract(command) => command.run(),
            Self::Metrics(command) => command.run(),
            Self::Code(command) => command.run().map(|()| Exit::Done),
            Self::Bench(command) => command.run().map(|()| Exit::Done),
            Self::Completions(command) => command.run(Arguments::command()),
            Self::Manpages(command) => command.run(Arguments::command()),
        }
    }
}

/// Runs the `twillfs` command with this process's arguments, and returns its exit status.
///
/// It may fork, exit and handle signals, so call it only from `main`, before any thread starts.
pub fn run() -> ExitCode {
    raise_descriptor_limit();
    let mut words: Vec<OsString> = std::env::args_os().collect();
    if let Some(arguments) = umount_helper::arguments(&words) {
        return umount_helper::run(arguments);
    }
    if is_fstab_form(&words) {
        words.splice(1..1, ["mount".into(), "--fstab".into()]);
    }
    let exit = parse(&words)
        .and_then(Command::run)
        .unwrap_or_else(|failure| {
            output::complain(failure.message);
            failure.exit
        });
    ExitCode::from(exit as u8)
}

/// clap repeats a word that it cannot place, secret and all.
fn parse(words: &[OsString]) -> Result<Command, Failure> {
    let error = match Arguments::try_parse_from(words) {
        Ok(arguments) => return Ok(arguments.command),
        Err(error) => error,
    };
    let message = error.to_string();
    if error.use_stderr() && redaction::hide_secrets(&message) != message {
        let cause = message.lines().next().unwrap_or_default();
        return Err(Failure::usage(cause.trim_start_matches("error: ")));
    }
    error.exit()
}

/// Whatever opens a volume holds several files on each of its members.
fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Whether SOURCE stands where the command would. A mistyped command must not pass for one.
fn is_fstab_form(words: &[OsString]) -> bool {
    let [_, first, _, ..] = words else {
        return false;
    };
    let (word, path) = (first.to_string_lossy(), Path::new(first));
    let is_command = word.starts_with('-') || word == "help" || Command::has_subcommand(&word);
    !is_command && (word.contains(['/', ':', '@', '*']) || source::is_config(path) || path.is_dir())
}
