//! A stream whose frames have been edited, for a volume that has its base.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use bytes::Bytes;
use fastrand::Rng;

use super::edits::Edits;
use crate::base::record;
use crate::fs::Filesystem;
use crate::meta::format::InodeId;
use crate::simulation::compare::compare;
use crate::simulation::machine::Machine;
use crate::simulation::model::Model;
use crate::simulation::replica::Replica;
use crate::snapshots::stream::{Frame, Reader, Writer};
use crate::snapshots::{self, Parcel};
use crate::volume::Options;

const MOST_EDITED_FRAMES: usize = 6;

struct Specimen {
    receiver: Machine,
    base: Model,
    frames: Vec<(Frame, Bytes)>,
}

static SPECIMEN: LazyLock<Specimen> = LazyLock::new(|| {
    let random = &mut Rng::with_seed(5);
    let mut sender = Replica::new(random);
    sender.diverge("base", 90, random);
    let (receiver, base) = (sender.machine.copy(), sender.model.clone());
    sender.diverge("next", 90, random);
    let (name, since, mut stream) = ("next".into(), Some("base".into()), Vec::new());
    snapshots::send(
        &sender.mount.fs,
        &Parcel {
            name,
            since,
            token: None,
        },
        &mut stream,
    )
    .expect("sending");
    let mut reader = Reader::new(&stream[..]).expect("a stream");
    let frames = std::iter::from_fn(|| reader.read().ok()).collect();
    Specimen {
        receiver,
        base,
        frames,
    }
});

/// Returns whether the stream was accepted.
pub fn streams(input: &[u8]) -> bool {
    let (mut edits, mut frames) = (Edits(input), SPECIMEN.frames.clone());
    let is_raw = edits.below(16) == 0;
    for _ in 0..MOST_EDITED_FRAMES {
        if !edits.is_spent() && !is_raw {
            edit(&mut frames, &mut edits);
        }
    }
    let mut stream = Vec::new();
    let mut writer = Writer::new(&mut stream).expect("memory");
    frames
        .iter()
        .for_each(|(frame, data)| writer.write(frame, data).expect("memory"));
    if is_raw {
        edits.apply(&mut stream);
    }
    let mount = SPECIMEN
        .receiver
        .copy()
        .mount(Options::default())
        .expect("mounting");
    let is_accepted = snapshots::receive(&mount.fs, &stream[..], &mut |_| ()).is_ok();
    if is_accepted {
        check_tree(&mount.fs);
        mount.jobs.roll_back("base").expect("rolling back");
    }
    assert_eq!(compare(&mount.fs, &SPECIMEN.base), Ok(()));
    snapshots::abort(&mount.fs).expect("aborting");
    assert_eq!(compare(&mount.fs, &SPECIMEN.base), Ok(()));
    check_tree(&mount.fs);
    is_accepted
}

fn edit(frames: &mut Vec<(Frame, Bytes)>, edits: &mut Edits<'_>) {
    let place = edits.below(frames.len());
    match edits.below(8) {
        0 => drop(frames.remove(place)),
        1 => frames.insert(place, frames[edits.below(frames.len())].clone()),
        _ => {
            let mut bytes = Vec::new();
            record::encode_into(&frames[place].0, &mut bytes);
            edits.apply(&mut bytes);
            record::decode(&bytes)
                .into_iter()
                .for_each(|frame| frames[place].0 = frame);
        }
    }
}

/// Every inode can be reached from the root, and has as many links as it says.
fn check_tree(fs: &Filesystem) {
    while fs.reap_orphans().expect("reaping") {}
    let (mut links, mut unvisited) = (BTreeMap::from([(InodeId::ROOT, 0)]), vec![InodeId::ROOT]);
    while let Some(directory) = unvisited.pop() {
        let listed = fs.list(directory, 0, |cookie, entry| {
            *links.entry(entry.inode).or_default() += 1;
            if cookie > 2 && u32::from(entry.kind) << 12 == libc::S_IFDIR {
                assert_eq!(links[&entry.inode], 1, "a directory has two names");
                unvisited.push(entry.inode);
            }
            true
        });
        listed.expect("a listing");
    }
    assert_eq!(fs.inode_count(), Ok(links.len() as u64));
    for (id, count) in links {
        assert_eq!(fs.attributes(id).map(|it| it.inode.links), Ok(count));
    }
}
