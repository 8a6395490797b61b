//! `twillfs status`

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::target::Target;
use super::{Exit, Failure, duration, output, size, source, text};
use crate::jobs::{self, JobKind, JobStatus, MemberState, MemberStatus, Status, Step, VolumeState};

pub const EXIT_CODES: &str = "Exits with 0 if the volume is healthy, 3 if it is degraded with all data \
    readable, and 4 if some data is unreadable.";
const DAMAGED_FILES_SHOWN: usize = 20;

#[derive(clap::Args)]
#[command(after_help = EXIT_CODES)]
pub struct Arguments {
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// A mountpoint, member directories or a .toml config file
    #[arg(required = true)]
    target: Vec<PathBuf>,
}

#[derive(serde::Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    status: &'a Status,
    mountpoint: Option<String>,
    pid: Option<i32>,
}

impl Arguments {
    pub fn run(self) -> Result<Exit, Failure> {
        let (status, pid, mountpoint) = match Target::find(&self.target)? {
            Target::Mounted(mut daemon) => (
                daemon.status()?,
                daemon.pid(),
                Some(daemon.entry.mountpoint),
            ),
            Target::Unmounted(config) => {
                let inspected = jobs::inspect(&config.members, config.settings.volume_options());
                let status = inspected.map_err(|error| match &config.members[..] {
                    [only] => Failure::failed(format!(
                        "no volume is mounted at {}, and {error}",
                        only.display()
                    )),
                    _ => error.into(),
                })?;
                (status, None, None)
            }
        };
        if self.json {
            let mountpoint = mountpoint.map(|path| path.display().to_string());
            output::print_json(&Json {
                status: &status,
                mountpoint,
                pid,
            })?;
        } else {
            let no_color = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
            let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
            let palette = Palette {
                enabled: io::stdout().is_terminal() && !no_color && !is_dumb,
            };
            output::print(render(&status, mountpoint.as_deref(), palette).join("\n"))?;
        }
        Ok(status.state.into())
    }
}

#[derive(Clone, Copy)]
struct Palette {
    enabled: bool,
}

impl Palette {
    fn paint(self, text: &str, like: VolumeState) -> String {
        let color = match like {
            VolumeState::Healthy => "32",
            VolumeState::Degraded => "33",
            VolumeState::Damaged => "31",
        };
        if self.enabled {
            format!("\x1b[1;{color}m{text}\x1b[0m")
        } else {
            text.to_owned()
        }
    }
}

fn render(status: &Status, mountpoint: Option<&Path>, palette: Palette) -> Vec<String> {
    let state = palette.paint(&text::name(status.state), status.state);
    let place = match mountpoint {
        Some(path) if status.writable => format!("mounted at {}", text::plain(path.display())),
        Some(path) => format!("mounted read-only at {}", text::plain(path.display())),
        None => "not mounted".into(),
    };
    let (used, free) = (
        size::format(status.used_bytes),
        size::format(status.free_bytes),
    );
    let metadata = match status.metadata_bytes {
        0 => String::new(),
        bytes => format!(" ({} of it metadata)", size::format(bytes)),
    };
    let mut lines = vec![
        format!("{state}: {}", verdict(status)),
        format!(
            "{}+{} {}, {used} used{metadata}, {free} free, {place}",
            status.k, status.m, status.code
        ),
        String::new(),
    ];
    lines.extend(member_table(&status.members, palette));
    lines.push(String::new());
    lines.extend(describe_sharing(status));
    let commit_error = status.commit_error.iter();
    lines.extend(commit_error.map(|error| format!("Commits fail: {}", text::plain(error))));
    lines.extend(status.jobs.iter().map(describe_job));
    lines.push(describe_last_scrub(status));
    if !status.damaged_files.is_empty() {
        lines.push("Files that cannot be read in full:".into());
        let shown = status.damaged_files.iter().take(DAMAGED_FILES_SHOWN);
        lines.extend(shown.map(|file| format!("  {}", text::plain(file))));
        if status.damaged_files.len() > DAMAGED_FILES_SHOWN {
            lines.push("  and more, which `twillfs scrub` lists".into());
        }
    }
    lines.extend(advice(status, mountpoint));
    lines
}

pub fn verdict(status: &Status) -> String {
    let members = text::count(status.tolerance as u64, "member");
    match status.state {
        VolumeState::Degraded if status.commit_error.is_some() => {
            "all data is readable, but changes cannot be saved".into()
        }
        VolumeState::Damaged if status.damaged_files.is_empty() => {
            "too much is missing for all data to be readable".into()
        }
        VolumeState::Healthy => format!("all data survives the loss of any {members}"),
        VolumeState::Degraded if status.tolerance == 0 => {
            "all data is readable, but one more loss would destroy some".into()
        }
        VolumeState::Degraded => {
            format!("all data is readable, and survives the loss of {members} more")
        }
        VolumeState::Damaged => "some data is unreadable".into(),
    }
}

