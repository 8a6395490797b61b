//! A status, for people.

use std::io::{self, IsTerminal};
use std::path::Path;
use std::time::{Duration, SystemTime};

use super::{advice, duration, output, text};
use crate::jobs::{
    JobKind, JobStatus, LayoutShare, MemberState, MemberStatus, Status, VolumeState,
};

const DAMAGED_FILES_SHOWN: usize = 20;

/// A status from before, and how long before, to work out rates from.
pub type Earlier<'a> = Option<(&'a Status, Duration)>;

#[derive(Clone, Copy)]
struct Palette {
    enabled: bool,
}

impl Palette {
    fn for_stdout() -> Self {
        let no_color = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        let enabled = io::stdout().is_terminal() && !no_color && !is_dumb;
        Self { enabled }
    }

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

pub fn render(status: &Status, mountpoint: Option<&Path>, earlier: Earlier<'_>) -> String {
    let palette = Palette::for_stdout();
    let name = status
        .name
        .as_ref()
        .map(|name| format!("@{name}: "))
        .unwrap_or_default();
    let state = palette.paint(&text::name(status.state), status.state);
    let place = match mountpoint {
        Some(path) if status.writable => format!("mounted at {}", text::plain(path.display())),
        Some(path) => format!("mounted read-only at {}", text::plain(path.display())),
        None => "not mounted".into(),
    };
    let (used, free) = (text::size(status.used_bytes), text::size(status.free_bytes));
    let metadata = match status.metadata_bytes {
        0 => String::new(),
        bytes => format!(" ({} of it metadata)", text::size(bytes)),
    };
    let mut lines = vec![
        format!("{state}: {}", verdict(status)),
        format!(
            "{name}{}+{} {}, {used} used{metadata}, {free} free, {place}",
            status.k, status.m, status.code
        ),
        String::new(),
    ];
    lines.extend(member_table(&status.members, palette, earlier));
    lines.push(String::new());
    lines.extend(describe_layouts(status));
    lines.extend(describe_sharing(status));
    let strays = status.standing.strays.iter().map(text::plain);
    lines.extend(strays.map(|it| format!("Warning: SOURCE names {it}, which holds no member")));
    let commit_error = status.commit_error.iter();
    lines.extend(commit_error.map(|error| format!("Commits fail: {}", text::plain(error))));
    lines.extend(status.jobs.iter().map(describe_job));
    if !matches!(&status.compression[..], "" | "off") || status.compression_saved_bytes > 0 {
        lines.push(describe_compression(status));
    }
    lines.extend(
        status
            .encryption
            .map(|it| format!("Encryption: {}", text::name(it))),
    );
    lines.extend(describe_snapshots(status));
    lines.extend(describe_transfer(status));
    lines.push(describe_last_scrub(status));
    if !status.damaged_files.is_empty() {
        lines.push("Files that cannot be read in full:".into());
        let shown = status.damaged_files.iter().take(DAMAGED_FILES_SHOWN);
        lines.extend(shown.map(|file| format!("  {}", text::plain(file))));
        if status.damaged_files.len() > DAMAGED_FILES_SHOWN {
            lines.push("  and more, which `twillfs scrub` lists".into());
        }
    }
    lines.extend(advice::render(status, mountpoint));
    lines.join("\n")
}

fn verdict(status: &Status) -> String {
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

fn member_table(members: &[MemberStatus], palette: Palette, earlier: Earlier<'_>) -> Vec<String> {
    let rate_headings = earlier.map(|_| ["READ/s", "WRITE/s"]).into_iter().flatten();
    let numbers = ["USED", "FREE", "RD-ERR", "WR-ERR", "CKSUM"]
        .into_iter()
        .chain(rate_headings);
    let numeric = [true, false]
        .into_iter()
        .chain(numbers.clone().map(|_| true))
        .chain([false]);
    let headings = ["ID", "STATE"]
        .into_iter()
        .chain(numbers)
        .chain(["DISK", "PATH"]);
    let mut rows = vec![Vec::from_iter(headings.map(String::from))];
    for member in members {
        let like = match member.state {
            MemberState::Online => VolumeState::Healthy,
            MemberState::Stale => VolumeState::Degraded,
            MemberState::Missing | MemberState::Failed => VolumeState::Damaged,
        };
        let space = |bytes| {
            if member.is_lost() {
                "-".into()
            } else {
                text::size(bytes)
            }
        };
        let notes = [
            member.leaving.then_some("leaving"),
            member.joining.then_some("joining"),
        ];
        let notes = notes
            .into_iter()
            .chain([member.problem.as_deref()])
            .flatten();
        let path = notes.fold(member.path.clone(), |path, note| format!("{path} ({note})"));
        let errors = [
            member.read_errors,
            member.write_errors,
            member.checksum_errors,
        ];
        let mut row = vec![
            member.id.to_string(),
            palette.paint(&text::name(member.state), like),
        ];
        row.extend([member.used_bytes, member.free_bytes].map(space));
        row.extend(errors.map(|count| count.to_string()));
        row.extend(
            earlier
                .into_iter()
                .flat_map(|earlier| rates(member, earlier)),
        );
        row.extend([disk(&[member.device.clone(), member.serial.clone()]), path].map(text::plain));
        rows.push(row);
    }
    output::table(&rows, &Vec::from_iter(numeric))
}

/// With only the columns that need no key.
pub fn locked_member_table(members: &[MemberStatus]) -> Vec<String> {
    let mut rows = vec![Vec::from(
        ["ID", "STATE", "FREE", "DISK", "PATH"].map(String::from),
    )];
    for member in members {
        let free = (!member.is_lost()).then(|| text::size(member.free_bytes));
        let cells = [
            member.id.to_string(),
            text::name(member.state),
            free.unwrap_or("-".into()),
            disk(&[member.device.clone(), member.serial.clone()]),
            member.path.clone(),
        ];
        rows.push(cells.iter().map(text::plain).collect());
    }
    output::table(&rows, &[true, false, true, false])
}

/// A device and its serial number, as far as they are known.
pub fn disk(parts: &[Option<String>; 2]) -> String {
    let known = Vec::from_iter(parts.iter().flatten().map(String::as_str));
    if known.is_empty() {
        "-".into()
    } else {
        known.join(" ")
    }
}

fn rates(member: &MemberStatus, (earlier, ago): (&Status, Duration)) -> [String; 2] {
    let before = earlier
        .members
        .iter()
        .find(|it| it.id == member.id)
        .unwrap_or(member);
    [
        (member.bytes_read, before.bytes_read),
        (member.bytes_written, before.bytes_written),
    ]
    .map(|(now, then)| text::size((now.saturating_sub(then) as f64 / ago.as_secs_f64()) as u64))
}

/// Only while some data has another layout than new data gets.
fn describe_layouts(status: &Status) -> Option<String> {
    let is_other = |it: &LayoutShare| (it.k, it.m, &it.code) != (status.k, status.m, &status.code);
    let share =
        |it: &LayoutShare| format!("{:.1}% is {}+{} {}", 100.0 * it.share, it.k, it.m, it.code);
    let shares = text::some_of(status.layouts.iter().map(share), ", ");
    status
        .layouts
        .iter()
        .any(is_other)
        .then(|| format!("Of the data, {shares}"))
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
    let id = (job.kind != JobKind::CatchUp).then(|| format!(" (id {})", job.id));
    let (id, waiting) = (id.unwrap_or_default(), job.waiting.as_ref());
    let left = left.or(waiting.map(|reason| format!(", waiting: {}", text::plain(reason))));
    format!(
        "Job: {}{id}, {} of {} done{}",
        text::name(job.kind),
        text::size(job.done_bytes),
        text::size(job.total_bytes),
        left.unwrap_or_default()
    )
}

pub fn describe_compression(status: &Status) -> String {
    format!(
        "Compression: {}, ratio {:.2}, saving {}",
        status.compression,
        status.compression_ratio,
        text::size(status.compression_saved_bytes)
    )
}

fn describe_snapshots(status: &Status) -> Option<String> {
    let is_scheduled = !matches!(status.snapshots.as_str(), "" | "off");
    let held = status
        .snapshot_bytes
        .map(|it| format!(", holding {}", text::size(it)));
    let schedule = is_scheduled.then(|| format!("; schedule {}", status.snapshots));
    (status.snapshot_count > 0 || is_scheduled).then(|| {
        format!(
            "Snapshots: {}{}{}",
            status.snapshot_count,
            held.unwrap_or_default(),
            schedule.unwrap_or_default()
        )
    })
}

fn describe_transfer(status: &Status) -> Option<String> {
    let transfer = status.receiving.as_ref()?;
    let name = text::plain(&transfer.name);
    Some(match status.standing.is_receiving {
        true => format!("Receiving {name}. The files cannot be changed until that is over"),
        false => format!(
            "The transfer of {name} is unfinished. `twillfs send --resume {}` goes on with it, and `twillfs receive --abort` or any change gives it up",
            transfer.token
        ),
    })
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
