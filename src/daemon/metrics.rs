//! A volume's status in the Prometheus text format. Monitoring rules rely on these names.

use std::fmt::Display;
use std::path::Path;

use crate::jobs::{JobStatus, MemberState, MemberStatus, Status, VolumeState};
use crate::member::Requests;
use crate::text;

pub fn render(status: &Status, mountpoint: &Path) -> String {
    let mountpoint = label("mountpoint", mountpoint.display());
    let mut page = Page {
        common: format!("{},{mountpoint}", label("volume", &status.volume)),
        lines: Vec::new(),
    };
    page.volume(status);
    page.members(&status.members);
    page.jobs(&status.jobs);
    page.lines.join("\n")
}

fn label(name: &str, value: impl Display) -> String {
    format!(
        "{name}=\"{}\"",
        text::plain(value).replace('\\', r"\\").replace('"', "\\\"")
    )
}

/// A name, its help, and how to read it off one item.
type Column<T> = (&'static str, &'static str, fn(&T) -> u64);

struct Page {
    common: String,
    lines: Vec<String>,
}

impl Page {
    /// Each sample is its own labels, each after a comma, and its value.
    fn metric(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        self.lines.push(format!(
            "# HELP twillfs_{name} {help}\n# TYPE twillfs_{name} {kind}"
        ));
        for (labels, value) in samples {
            self.lines
                .push(format!("twillfs_{name}{{{}{labels}}} {value}", self.common));
        }
    }

    fn volume(&mut self, status: &Status) {
        let states = [
            VolumeState::Healthy,
            VolumeState::Degraded,
            VolumeState::Damaged,
        ];
        let samples = states.map(|state| {
            (
                format!(",{}", label("state", text::name(state))),
                u64::from(state == status.state),
            )
        });
        self.metric("state", "1 for the state that the volume is in.", samples);
        self.metric(
            "info",
            "The code of new data.",
            [(format!(",{}", label("code", &status.code)), 1)],
        );

        let counters = &status.counters;
        let last_scrub = status
            .last_scrub
            .map_or(0, |scrub| scrub.finished_unix_seconds);
        #[rustfmt::skip]
        let figures = [
            ("tolerance", "Further losses of members that all data survives.", status.tolerance as u64),
            ("disk_tolerance", "Further losses of physical disks that all data survives.", status.disk_tolerance as u64),
            ("data_shards", "Data shards in a new stripe (k).", status.k as u64),
            ("parity_shards", "Parity shards in a new stripe (m).", status.m as u64),
            ("writable", "1 if the volume takes writes.", status.writable.into()),
            ("commit_failing", "1 if the last commit failed.", status.commit_error.is_some().into()),
            ("used_bytes", "Space that files take.", status.used_bytes),
            ("metadata_bytes", "The part of that which is metadata.", status.metadata_bytes),
            ("free_bytes", "Room for more file data.", status.free_bytes),
            ("compression_saved_bytes", "Space that compression saves.", status.compression_saved_bytes),
            ("encrypted", "1 if the volume is encrypted.", status.encryption.is_some().into()),
            ("snapshots", "Snapshots that exist.", status.snapshot_count as u64),
            ("snapshot_bytes", "File data that only snapshots hold.", status.snapshot_bytes.unwrap_or(0)),
            ("damaged_files", "Files known to have unreadable ranges.", status.damaged_files.len() as u64),
            ("last_scrub_timestamp_seconds", "When the last scrub ended, or 0.", last_scrub),
            ("data_read_bytes_total", "Read from data strips.", counters.data_bytes_read),
            ("parity_read_bytes_total", "Read from parity strips.", counters.parity_bytes_read),
            ("shard_written_bytes_total", "Written to shards, parity included.", counters.shard_bytes_written),
            ("decoded_blocks_total", "Blocks computed from parity.", counters.decoded_blocks),
            ("compiled_schedules_total", "XOR schedules compiled.", counters.compiled_schedules),
            ("repaired_blocks_total", "Bad blocks rewritten.", counters.repaired_blocks),
            ("commits_total", "Commits.", counters.commits),
            ("journal_records_total", "Records written to the journal.", counters.journal_records),
            ("defragmented_bytes_total", "File data copied to put it in order.", counters.defragmented_bytes),
        ];
        for (name, help, value) in figures {
            self.metric(name, help, [(String::new(), value)]);
        }
        let ratio = [(String::new(), status.compression_ratio)];
        self.metric("compression_ratio", "File data over what it takes.", ratio);
    }

