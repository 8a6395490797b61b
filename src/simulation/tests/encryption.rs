//! What someone who holds the members, and not the key, can learn and do.

use std::collections::BTreeSet;

use super::support::data_of;
use crate::base::{PAGE, record};
use crate::codec::Family;
use crate::crypto::{Cost, SEAL_BYTES, Slot, SlotKind};
use crate::fs::{Errno, Origin, RenameMode, SetMode};
use crate::jobs::Order;
use crate::member::{FileName, Label, label};
use crate::meta::Root;
use crate::meta::format::InodeId;
use crate::simulation::drive::Fault;
use crate::simulation::features::{Features, PASSPHRASE, keeper, secret};
use crate::simulation::fuzzing::specimen::{page, put_pages, resealed};
use crate::simulation::machine::Machine;
use crate::simulation::mount::{DRIVE_BYTES, Mount, layout, read_only};
use crate::simulation::operation::read;
use crate::store::Compression;
use crate::volume::{Error, Options, Refusal};

const DRIVES: usize = 3;
const SECOND: &str = "the second";
/// Those of this layout are a page long.
const FRAME_BYTES: usize = PAGE + SEAL_BYTES;
const ENCRYPTED: Features = Features {
    compression: Compression::Off,
    ..Features::BOTH
};

type Forgery<'a> = &'a dyn Fn(&mut Vec<u8>);

fn machine(features: Features) -> Machine {
    let layout = layout(Family::Cauchy, 2, 1, 16 << 10);
    Machine::formatted_on(0, (&layout, features), &[DRIVE_BYTES; DRIVES])
}

impl Machine {
    fn bytes_of(&self, drive: usize, file: FileName) -> Vec<u8> {
        let hardware = self.hardware();
        let pages = hardware.drives[drive]
            .file(file)
            .map_or(&[][..], |it| it.pages());
        pages.iter().flat_map(|it| it.bytes()).copied().collect()
    }

    fn everything(&self) -> Vec<Vec<u8>> {
        let names = |drive: usize| self.hardware().drives[drive].medium.names();
        let files =
            (0..DRIVES).flat_map(|drive| names(drive).into_iter().map(move |it| (drive, it)));
        files
            .map(|(drive, file)| self.bytes_of(drive, file))
            .collect()
    }

    fn mount_with(&self, passphrase: &'static str) -> Result<Mount, Error> {
        let keeper = Some(keeper(passphrase));
        self.mount(Options {
            keeper,
            ..Options::default()
        })
    }

    /// Which of the two passphrases open it.
    fn working_keys(&self) -> [bool; 2] {
        [PASSPHRASE, SECOND].map(|passphrase| match self.copy().mount_with(passphrase) {
            Ok(mount) => mount.files() == ["a"],
            Err(error) if error.refusal == Refusal::Locked => false,
            Err(error) => panic!("{error}"),
        })
    }

    /// In either root.
    fn has_first_slot_on(&self, drive: usize) -> bool {
        let root = |slot| Root::parse(&page(self, drive, FileName::Meta, slot), None).unwrap();
        (0..2).any(|slot| root(slot).key_table.unwrap().slots[0].is_some())
    }

    fn forge(&self, drive: usize, file: FileName, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = self.bytes_of(drive, file);
        change(&mut bytes);
        put_pages(self, drive, file, 0, &bytes);
    }
}

impl Mount {
    fn set_slot(&self, number: usize, passphrase: Option<&str>) -> Result<(), Error> {
        let keys = self.volume.members.keys.as_ref().unwrap();
        let slot = |it| Slot::new(keys, (&secret(it), SlotKind::Passphrase), Cost::LEAST, 0);
        let mut tables = [self.volume.mirror.key_table().unwrap(); 2];
        tables[1].slots[number] = passphrase.and_then(slot);
        self.jobs.obey(Order::Rekey(tables.into())).map(drop)
    }
}

fn with_one_file() -> Machine {
    let machine = machine(ENCRYPTED);
    let mount = machine.mounted();
    mount.commit_file("a");
    mount.unmount().unwrap();
    machine
}

