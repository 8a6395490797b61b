//! What users do with snapshots in the middle of the faults.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::sync::Arc;

use super::compare::snapshot_roots;
use super::model::Model;
use super::mount::LeisurelyWorker;
use super::operation::Operation;
use super::replica::{Replica, spoil, stream_for};
use super::simulator::Simulator;
use super::workload::any_scale;
use crate::fs::node_id::beside;
use crate::fs::snapshots::Swept;
use crate::jobs::Request;
use crate::meta::format::{InodeId, SnapshotKind};
use crate::meta::key::{Key, Kind};
use crate::snapshots::{self, Parcel, Weighing};
use crate::store::merged;
use crate::volume::Error;

/// Bounds the cost of a seed.
const MOST_SNAPSHOTS: usize = 5;

pub const REQUIRED_EVENTS: [&str; 11] = [
    "snapshots taken",
    "snapshots deleted",
    "clones out of a snapshot",
    "rollbacks",
    "crashes during DeleteSnapshots",
    "streams: whole",
    "streams: incremental",
    "streams sent again",
    "streams received among the faults",
    "streams left unfinished",
    "bytes forecast and freed",
];

/// Lets the worker run between the pieces of a stream.
struct Paced<'a>(&'a [u8], &'a mut LeisurelyWorker, fastrand::Rng);

impl Read for Paced<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.2.u32(..16) == 0 {
            self.1.step();
        }
        self.0.read(out)
    }
}

impl Simulator {
    pub fn use_snapshots(&mut self) {
        let count = self.model.snapshots.len();
        let [any, other] = [(); 2].map(|()| self.random.usize(..count.max(1)));
        match self.random.u32(..20) {
            _ if count == 0 => drop(self.take_snapshot()),
            0..8 if count < MOST_SNAPSHOTS => drop(self.take_snapshot()),
            0..11 => self.delete_snapshot(any),
            11..14 => self.restore(any),
            14 => self.roll_back(any),
            15..18 => drop(self.replicate(any.max(other))),
            _ => self.fail_back(),
        }
    }

    fn new_name(&mut self) -> String {
        self.snapshot_count += 1;
        format!("s{}", self.snapshot_count)
    }

    fn has_snapshot(&self, name: &str) -> bool {
        snapshots::find(&self.mount.fs, name).is_ok()
    }

    fn excuse<T>(&self, outcome: &Result<T, Error>) {
        if let Err(error) = outcome
            && !self.machine.has_crashed()
        {
            // A command's error does not tell a lack of room from a lack of members.
            assert!(
                self.may_fail_with(crate::fs::Errno(libc::ENOSPC)),
                "{error}"
            );
        }
    }

    fn take_snapshot(&mut self) -> bool {
        let (name, fs) = (self.new_name(), Arc::clone(&self.mount.fs));
        let is_held_up = fs.with_timeline(|it| {
            it.anchor()
                .is_some_and(|anchor| it.listed(anchor..).next().is_some())
        });
        let taken = fs.take_snapshot(&name, SnapshotKind::Manual, 0);
        log::debug!("taking {name}: {taken:?}");
        match taken {
            Ok(()) => self.advance(self.model.snapshotted(&name)),
            Err(_) if is_held_up => return false,
            Err(_) => self.excuse(&taken),
        }
        taken.inspect(|()| self.count("snapshots taken")).is_ok()
    }

    fn delete_snapshot(&mut self, place: usize) {
        let (name, fs) = (self.model.snapshots[place].0.clone(), &self.mount.fs);
        let is_in_use = fs.is_snapshot_in_use(snapshots::find(fs, &name).expect("a snapshot"));
        let deleted = self
            .mount
            .jobs
            .delete_snapshots(std::slice::from_ref(&name));
        log::debug!("deleting {name}: {deleted:?}");
        if !self.has_snapshot(&name) {
            let mut next = self.model.clone();
            next.snapshots.remove(place);
            self.advance(next);
            self.count("snapshots deleted");
        }
        match deleted {
            Ok(_) => drop(self.acknowledge(Ok(()))),
            Err(_) if is_in_use => {}
            Err(_) => self.excuse(&deleted),
        }
    }

