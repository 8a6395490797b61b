//! Takes snapshots by the clock, and thins them.
//!
//! Thinning counts periods that have a snapshot, and never asks how old one is. So a jump of the
//! clock costs one place in each count, however far it goes, and a volume that rests loses nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;
use std::time::SystemTime;

use jiff::tz::Offset;

use super::Result;
use super::names::{take, timestamp, unix_seconds};
use crate::fs::Filesystem;
use crate::fs::snapshots::explain;
use crate::meta::format::{Generation, Schedule, SnapshotKind};
use crate::text;

const UNITS: [char; 4] = ['h', 'd', 'w', 'm'];
/// Leaves room for as many that people make.
const MOST_SCHEDULED: u32 = 10_000;

impl FromStr for Schedule {
    type Err = String;

    fn from_str(words: &str) -> std::result::Result<Self, String> {
        let mut counts = [None; 4];
        for word in words.split(',').map(str::trim).filter(|_| words != "off") {
            let parse =
                |(unit, letter)| Some((unit, word.strip_suffix(letter)?.parse::<u32>().ok()?));
            let (unit, count) = UNITS.into_iter().enumerate().find_map(parse).ok_or_else(|| {
                format!("{word:?} is not a number of snapshots to keep; write hours, days, weeks and months as in 24h,30d,8w,12m, or off")
            })?;
            if counts[unit].replace(count).is_some() {
                return Err(format!(
                    "{words} has {} twice; give each unit once",
                    UNITS[unit]
                ));
            }
        }
        let counts = counts.map(Option::unwrap_or_default);
        match counts.into_iter().fold(0, u32::saturating_add) {
            ..=MOST_SCHEDULED => Ok(Self(counts.map(|count| count as u16))),
            _ => Err(format!(
                "a schedule keeps at most {MOST_SCHEDULED} snapshots; give smaller numbers"
            )),
        }
    }
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let used = self.0.into_iter().zip(UNITS).filter(|it| it.0 > 0);
        let words = text::some_of(used.map(|(count, unit)| format!("{count}{unit}")), ",");
        f.write_str(if words.is_empty() { "off" } else { &words })
    }
}

/// The number of the hour, day, week or month in UTC. Weeks begin on Monday.
fn period(unit: usize, unix_seconds: u64) -> u64 {
    let day = unix_seconds / 86_400;
    match UNITS[unit] {
        'h' => unix_seconds / 3600,
        'd' => day,
        'w' => (day + 3) / 7,
        _ => {
            let date = Offset::UTC.to_datetime(timestamp(unix_seconds));
            date.year() as u64 * 12 + date.month() as u64
        }
    }
}

/// Of the scheduled snapshots and their times, oldest first, those that are not needed. Each unit
/// keeps the first snapshot of each of the periods that were used last. The newest always stays.
fn surplus(schedule: Schedule, snapshots: &[(Generation, u64)]) -> Vec<Generation> {
    let mut needed = BTreeSet::from_iter(snapshots.last().map(|it| it.0));
    for (unit, count) in schedule.0.into_iter().enumerate() {
        let mut firsts = BTreeMap::new();
        for &(generation, seconds) in snapshots.iter().rev() {
            let period = period(unit, seconds);
            if firsts.len() < count.into() || firsts.contains_key(&period) {
                firsts.insert(period, generation);
            }
        }
        needed.extend(firsts.into_values());
    }
    snapshots
        .iter()
        .map(|it| it.0)
        .filter(|it| !needed.contains(it))
        .collect()
}

fn scheduled(fs: &Filesystem) -> Vec<(Generation, u64)> {
    fs.with_timeline(|timeline| {
        let all = timeline
            .listed(..)
            .filter(|it| it.1.kind == SnapshotKind::Scheduled);
        all.map(|(generation, it)| (generation, it.created_unix_seconds))
            .collect()
    })
}

#[derive(Default)]
pub struct Scheduler {
    /// The schedule, and the shortest period of it that has been seen to.
    done: Option<(Schedule, u64)>,
    /// Of the tables, when they were last found to be as the newest snapshot has them.
    unchanged_version: Option<u64>,
}