fn member_table(members: &[MemberStatus], palette: Palette) -> Vec<String> {
    let row = |id: &str, state: &str, used: &str, free: &str, errors: [String; 3], path: &str| {
        let [read, write, checksum] = errors;
        format!(
            "{id:>3}  {state}  {used:>10}  {free:>10}  {read:>6} {write:>6} {checksum:>6}  {path}"
        )
    };
    let headings = ["RD-ERR", "WR-ERR", "CKSUM"].map(String::from);
    let mut lines = vec![row("ID", "STATE  ", "USED", "FREE", headings, "PATH")];
    for member in members {
        let like = match member.state {
            MemberState::Online => VolumeState::Healthy,
            MemberState::Stale => VolumeState::Degraded,
            MemberState::Missing | MemberState::Failed => VolumeState::Damaged,
        };
        let space = |bytes| {
            if like == VolumeState::Damaged {
                "-".into()
            } else {
                size::format(bytes)
            }
        };
        let leaving = member.leaving.then_some("leaving");
        let disk = describe_troubled_disk(member);
        let notes = [leaving, member.problem.as_deref(), disk.as_deref()];
        let notes = notes.into_iter().flatten();
        let path = notes.fold(member.path.clone(), |path, note| format!("{path} ({note})"));
        lines.push(row(
            &member.id.to_string(),
            &palette.paint(&format!("{:7}", text::name(member.state)), like),
            &space(member.used_bytes),
            &space(member.free_bytes),
            [
                member.read_errors,
                member.write_errors,
                member.checksum_errors,
            ]
            .map(|count| count.to_string()),
            &text::plain(path),
        ));
    }
    lines
}

/// Which disk to look at or to pull.
fn describe_troubled_disk(member: &MemberStatus) -> Option<String> {
    let errors = [
        member.read_errors,
        member.write_errors,
        member.checksum_errors,
    ];
    let is_troubled = member.is_lost() || member.leaving || errors != [0; 3];
    let device = member.device.as_ref().filter(|_| is_troubled)?;
    let on = match member.state {
        MemberState::Missing => "was on",
        _ => "on",
    };
    let serial = member.serial.as_ref().map(|it| format!(", serial {it}"));
    Some(format!("{on} {device}{}", serial.unwrap_or_default()))
}

fn describe_sharing(status: &Status) -> Vec<String> {
    let warning = |warning| format!("Warning: {}", text::plain(warning));
    let mut lines: Vec<_> = status.warnings.iter().map(warning).collect();
    if status.disk_tolerance < status.tolerance && !lines.is_empty() {
        lines.push(match status.disk_tolerance as u64 {
            0 => "The volume may not survive the loss of one physical disk".into(),
            count => format!(
                "The volume survives the loss of only {}",
                text::count(count, "physical disk")
            ),
        });
    }
    lines
}

fn describe_job(job: &JobStatus) -> String {
    let left = job
        .seconds_left
        .map(|left| format!(", {} left", duration::format(left)));
    let waiting = job.waiting.as_ref();
    let left = left.or(waiting.map(|reason| format!(", waiting: {}", text::plain(reason))));
    format!(
        "Job: {}, {} of {} done{}",
        text::name(job.kind),
        size::format(job.done_bytes),
        size::format(job.total_bytes),
        left.unwrap_or_default()
    )
}

fn describe_last_scrub(status: &Status) -> String {
    let Some(scrub) = status.last_scrub else {
        return "Last scrub: never".into();
    };
    let now = SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs();
    let age = duration::format(now.saturating_sub(scrub.finished_unix_seconds));
    format!(
        "Last scrub: {age} ago, repaired {}",
        text::count(scrub.repaired_blocks, "block")
    )
}

/// For each problem, the command that mends it.
pub fn advice(status: &Status, mountpoint: Option<&Path>) -> Vec<String> {
    let target = mountpoint.map_or("MOUNTPOINT".into(), |path| text::shell_word(path.display()));
    let mount = |options, source| format!("mount{options} {} {target}", source::spell(source));
    let command = |step| match step {
        Step::Mount { source, force } => mount(if force { " -o force" } else { "" }, source),
        Step::NameMore { source } => mount("", source),
        Step::Look { source, salvage } => {
            mount(if salvage { " -o salvage" } else { " -o ro" }, source)
        }
        Step::Replace { old, in_place } => {
            let new = if in_place { "" } else { " NEW_DIR" };
            format!("replace {target} {}{new}", text::shell_word(old))
        }
        Step::Remove { member } => format!("remove {target} {}", text::shell_word(member)),
        Step::AcceptLoss { member, kind } => {
            let verb = if kind == JobKind::Remove {
                "remove"
            } else {
                "replace"
            };
            format!("{verb} --accept-loss {target} {}", text::shell_word(member))
        }
        Step::Add => format!("add {target} NEW_DIR"),
        Step::Scrub if mountpoint.is_some() => format!("scrub {target}"),
        Step::Scrub => format!("scrub {}", source::of_volume(status)),
        Step::Extract { source } => format!("extract {} --to DIR", source::spell(source)),
    };
    let (mut lines, mut is_mounted) = (Vec::new(), mountpoint.is_some());
    for advice in status.advice(is_mounted) {
        lines.push(format!("{}:", text::plain(advice.purpose)));
        if advice.step.mounts() && std::mem::replace(&mut is_mounted, true) {
            lines.push(format!("  twillfs unmount {target}"));
        }
        lines.push(format!("  twillfs {}", command(advice.step)));
    }
    lines
}