    fn any_file(&mut self, model: &Model) -> Option<(InodeId, u64)> {
        let files = model.nodes.iter().filter(|it| it.1.is(libc::S_IFREG));
        let (&id, node) = self.random.choice(Vec::from_iter(files))?;
        Some((id, self.random.u64(..=node.size.min(1 << 20))))
    }

    fn restore(&mut self, place: usize) {
        let (old, live) = (
            Arc::clone(&self.model.snapshots[place].1),
            self.model.clone(),
        );
        let Some((from, to)) = self.any_file(&old).zip(self.any_file(&live)) else {
            return;
        };
        let root = snapshot_roots(&self.mount.fs).expect("the snapshots")[place].1;
        let length = self
            .random
            .u64(..300_000)
            .min(old.nodes[&from.0].size - from.1);
        let commit_count = self.mount.volume.committer.commit_count();
        let cloned = self
            .mount
            .fs
            .clone_range((beside(root, from.0), from.1), to, length);
        log::debug!(
            "cloning {length} bytes from {from:?} of snapshot {place} to {to:?}: {cloned:?}"
        );
        if let Ok(done) = cloned {
            self.advance(self.model.restored((place, from), to, done));
            self.count("clones out of a snapshot");
            self.leave_steps_behind(commit_count);
        }
        if cloned != Ok(length) {
            self.excuse::<()>(&Err(Error::other(format!("{cloned:?}"))));
        }
    }

    fn close_files(&mut self) {
        for (id, node) in self.model.nodes.clone() {
            (0..node.references).for_each(|_| self.play(Operation::Release(id)));
        }
    }

    /// It is left to the worker, or to the next change.
    fn roll_back(&mut self, place: usize) {
        self.close_files();
        let fs = &self.mount.fs;
        let begun = snapshots::find(fs, &self.model.snapshots[place].0)
            .and_then(|it| fs.begin_rollback(it));
        log::debug!("rolling back to snapshot {place}: {begun:?}");
        self.excuse(&begun);
        if begun.is_ok() {
            self.advance(self.model.rolled_back(place));
            self.count("rollbacks");
        }
    }

    /// Returns whether the replica has that snapshot now, as its newest.
    fn replicate(&mut self, place: usize) -> bool {
        let (name, files) = self.model.snapshots[place].clone();
        let is_older = |it: &(String, _)| {
            self.model.snapshots[..place]
                .iter()
                .any(|own| own.0 == it.0)
        };
        let base = self
            .replica
            .as_ref()
            .and_then(|it| it.model.snapshots.iter().rposition(is_older));
        let mut replica = self
            .replica
            .take()
            .filter(|_| base.is_some())
            .unwrap_or_else(|| Replica::new(&mut self.random));
        if let Some(base) = base.filter(|it| it + 1 < replica.model.snapshots.len()) {
            replica.roll_back(base);
        }
        let since = base.map(|it| replica.model.snapshots[it].0.clone());
        let parcel = Parcel {
            name,
            since,
            token: None,
        };
        log::debug!("sending {parcel:?}");
        let retries = replica.receive(&self.mount.fs, (&parcel, &files), &mut self.random);
        assert!(
            retries.is_some() || self.machine.has_crashed(),
            "cannot send"
        );
        self.count(base.map_or("streams: whole", |_| "streams: incremental"));
        if retries > Some(0) {
            self.count("streams sent again");
        }
        self.replica = Some(replica);
        retries.is_some()
    }

    /// The replica is used for a while, and then sends its changes back.
    fn fail_back(&mut self) {
        self.close_files();
        if self.model.snapshots.len() == MOST_SNAPSHOTS {
            return;
        }
        if !self.take_snapshot()
            || !self.replicate(self.model.snapshots.len() - 1)
            || self.machine.has_crashed()
        {
            return;
        }
        let (name, since) = (
            self.new_name(),
            self.model.snapshots.last().map(|it| it.0.clone()),
        );
        let mut replica = self.replica.take().expect("a replica");
        replica.diverge(&name, any_scale(&mut self.random, 5), &mut self.random);
        let parcel = Parcel {
            name,
            since,
            token: None,
        };
        while !self.machine.has_crashed() && !self.receive(&replica, &parcel) && self.random.bool()
        {
        }
        self.replica = Some(replica);
        if !self.machine.has_crashed() {
            self.learn_next_inode();
            self.check_contents();
        }
    }