impl Scheduler {
    /// To be called often. It reads nothing until a period begins.
    pub fn tick(&mut self, fs: &Filesystem, now: SystemTime) -> Result<()> {
        let (schedule, is_diverted) =
            fs.with_timeline(|it| (it.calendar.schedule, it.detour.is_some()));
        let Some(unit) = schedule.0.iter().position(|&count| count > 0) else {
            self.done = None;
            return Ok(());
        };
        let current = period(unit, unix_seconds(now));
        if self.done == Some((schedule, current)) || is_diverted || !fs.volume.space.is_writable() {
            return Ok(());
        }
        let has_one = scheduled(fs)
            .last()
            .is_some_and(|it| period(unit, it.1) == current);
        let taken = match !has_one && self.has_changed(fs)? {
            true => take(fs, None, SnapshotKind::Scheduled, now).map(drop),
            false => Ok(()),
        };
        // One that is being sent stays until the next period.
        for generation in surplus(schedule, &scheduled(fs)) {
            fs.delete_snapshot(generation)?;
        }
        taken.map(|()| self.done = Some((schedule, current)))
    }

    /// Since the newest snapshot. It spares the disks of a volume that is idle.
    fn has_changed(&mut self, fs: &Filesystem) -> Result<bool> {
        let version = Some(fs.volume.ledger.version());
        if self.unchanged_version == version {
            return Ok(false);
        }
        let newest = fs.with_timeline(|it| it.listed(..).next_back().map(|it| it.0));
        let compare = |old| fs.compare((Some(old), None))?.has_differences();
        let has_changed = newest.map_or(Ok(true), compare).map_err(explain)?;
        self.unchanged_version = version.filter(|_| !has_changed);
        Ok(has_changed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: u64 = 3600;
    /// A Thursday at midnight.
    const NEW_YEAR_2026: u64 = 1_767_225_600;

    /// The times of the snapshots that are left, with thinning after each.
    fn kept(schedule: &str, times: impl IntoIterator<Item = u64>) -> Vec<u64> {
        let mut snapshots = Vec::new();
        for (number, time) in (0..).zip(times) {
            snapshots.push((Generation(number), time));
            let surplus = surplus(schedule.parse().unwrap(), &snapshots);
            snapshots.retain(|it| !surplus.contains(&it.0));
        }
        snapshots.into_iter().map(|it| it.1).collect()
    }

    fn hours(range: std::ops::Range<u64>) -> impl Iterator<Item = u64> + Clone {
        range.map(|hour| NEW_YEAR_2026 + hour * HOUR)
    }

    #[test]
    fn each_unit_keeps_the_first_snapshot_of_its_last_periods() {
        let times = kept("2h,2d,2w,2m", hours(0..70 * 24 + 5));
        let shown = times
            .into_iter()
            .map(|it| timestamp(it).strftime("%a %m-%d %H").to_string());
        let expected = [
            "Sun 02-01 00",
            "Sun 03-01 00",
            "Mon 03-02 00",
            "Mon 03-09 00",
            "Wed 03-11 00",
            "Thu 03-12 00",
            "Thu 03-12 03",
            "Thu 03-12 04",
        ];
        assert_eq!(Vec::from_iter(shown), expected);
    }

    #[test]
    fn a_clock_that_jumps_to_and_fro_costs_a_place_for_each_wrong_time() {
        let before = kept("24h,30d", hours(0..2000));
        let jumps = [0, u64::MAX, NEW_YEAR_2026 + 1999 * HOUR]
            .into_iter()
            .cycle()
            .take(300);
        let after = kept("24h,30d", hours(0..2000).chain(jumps));
        let lost = before.iter().filter(|it| !after.contains(it)).count();
        assert_eq!((before.len(), lost), (53, 4));
    }

    #[test]
    fn a_schedule_reads_back_as_it_is_shown_and_a_slip_is_refused() {
        for (given, shown) in [
            ("12m, 24h", "24h,12m"),
            ("off", "off"),
            ("0d", "off"),
            ("8w", "8w"),
        ] {
            assert_eq!(given.parse::<Schedule>().unwrap().to_string(), shown);
        }
        for slip in [
            "",
            "24",
            "h",
            "1y",
            "-1h",
            "1h,2h",
            "1h,",
            "9999h,2d",
            "99999999999h",
            "1é",
        ] {
            assert!(slip.parse::<Schedule>().is_err(), "{slip}");
        }
    }
}
