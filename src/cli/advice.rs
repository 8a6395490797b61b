//! The advice of a status, as commands to paste.

use std::path::Path;

use super::text;
use crate::jobs::{JobKind, Status, Step};

/// For each problem, the command that mends it.
pub fn render(status: &Status, mountpoint: Option<&Path>) -> Vec<String> {
    let target = mountpoint.map_or("MOUNTPOINT".into(), |path| text::shell_word(path.display()));
    let spell = |paths: Vec<String>| match &status.standing.searched_for {
        Some(word) if paths == status.standing.source => text::shell_word(format_args!("@{word}")),
        _ => text::source(paths),
    };
    let mount = |options, source| format!("mount{options} {} {target}", spell(source));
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
        Step::DeleteSnapshots(names) => {
            format!("snapshot delete {target} {}", text::shell_word(names))
        }
        Step::Add => format!("add {target} NEW_DIR"),
        Step::Status => format!("status {target}"),
        Step::Resume { job } => format!("job resume {target} {job}"),
        Step::Scrub if mountpoint.is_some() => format!("scrub {target}"),
        Step::Scrub => format!("scrub {}", spell(status.standing.source.clone())),
        Step::Extract { source } => format!("extract {} --to DIR", spell(source)),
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