    fn members(&mut self, members: &[MemberStatus]) {
        let labels = |member: &MemberStatus| {
            format!(
                ",{},{}",
                label("member", member.id),
                label("path", &member.path)
            )
        };
        let states = [
            MemberState::Online,
            MemberState::Missing,
            MemberState::Stale,
            MemberState::Failed,
        ];
        let samples = members.iter().flat_map(|member| {
            states.map(|state| {
                (
                    format!("{},{}", labels(member), label("state", text::name(state))),
                    u64::from(state == member.state),
                )
            })
        });
        self.metric(
            "member_state",
            "1 for the state that the member is in.",
            samples,
        );
        let disks = members.iter().map(|member| {
            let device = label("device", member.device.as_deref().unwrap_or_default());
            let serial = label("serial", member.serial.as_deref().unwrap_or_default());
            (format!("{},{device},{serial}", labels(member)), 1)
        });
        self.metric("member_info", "The member's physical disk.", disks);
        #[rustfmt::skip]
        let columns: [Column<MemberStatus>; _] = [
            ("member_used_bytes", "Space that shards take on the member.", |member| member.used_bytes),
            ("member_free_bytes", "Free space on the member.", |member| member.free_bytes),
            ("member_owed_shards", "Shards that the member has yet to catch up on.", |member| member.owed_shards),
            ("member_read_errors_total", "Reads that failed.", |member| member.read_errors),
            ("member_write_errors_total", "Writes and syncs that failed.", |member| member.write_errors),
            ("member_checksum_errors_total", "Blocks that failed their checksum.", |member| member.checksum_errors),
        ];
        self.table(&columns, members, labels);

        let remote = Vec::from_iter(
            members
                .iter()
                .filter_map(|it| Some((labels(it), it.requests?))),
        );
        let by_kind = remote.iter().flat_map(|(labels, it)| {
            let counts = [
                ("get", it.get),
                ("put", it.put),
                ("list", it.list),
                ("delete", it.delete),
            ];
            counts.map(|(kind, count)| (format!("{labels},{}", label("kind", kind)), count))
        });
        self.metric(
            "member_requests_total",
            "Requests to the member's server, repeats included.",
            by_kind,
        );
        #[rustfmt::skip]
        let columns: [Column<(String, Requests)>; _] = [
            ("member_failed_requests_total", "Those that got no answer, or a passing error.", |it| it.1.failed),
            ("member_sent_bytes_total", "Bytes of objects sent to the server.", |it| it.1.sent_bytes),
            ("member_received_bytes_total", "Bytes of objects received from it.", |it| it.1.received_bytes),
        ];
        self.table(&columns, &remote, |it| it.0.clone());
    }

    fn jobs(&mut self, jobs: &[JobStatus]) {
        let columns: [Column<JobStatus>; _] = [
            (
                "job_done_bytes",
                "Work that an unfinished job has done.",
                |job| job.done_bytes,
            ),
            ("job_size_bytes", "Work that it has in all.", |job| {
                job.total_bytes
            }),
            ("job_waiting", "1 if it cannot go on for now.", |job| {
                job.waiting.is_some().into()
            }),
        ];
        self.table(&columns, jobs, |job| {
            format!(
                ",{},{}",
                label("id", job.id),
                label("kind", text::name(job.kind))
            )
        });
    }

    fn table<T>(&mut self, columns: &[Column<T>], items: &[T], labels: impl Fn(&T) -> String) {
        for (name, help, read) in columns {
            self.metric(
                name,
                help,
                items.iter().map(|item| (labels(item), read(item))),
            );
        }
    }
}