#[test]
fn crashed_members_show_no_name_attribute_size_or_byte() {
    let size = 0x0123_4567_89ab;
    let times_found = |features| {
        let machine = machine(features);
        let mount = machine.mounted();
        for (name, is_journaled) in [("planted name", false), ("planted too", true)] {
            let id = mount.write_file(name).unwrap();
            let set =
                mount
                    .fs
                    .set_attribute(id, b"user.a", b"planted value", SetMode::Any, &|_| true);
            set.unwrap();
            (mount.fs.write(id, size - 1, b"x", Origin::EarlierMapping)).unwrap();
            match is_journaled {
                true => mount.volume.committer.sync().unwrap(),
                false => mount.volume.committer.commit().unwrap(),
            }
        }
        assert_eq!(mount.volume.committer.journal_count(), 1);
        let files = machine.everything();
        let data = [
            &data_of("planted name")[..16],
            &data_of("planted too")[..16],
        ];
        let texts: [&[u8]; 4] = [
            b"planted name",
            b"planted too",
            b"planted value",
            &size.to_le_bytes(),
        ];
        let is_found = |text: &[u8]| {
            files
                .iter()
                .any(|it| it.windows(text.len()).any(|it| it == text))
        };
        texts
            .into_iter()
            .chain(data)
            .filter(|it| is_found(it))
            .count()
    };
    assert_eq!(times_found(Features::default()), 6);
    assert_eq!(times_found(ENCRYPTED), 0);
}

#[test]
fn small_writes_of_different_lengths_leave_the_same_traces() {
    let traces = |length| {
        let machine = machine(ENCRYPTED);
        let mount = machine.mounted();
        let id = mount.commit_file("a");
        (mount
            .fs
            .write(id, 0, &data_of("b")[..length], Origin::EarlierMapping))
        .unwrap();
        mount.volume.committer.sync().unwrap();
        let record_length = page(&machine, 0, FileName::Journal, 0)[16..20].to_vec();
        mount.volume.committer.commit().unwrap();
        let runs = mount.volume.ledger.live_runs(mount.segments()[0].id);
        (record_length, runs.unwrap())
    };
    assert_eq!(traces(1), traces(3000));
}

#[test]
fn forged_blocks_are_read_around_and_repaired_and_never_returned() {
    let original = with_one_file();
    let file = original.shard_files(0)[0];
    let twin = original.copy();
    twin.mounted().commit_file("b");
    let of_the_twin = twin.bytes_of(
        0,
        *twin.shard_files(0).iter().find(|it| **it != file).unwrap(),
    );
    let of_a_sibling = original.bytes_of(1, file);
    let forgeries: [Forgery<'_>; 5] = [
        &|shard| shard[99] ^= 1,
        &|shard| shard[PAGE + 5] ^= 1,
        &|shard| shard[..2 * FRAME_BYTES].rotate_left(FRAME_BYTES),
        &|shard| shard[..FRAME_BYTES].copy_from_slice(&of_the_twin[..FRAME_BYTES]),
        &|shard| shard[..FRAME_BYTES].copy_from_slice(&of_a_sibling[..FRAME_BYTES]),
    ];
    for (forgery, drive) in forgeries.into_iter().flat_map(|it| [(it, 0), (it, 2)]) {
        let machine = original.copy();
        machine.forge(drive, file, forgery);
        assert_eq!(machine.copy().mount(read_only()).unwrap().files(), ["a"]);

        let worse = machine.copy();
        worse.forge(2 - drive, file, forgery);
        let fs = worse.mount(read_only()).unwrap().fs;
        let id = fs.lookup(InodeId::ROOT, b"a").unwrap().unwrap().id;
        assert_eq!(read(&fs, (id, 0), 100_000).err(), Some(Errno(libc::EIO)));

        assert!(machine.mounted().repairs_of_a_scrub() > 0);
        assert!(machine.bytes_of(drive, file) == original.bytes_of(drive, file));
    }
}

#[test]
fn forged_pages_are_read_around_and_never_used() {
    let machine = with_one_file();
    let older = machine.bytes_of(0, FileName::Meta);
    let mount = machine.mounted();
    mount.unlink("a");
    mount.commit_file("b");
    mount.unmount().unwrap();
    let forgeries: [Forgery<'_>; 3] = [
        &|meta| {
            meta[2 * PAGE..]
                .chunks_mut(PAGE)
                .for_each(|page| page[77] ^= 1)
        },
        &|meta| meta[2 * PAGE..].rotate_left(PAGE),
        &|meta| {
            meta.iter_mut()
                .zip(&older)
                .skip(2 * PAGE)
                .for_each(|(now, then)| *now = *then)
        },
    ];
    for forgery in forgeries {
        let forged = machine.copy();
        (0..DRIVES - 1).for_each(|drive| forged.forge(drive, FileName::Meta, forgery));
        assert_eq!(forged.copy().mount(read_only()).unwrap().files(), ["b"]);
        forged.forge(DRIVES - 1, FileName::Meta, forgery);
        assert!(forged.refusal().contains("no member has a good copy"));
    }
}