    fn receive(&mut self, sender: &Replica, parcel: &Parcel) -> bool {
        let Ok(mut stream) = stream_for(&self.mount.fs, &sender.mount.fs, parcel) else {
            assert!(self.machine.has_crashed());
            return false;
        };
        let is_spoilt = self.random.u32(..3) == 0;
        if is_spoilt {
            spoil(&mut stream, &mut self.random);
        }
        match self.random.u32(..6) {
            0 => self.arm_crash(),
            1 => self.arm_fault(),
            _ => {}
        }
        let input = Paced(&stream, &mut self.mount.worker, self.random.fork());
        let received = snapshots::receive(&self.mount.fs, input, &mut |_| ());
        log::debug!("receiving {parcel:?}: {received:?}");
        let has_it = self.has_snapshot(&parcel.name);
        if has_it {
            assert!(!is_spoilt);
            self.advance(
                Model {
                    nodes: sender.model.nodes.clone(),
                    ..self.model.clone()
                }
                .snapshotted(&parcel.name),
            );
            self.count("streams received among the faults");
        } else if snapshots::unfinished(&self.mount.fs).is_ok_and(|it| it.is_some()) {
            self.count("streams left unfinished");
        }
        match received {
            Ok(_) => drop(self.acknowledge(Ok(()))),
            Err(_) if is_spoilt => {}
            Err(_) => self.excuse(&received),
        }
        has_it
    }

    /// What all that anything refers to takes in the log, counted once.
    fn referenced_bytes(&self) -> u64 {
        let (ledger, mut bytes) = (&self.mount.volume.ledger, 0);
        for segment in self.mount.segments() {
            for run in ledger.live_runs(segment.id).expect("runs") {
                let references = ledger.references(segment.id, run).expect("references");
                for range in merged(references.iter().map(|it| it.data()).collect()) {
                    bytes += segment.stored_bytes(run, range);
                }
            }
        }
        bytes
    }

    /// On a healthy volume. Some snapshots go, then the rest, and then the files.
    pub fn delete_everything(&mut self) {
        self.close_files();
        self.await_catch_up();
        for share in [2, 1] {
            let names = self.model.snapshots.iter().map(|it| it.0.clone());
            let names = Vec::from_iter(names.filter(|_| self.random.u32(..share) == 0));
            let chosen: BTreeSet<_> = snapshots::select(&self.mount.fs, &names).expect("snapshots");
            let forecast = Weighing::whole(&self.mount.volume.ledger, &chosen).expect("weighing");
            let before = self.referenced_bytes();
            let (_, job) = self.mount.jobs.delete_snapshots(&names).expect("deleting");
            // Before any move, which would compress what is left afresh.
            while !matches!(self.mount.fs.sweep().expect("sweeping"), Swept::All) {}
            assert_eq!(before - self.referenced_bytes(), forecast.chosen_bytes);
            self.mount.finish(job).expect("sweeping");
            assert!(share > 1 || forecast.chosen_bytes == forecast.held_bytes);
            if forecast.chosen_bytes > 0 {
                self.count("bytes forecast and freed");
            }
            self.model.snapshots.retain(|it| !names.contains(&it.0));
            self.check_contents();
        }
        for kind in [
            Kind::Snapshot,
            Kind::Detour,
            Kind::Received,
            Kind::Saved,
            Kind::Changed,
            Kind::SavedReference,
        ] {
            let left = self
                .mount
                .volume
                .catalog
                .read(|it| it.tables.suffixes(&Key::of(kind), &Key::of(kind), 1));
            assert_eq!(left, Ok(Vec::new()), "records of kind {}", kind as u8);
        }
        while self.model.nodes.len() > 1 {
            for (directory, node) in self.model.nodes.clone() {
                for &name in node.entries.keys() {
                    self.play(Operation::Unlink((directory, name)));
                    self.play(Operation::RemoveDirectory((directory, name)));
                }
            }
        }
        self.mount.run(Request::Compact).expect("compacting");
        self.await_catch_up();
        assert_eq!(self.mount.segments(), []);
        self.check_nothing_leaks();
    }
}
