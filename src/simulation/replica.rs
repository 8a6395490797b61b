//! A second machine, which receives snapshots through cuts and crashes of its own.

use fastrand::Rng;

use super::compare::compare;
use super::machine::Machine;
use super::model::Model;
use super::mount::{Mount, layout};
use super::workload::{Workload, any_scale};
use crate::codec::Family;
use crate::fs::Filesystem;
use crate::meta::format::SnapshotKind;
use crate::snapshots::{self, Parcel};
use crate::volume::{Error, Options};

pub struct Replica {
    pub machine: Machine,
    pub mount: Mount,
    pub model: Model,
}

/// What the receiver is still to get, by its token.
pub fn stream_for(
    receiver: &Filesystem,
    sender: &Filesystem,
    parcel: &Parcel,
) -> Result<Vec<u8>, Error> {
    let unfinished = snapshots::unfinished(receiver)?
        .filter(|it| (&it.name, &it.since) == (&parcel.name, &parcel.since));
    let (token, mut stream) = (unfinished.map(|it| it.token), Vec::new());
    snapshots::send(
        sender,
        &Parcel {
            token,
            ..parcel.clone()
        },
        &mut stream,
    )
    .map(|()| stream)
}

/// Cuts it short, or flips a bit.
pub fn spoil(stream: &mut Vec<u8>, random: &mut Rng) {
    let at = random.usize(..stream.len());
    match random.bool() {
        true => stream.truncate(at),
        false => stream[at] ^= 1 << random.u32(..8),
    }
}

impl Replica {
    pub fn new(random: &mut Rng) -> Self {
        let (k, m) = [(1, 1), (2, 1), (3, 2)][random.usize(..3)];
        let layout = layout(Family::Cauchy, k, m, 16 << 10);
        let machine = Machine::formatted_anyhow(random, &layout, &vec![128 << 20; k + m]);
        let mount = machine.mount(Options::default()).expect("the first mount");
        Self {
            machine,
            mount,
            model: Model::new(),
        }
    }

    pub fn check(&self) {
        assert_eq!(compare(&self.mount.fs, &self.model), Ok(()), "the replica");
    }

    pub fn roll_back(&mut self, snapshot: usize) {
        self.mount
            .jobs
            .roll_back(&self.model.snapshots[snapshot].0)
            .expect("rolling back");
        self.model = self.model.rolled_back(snapshot);
    }

    /// Returns how often it had to try again, or `None` if the sender has failed.
    pub fn receive(
        &mut self,
        sender: &Filesystem,
        (parcel, files): (&Parcel, &Model),
        random: &mut Rng,
    ) -> Option<u32> {
        let after = Model {
            nodes: files.nodes.clone(),
            ..self.model.clone()
        }
        .snapshotted(&parcel.name);
        for retries in 0.. {
            let mut stream = Vec::new();
            match random.bool() {
                true => stream = stream_for(&self.mount.fs, sender, parcel).ok()?,
                false => snapshots::send(sender, parcel, &mut stream).ok()?,
            }
            let (is_spoilt, crashes) = (random.u32(..4) == 0, random.u32(..5) == 0);
            if is_spoilt {
                spoil(&mut stream, random);
            }
            self.machine.hardware().crash_in = crashes.then(|| any_scale(random, 7));
            let received = snapshots::receive(&self.mount.fs, &stream[..], &mut |_| ());
            (0..random.u32(..4)).for_each(|_| _ = self.mount.worker.step());
            let has_crashed = self.machine.has_crashed();
            self.machine.disarm();
            if has_crashed {
                self.machine.restart(true);
                self.mount = self.machine.mount(Options::default()).expect("mounting");
            }
            let has_it = snapshots::find(&self.mount.fs, &parcel.name).is_ok();
            assert!(
                if is_spoilt {
                    !has_it
                } else {
                    has_it || has_crashed
                },
                "{received:?}"
            );
            assert!(has_it || received.is_err());
            if has_it {
                self.model = after;
                self.check();
                return Some(retries);
            }
            self.check();
        }
        None
    }

    /// Changes some files, and takes a snapshot of that.
    pub fn diverge(&mut self, name: &str, changes: u32, random: &mut Rng) {
        let (fs, catalog) = (&self.mount.fs, &self.mount.volume.catalog);
        self.model.next_inode = catalog
            .read(|it| it.tables.counters())
            .expect("counters")
            .next_inode;
        for _ in 0..changes {
            let model = &self.model;
            for operation in (Workload { model, random }).operations() {
                let (found, expected) = (operation.play(fs), self.model.after(&operation));
                assert_eq!(
                    found.err(),
                    expected.as_ref().err().copied(),
                    "{operation:?}"
                );
                self.model = expected.map_or(self.model.clone(), |it| it.1);
            }
        }
        snapshots::take(fs, Some(name), SnapshotKind::Manual, fs.volume.host.now())
            .expect("a snapshot");
        // No file stays open.
        self.machine.restart(false);
        self.mount = self.machine.mount(Options::default()).expect("mounting");
        self.model = self.model.remounted().snapshotted(name);
    }
}
