//! Checks the vectors of snapshots and of the stream in docs/format.md against the code.

use bytes::Bytes;

use super::vectors::{ADDRESS, FILE, bytes, encoded, table};
use crate::fs::snapshots::{Action, Description, Edit, Resumption};
use crate::meta::Reference;
use crate::meta::format::*;
use crate::meta::key::{Key, Kind, Part};
use crate::snapshots::stream::{Frame, Reader, Writer};

fn transfer() -> Transfer {
    Transfer {
        name: "s".into(),
        identity: [2, 3],
        created_unix_seconds: 1_700_000_000,
        next_inode: 300,
        base: Some(("r".into(), [4, 5])),
    }
}

#[test]
fn the_records_of_snapshots_are_as_the_page_says() {
    let (last, born) = (Generation(2), Generation(1));
    let calendar = Calendar {
        next: Generation(3),
        schedule: "24h,300d".parse().unwrap(),
    };
    let snapshot = Snapshot {
        name: "s".into(),
        identity: [2, 3],
        created_unix_seconds: 1_700_000_000,
        kind: SnapshotKind::Scheduled,
        next_inode: 300,
        next_cookie: 9,
        is_deleted: false,
    };
    let detour = Detour {
        anchor: last,
        transfer: Some(transfer()),
    };
    let position = Position {
        pass: 1,
        inode: 1,
        name: b"a".into(),
        ..Position::default()
    };
    let name = Key::of_inode(InodeId::ROOT, Part::Name).bytes(b"a");
    let entry = [
        vec![RECORD_VERSION],
        encoded(&Entry {
            inode: FILE,
            cookie: 3,
        }),
    ]
    .concat();
    let saved = Reference {
        inode: FILE,
        start: 70_000 - 64,
        length: 64,
        address: ADDRESS,
        born,
        until: Some(last),
    };
    let [extent_key, reference_key] = saved.keys();
    let records = [
        (Key::of(Kind::Calendar), encoded(&calendar)),
        (Key::of(Kind::Snapshot).number(2), encoded(&snapshot)),
        (Key::of(Kind::Detour), encoded(&detour)),
        (Key::of(Kind::Received), encoded(&position)),
        (name.saved(last), encoded(&Some(Bytes::from(entry)))),
        (name.changed(last), Vec::new()),
        (extent_key, encoded(&saved.mapping().record())),
        (
            Key::extent(FILE, 70_000).changed(last),
            encoded(&saved.start),
        ),
        (reference_key, encoded(&saved.record())),
    ];
    let on_page = table("Records of snapshots")
        .into_iter()
        .map(|[_, key, value]| (bytes(key), bytes(value)));
    let in_code =
        records.map(|(key, record)| (key.0.to_vec(), [vec![RECORD_VERSION], record].concat()));
    assert_eq!(Vec::from_iter(on_page), in_code);
}

#[test]
fn the_stream_is_written_and_read_as_the_page_says() {
    let description = Description {
        is_new: true,
        mode: 0o100644,
        uid: 1000,
        gid: 100,
        device: 0,
        size: 9,
        accessed: Time::default(),
        modified: Time::default(),
        changed: Time::default(),
        target: Bytes::new(),
    };
    let edit = |inode, action| {
        Frame::Edit(Edit {
            inode: InodeId(inode),
            action,
        })
    };
    let frames = [
        Frame::Begin(transfer(), Resumption::default()),
        edit(256, Action::Describe(description)),
        edit(
            256,
            Action::Attribute {
                name: "user.a".into(),
                value: Some("b".into()),
            },
        ),
        edit(
            256,
            Action::Write {
                offset: 1,
                length: 2,
            },
        ),
        edit(
            256,
            Action::Punch {
                offset: 3,
                length: 2,
            },
        ),
        edit(
            256,
            Action::Clone {
                offset: 5,
                length: 4,
                source: InodeId(7),
                source_offset: 6,
                is_from_base: true,
            },
        ),
        edit(257, Action::Unlink { name: "a".into() }),
        edit(
            1,
            Action::Link {
                name: "a".into(),
                child: FILE,
            },
        ),
        Frame::End,
    ];
    let on_page = Vec::from_iter(
        table("A stream")
            .into_iter()
            .flat_map(|[_, cell]| bytes(cell)),
    );
    let mut written = Vec::new();
    let (mut writer, mut reader) = (
        Writer::new(&mut written).unwrap(),
        Reader::new(&on_page[..]).unwrap(),
    );
    for (place, frame) in frames.into_iter().enumerate() {
        let data = Bytes::from(if place == 3 { "hi" } else { "" });
        writer.write(&frame, &data).unwrap();
        assert_eq!(reader.read().unwrap(), (frame, data));
    }
    assert_eq!(written, on_page);
}
