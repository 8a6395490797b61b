//! What compression saves, and that the jobs keep it so.

use std::sync::atomic::Ordering::Relaxed;

use crate::codec::Family;
use crate::fs::{Errno, Origin};
use crate::jobs::{Order, Request};
use crate::meta::format::InodeId;
use crate::simulation::content::NOISE;
use crate::simulation::features::Features;
use crate::simulation::machine::Machine;
use crate::simulation::mount::{DRIVE_BYTES, Mount, layout};
use crate::simulation::operation::read;
use crate::store::Compression;

const MIB: usize = 1 << 20;

fn machine(k: usize, compression: Compression) -> Machine {
    let (layout, cipher) = (layout(Family::Cauchy, k, 1, 16 << 10), None);
    let features = Features {
        compression,
        cipher,
    };
    Machine::formatted_on(0, (&layout, features), &vec![DRIVE_BYTES; k + 1])
}

fn text(bytes: usize) -> Vec<u8> {
    let lines = (0..).flat_map(|number| format!("line {number} of a long text\n").into_bytes());
    lines.take(bytes).collect()
}

impl Mount {
    fn commit_data(&self, name: &str, data: &[u8]) -> InodeId {
        let id = self.write_file(name).unwrap();
        for (index, piece) in data.chunks(MIB).enumerate() {
            (self
                .fs
                .write(id, (index * MIB) as u64, piece, Origin::EarlierMapping))
            .unwrap();
        }
        self.volume.committer.commit().unwrap();
        id
    }

    fn stored_bytes(&self) -> usize {
        self.volume.ledger.totals().data_bytes() as usize
    }

    fn recompress(&mut self, compression: Compression) -> Result<usize, String> {
        self.jobs.obey(Order::Compress(compression)).unwrap();
        let (k, m, code) = (None, None, None);
        self.run(Request::Reshape {
            k,
            m,
            code,
            recompress: true,
        })?;
        Ok(self.stored_bytes())
    }
}

#[test]
fn moves_keep_the_compression_of_their_data_until_told_otherwise() {
    let (mut mount, data) = (machine(2, Compression::Zstd(1)).mounted(), text(6 * MIB));
    let id = mount.commit_data("a", &data);
    assert!(mount.stored_bytes() < MIB / 2);
    mount.jobs.obey(Order::Compress(Compression::Off)).unwrap();
    let (k, m, code) = (Some(1), Some(2), None);
    (mount.run(Request::Reshape {
        k,
        m,
        code,
        recompress: false,
    }))
    .unwrap();
    assert!(mount.stored_bytes() < MIB / 2 && mount.jobs.status().compression_ratio > 12.0);

    assert!(mount.recompress(Compression::Off).unwrap() > 6 * MIB);
    assert_eq!(mount.jobs.status().compression_ratio, 1.0);
    assert!(mount.recompress(Compression::Lz4).unwrap() < 2 * MIB);
    assert!(read(&mount.fs, (id, 0), 7 * MIB).unwrap() == data);
}

#[test]
fn zeros_beyond_the_size_of_the_volume_are_stored_left_alone_and_not_expanded() {
    let mut mount = machine(8, Compression::Lz4).mounted();
    let id = mount.commit_data("a", &vec![0; 300 * MIB]);
    mount.run(Request::Compact).unwrap();
    assert!(mount.settle_until(|_| true));
    assert!(mount.stored_bytes() < 2 * MIB);
    let written = |it: &Mount| it.volume.store.counters.shard_bytes_written.load(Relaxed);
    let before = written(&mount);
    mount.run(Request::Compact).unwrap();
    assert_eq!(written(&mount), before);
    assert!(read(&mount.fs, (id, 77), MIB).unwrap() == [0; MIB]);
    assert!(
        mount
            .recompress(Compression::Off)
            .unwrap_err()
            .contains("too little room")
    );
}