#[test]
fn one_member_cannot_take_the_volume_back_with_a_forged_root() {
    let machine = with_one_file();
    let old_root = page(&machine, 0, FileName::Meta, 0);
    let mount = machine.mounted();
    mount.commit_file("b");
    mount.unmount().unwrap();
    let mut root = Root::parse(&old_root, None).unwrap();
    root.id.epoch += 9;
    let forged = resealed(&old_root, |payload| {
        let seal = payload.split_off(payload.len() - SEAL_BYTES);
        payload.clear();
        record::encode_into(&root, payload);
        payload.extend(seal);
    });
    put_pages(&machine, 0, FileName::Meta, 0, &forged);
    // Nor does it help to say that the volume is not encrypted.
    let plain = Label::parse(&page(&machine, 0, FileName::Label(0), 0)).unwrap();
    let plain = record::seal(&label::MAGIC, &plain.with_notice(Default::default()));
    (0..2).for_each(|copy| put_pages(&machine, 0, FileName::Label(copy), 0, &plain));
    assert_eq!(machine.mounted().files(), ["a", "b"]);
}

#[test]
fn forged_journal_records_are_never_replayed() {
    let machine = machine(ENCRYPTED);
    let mount = machine.mounted();
    mount.commit_file("a");
    let journal_a_rename = |from: &str, to: &str| {
        let [from, to] = [from, to].map(|name| (InodeId::ROOT, name.as_bytes()));
        let (may_replace, whiteout) = (true, None);
        (mount.fs.rename(
            from,
            to,
            RenameMode::Move {
                may_replace,
                whiteout,
            },
        ))
        .unwrap();
        mount.volume.committer.sync().unwrap();
    };
    journal_a_rename("a", "earlier");
    let earlier = page(&machine, 0, FileName::Journal, 0);
    mount.volume.committer.commit().unwrap();
    journal_a_rename("earlier", "first");
    journal_a_rename("first", "second");
    let [first, second] = [0, 1].map(|index| page(&machine, 0, FileName::Journal, index));
    // The mark takes 9 bytes, and the sequence number one.
    let with_first_heading =
        |it: &[u8]| resealed(it, |it| it[..10].copy_from_slice(&first[20..30]));
    let flipped = resealed(&first, |payload| payload[40] ^= 1);
    let name_after = |forged: &[u8], drives: usize| {
        let machine = machine.copy();
        (0..drives).for_each(|drive| put_pages(&machine, drive, FileName::Journal, 0, forged));
        let fs = machine.mount(super::support::salvage()).unwrap().fs;
        let is_there = |name: &&str| fs.lookup(InodeId::ROOT, name.as_bytes()).unwrap().is_some();
        Vec::from_iter(
            ["a", "earlier", "first", "second"]
                .into_iter()
                .filter(is_there),
        )
    };
    for forged in [
        flipped,
        with_first_heading(&second),
        with_first_heading(&earlier),
    ] {
        assert_eq!(name_after(&forged, DRIVES - 1), ["second"]);
        assert_eq!(name_after(&forged, DRIVES), ["earlier"]);
    }
}

#[test]
fn two_copies_that_do_the_very_same_share_no_nonce() {
    let original = with_one_file();
    let nonces = |machine: &Machine| {
        let mut seals = Vec::new();
        for drive in 0..DRIVES {
            for file in machine.shard_files(drive) {
                let shard = machine.bytes_of(drive, file);
                seals.extend(
                    shard
                        .chunks_exact(FRAME_BYTES)
                        .map(|it| it[PAGE..].to_vec()),
                );
            }
        }
        seals.push(page(machine, 0, FileName::Journal, 0)[PAGE - SEAL_BYTES..].to_vec());
        let root = Root::parse(&page(machine, 0, FileName::Meta, 0), None).unwrap();
        seals.push(root.table_seal.unwrap().0.to_vec());
        let nonces = BTreeSet::from_iter(seals.iter().map(|seal| seal[4..16].to_vec()));
        assert_eq!(nonces.len(), seals.len());
        nonces
    };
    // The simulator gives both the same addresses, too.
    let [left, right] = [(); 2].map(|()| {
        let copy = original.copy();
        let mount = copy.mounted();
        mount.commit_file("b");
        mount.unlink("b");
        mount.volume.committer.sync().unwrap();
        (copy.shard_files(0), &nonces(&copy) - &nonces(&original))
    });
    assert!(left.0 == right.0 && left.1.len() > 70);
    assert!(left.1.is_disjoint(&right.1));
}

