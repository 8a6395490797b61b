//! Turns changes of status into events, and logs each.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::jobs::{Event, EventKind, MemberState, MemberStatus, Status, VolumeState};
use crate::text;

/// A rotting disk gives a stream of bad blocks, and one event in this long says enough.
const BAD_BLOCK_INTERVAL: Duration = Duration::from_secs(10);

pub struct Monitor {
    state: VolumeState,
    /// The members that are stale or worse, and whether it is worse.
    unwell: BTreeSet<(u32, bool)>,
    commits_fail: bool,
    damaged_files: usize,
    bad_blocks: u64,
    last_bad_blocks: Option<Instant>,
}

fn bad_blocks(status: &Status) -> u64 {
    status.members.iter().map(|it| it.checksum_errors).sum()
}

fn describe(member: &MemberStatus) -> String {
    let (state, problem) = (text::name(member.state), member.problem.as_deref());
    let (id, problem) = (member.id, problem.unwrap_or_default());
    format!("member {id} ({}) is {state}: {problem}", place(member))
}

fn place(member: &MemberStatus) -> String {
    match member.disk() {
        Some(disk) => format!("{} on {disk}", member.path),
        None => member.path.clone(),
    }
}

fn margin(status: &Status) -> String {
    match status.tolerance {
        1 => "it survives 1 more loss".into(),
        count => format!("it survives {count} more losses"),
    }
}

impl Monitor {
    /// The bad blocks of earlier mounts are no news.
    pub fn new(status: &Status) -> Self {
        Self {
            state: VolumeState::Healthy,
            unwell: BTreeSet::new(),
            commits_fail: false,
            damaged_files: 0,
            bad_blocks: bad_blocks(status),
            last_bad_blocks: None,
        }
    }

    pub fn observe(&mut self, status: &Status) -> Vec<Event> {
        let found = [
            (EventKind::RedundancyLost, self.loss(status)),
            (
                EventKind::DamageFound,
                self.damage(status).or_else(|| self.bad_blocks(status)),
            ),
            (EventKind::RedundancyRestored, self.recovery(status)),
        ];
        self.state = status.state;
        let announce = |(event, message): (EventKind, Option<String>)| {
            let message = message?;
            let level = if event == EventKind::RedundancyRestored {
                log::Level::Info
            } else {
                log::Level::Warn
            };
            log::log!(level, "{message}");
            Some(Event {
                event,
                message,
                status: status.clone(),
            })
        };
        found.into_iter().filter_map(announce).collect()
    }

    fn loss(&mut self, status: &Status) -> Option<String> {
        let is_unwell = |member: &&MemberStatus| {
            member.state != MemberState::Online && status.state != VolumeState::Healthy
        };
        let grade = |member: &MemberStatus| (member.id, member.state != MemberState::Stale);
        let before = std::mem::replace(
            &mut self.unwell,
            status.members.iter().filter(is_unwell).map(grade).collect(),
        );
        let is_news = |member: &&MemberStatus| {
            !before.contains(&grade(member)) && !before.contains(&(member.id, true))
        };
        let mut news: Vec<_> = status
            .members
            .iter()
            .filter(is_unwell)
            .filter(is_news)
            .map(describe)
            .collect();
        let state = text::name(status.state);
        let is_failing = status.commit_error.is_some();
        if !std::mem::replace(&mut self.commits_fail, is_failing) {
            news.extend(
                status
                    .commit_error
                    .iter()
                    .map(|it| format!("commits fail: {it}")),
            );
        }
        (!news.is_empty()).then(|| {
            format!(
                "the volume is {state}: {}; {}",
                news.join("; "),
                margin(status)
            )
        })
    }

    fn damage(&mut self, status: &Status) -> Option<String> {
        let more_files = std::mem::replace(&mut self.damaged_files, status.damaged_files.len())
            < status.damaged_files.len();
        let is_news = status.state == VolumeState::Damaged
            && (more_files || self.state != VolumeState::Damaged);
        is_news.then(|| match &status.damaged_files[..] {
            [] => "some data is unreadable, as too many members are lost; bring them back".into(),
            files => format!(
                "data is unreadable in {} files, the first being {}; `twillfs scrub` lists them",
                files.len(),
                files[0]
            ),
        })
    }

    fn bad_blocks(&mut self, status: &Status) -> Option<String> {
        if self
            .last_bad_blocks
            .is_some_and(|last| last.elapsed() < BAD_BLOCK_INTERVAL)
        {
            return None;
        }
        let total = bad_blocks(status);
        let new = total
            .checked_sub(std::mem::replace(&mut self.bad_blocks, total))
            .filter(|&new| new > 0)?;
        self.last_bad_blocks = Some(Instant::now());
        let on: Vec<_> = status
            .members
            .iter()
            .filter(|member| member.checksum_errors > 0)
            .map(place)
            .collect();
        Some(format!(
            "found {new} damaged blocks; so far the damage is on {}",
            on.join("; ")
        ))
    }

    fn recovery(&self, status: &Status) -> Option<String> {
        (status.state == VolumeState::Healthy && self.state != VolumeState::Healthy)
            .then(|| format!("the volume is healthy again; {}", margin(status)))
    }
}