#[test]
fn noise_over_compressed_data_is_refused_in_time_and_all_that_was_accepted_is_kept() {
    let machine = machine(1, Compression::Zstd(1));
    let mount = machine.mounted();
    let id = mount.commit_data("a", &vec![7; 64 * MIB]);
    let write = |index: usize| {
        (mount.fs).write(
            id,
            (index * MIB) as u64,
            &NOISE[..MIB],
            Origin::EarlierMapping,
        )
    };
    let accepted = (0..64).take_while(|&index| write(index).is_ok()).count();
    assert_eq!(write(accepted), Err(Errno(libc::ENOSPC)));
    // The margin for overwrites is not for these, so it is all there.
    mount.volume.space.update();
    (mount
        .fs
        .write(id, 0, &NOISE[..MIB / 2], Origin::EarlierMapping))
    .unwrap();
    mount.unmount().unwrap();
    let found = read(
        &machine.mounted().fs,
        (id, ((accepted - 1) * MIB) as u64),
        2 * MIB,
    )
    .unwrap();
    assert!(found[..MIB] == NOISE[..MIB] && found[MIB..] == [7; MIB]);
}

#[test]
fn a_lost_block_costs_one_record_and_names_every_file_in_it() {
    let machine = machine(2, Compression::Zstd(1));
    let (mount, data) = (machine.mounted(), text(100_000));
    let files = ["a", "b", "c"].map(|name| {
        let id = mount.write_file(name).unwrap();
        mount
            .fs
            .write(id, 0, &data, Origin::EarlierMapping)
            .unwrap();
        let size = Some(data.len() as u64);
        (mount.fs.set_attributes(
            id,
            &crate::fs::NewAttributes {
                size,
                ..Default::default()
            },
        ))
        .unwrap();
        id
    });
    mount.unmount().unwrap();
    let file = machine.shard_files(0)[0];
    (0..3).for_each(|drive| machine.flip_a_bit(drive, file, 0));
    let mut mount = machine.mounted();
    let damaged = mount.run(Request::Scrub).unwrap().damaged_files;
    let is_whole = |id| read(&mount.fs, (id, 0), MIB).is_ok_and(|it| it == data);
    let unreadable = ["a", "b", "c"]
        .into_iter()
        .zip(files)
        .filter(|it| !is_whole(it.1));
    assert_eq!(Vec::from_iter(unreadable.map(|it| it.0)), damaged);
    assert!(damaged.starts_with(&["a".into(), "b".into()]));
}

#[test]
fn reading_ahead_fetches_each_record_once_and_keeps_none() {
    let machine = machine(2, Compression::Lz4);
    let (mount, data) = (machine.mounted(), text(40 * MIB));
    // So that no record starts where a read does.
    mount.write_file("before").unwrap();
    let id = mount.commit_data("a", &data);
    let store = &mount.volume.store;
    for (index, expected) in data.chunks(MIB / 4).enumerate() {
        assert!(read(&mount.fs, (id, (index * MIB / 4) as u64), MIB / 4).unwrap() == expected);
    }
    let fetched = store.counters.data_bytes_read.load(Relaxed) as usize;
    assert!(fetched < mount.stored_bytes() / 10 * 11, "{fetched}");
    assert_eq!(store.fetched_bytes(), 0);
}

#[test]
fn a_weaker_compression_waits_before_it_could_fill_the_volume() {
    let mut mount = machine(1, Compression::Zstd(1)).mounted();
    mount.commit_data("a", &text(100 * MIB));
    let before = mount.stored_bytes();
    mount.jobs.obey(Order::Compress(Compression::Lz4)).unwrap();
    let (k, m, code) = (None, None, None);
    let job = mount
        .jobs
        .submit(Request::Reshape {
            k,
            m,
            code,
            recompress: true,
        })
        .unwrap();
    assert!(mount.settle_until(|it| it.jobs.job(job).unwrap().waiting.is_some()));
    assert!(mount.stored_bytes() < before + 12 * MIB);
    mount
        .jobs
        .obey(Order::Compress(Compression::Zstd(1)))
        .unwrap();
    mount.finish(job).unwrap();
}