#[test]
fn a_crash_at_any_write_of_a_key_change_leaves_the_old_keys_or_the_new() {
    let machine = with_one_file();
    let changes = [
        ((1, Some(SECOND)), [[true, false], [true, true]]),
        ((0, None), [[true, true], [false, true]]),
    ];
    for ((number, passphrase), [before, after]) in changes {
        let mut seen = BTreeSet::new();
        // Each cut several times, since the seed decides which unsynced writes survive it.
        for (cut, seed) in (0..).flat_map(|cut| (0..2).map(move |seed| (cut, seed))) {
            let copy = machine.copy();
            copy.hardware().random.seed(seed);
            let mount = copy.mounted();
            copy.hardware().crash_in = Some(cut);
            let is_done = mount.set_slot(number, passphrase).is_ok() && !copy.has_crashed();
            copy.disarm();
            copy.restart(true);
            for lost in [&[][..], &[0], &[1], &[2]] {
                let working = copy.without(lost).working_keys();
                assert!(
                    working == after || (working == before && !is_done),
                    "cut {cut}"
                );
                seen.insert(working);
            }
            if is_done {
                break;
            }
        }
        assert_eq!(seen.len(), 2);
        let mount = machine.mounted();
        mount.set_slot(number, passphrase).unwrap();
        mount.unmount().unwrap();
    }
}

#[test]
fn a_member_that_was_away_does_not_bring_a_removed_key_back() {
    let machine = with_one_file();
    let mount = machine.mount_only(1..DRIVES, Options::default()).unwrap();
    mount.set_slot(1, Some(SECOND)).unwrap();
    mount.set_slot(0, None).unwrap();
    assert!(mount.set_slot(1, None).is_err());
    mount.unmount().unwrap();
    assert_eq!(machine.working_keys(), [false, true]);

    assert!(machine.has_first_slot_on(0) && !machine.has_first_slot_on(1));
    machine.mount_with(SECOND).unwrap().await_health();
    assert!(!machine.has_first_slot_on(0));
}

#[test]
fn a_member_of_a_copy_with_other_keys_is_refused_as_diverged_and_changes_no_key() {
    let machine = with_one_file();
    let copies = Vec::from_iter((0..DRIVES).map(|drive| machine.copy_drive(drive)));
    let original = machine.mount_only(0..DRIVES, Options::default()).unwrap();
    original.set_slot(1, Some(SECOND)).unwrap();
    original.set_slot(0, None).unwrap();
    original.unmount().unwrap();
    for _ in 0..4 {
        let copy = machine.mount_only(copies.clone(), Options::default());
        copy.unwrap().unmount().unwrap();
    }
    for passphrase in [PASSPHRASE, SECOND] {
        let keeper = Some(keeper(passphrase));
        let mixed = machine.mount_only(
            [copies[0], 1, 2],
            Options {
                keeper,
                ..Options::default()
            },
        );
        assert!(mixed.err().unwrap().to_string().contains("diverged"));
    }
    machine.hardware().drives.truncate(DRIVES);
    assert_eq!(machine.working_keys(), [false, true]);
}

#[test]
fn one_label_cannot_use_up_the_epochs() {
    let machine = with_one_file();
    let mut forged = Label::parse(&page(&machine, 0, FileName::Label(0), 0)).unwrap();
    forged.epoch = u32::MAX - 1;
    put_pages(
        &machine,
        0,
        FileName::Label(0),
        0,
        &record::seal(&label::MAGIC, &forged),
    );
    for _ in 0..2 {
        let mut mount = machine.mounted();
        assert!(mount.settle_until(|it| it.files() == ["a"]));
        assert!(
            mount.jobs.status().members[0]
                .problem
                .as_ref()
                .unwrap()
                .contains("far more mounts")
        );
        mount.unmount().unwrap();
    }
}

#[test]
fn a_member_that_returns_during_a_mount_loses_a_removed_key() {
    let machine = with_one_file();
    let mut mount = machine.mounted();
    mount.set_slot(1, Some(SECOND)).unwrap();
    machine.strike(&[0], Fault::Unplugged);
    mount.set_slot(0, None).unwrap();
    machine.cure();
    mount.await_health();
    assert!(!machine.has_first_slot_on(0));
}

#[test]
fn a_removal_that_never_counted_does_not_take_effect_later() {
    let machine = with_one_file();
    let mount = machine.mounted();
    mount.set_slot(1, Some(SECOND)).unwrap();
    machine.strike(&[1, 2], Fault::Unplugged);
    assert!(mount.set_slot(0, None).is_err());
    machine.cure();
    machine.restart(true);
    let others = machine.mount_only(1..DRIVES, Options::default()).unwrap();
    others.unmount().unwrap();
    assert_eq!(machine.working_keys(), [true, true]);
}

#[test]
fn a_wrong_key_changes_nothing_and_a_plain_volume_takes_none() {
    let machine = with_one_file();
    let before = machine.everything();
    assert_eq!(
        machine.mount_with(SECOND).err().unwrap().refusal,
        Refusal::Locked
    );
    assert!(machine.everything() == before);
    let plain = self::machine(Features::default());
    assert_eq!(
        plain.mount_with(PASSPHRASE).err().unwrap().refusal,
        Refusal::Locked
    );
}
