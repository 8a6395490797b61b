//! Checks the test vectors in docs/format.md against the code.
//!
//! The vectors were worked out from the page's own rules. A version never changes, so nor do they.

use std::sync::Arc;

use serde::Serialize;
use tempfile::TempDir;

use crate::base::{Buffer, Host, PAGE, record};
use crate::codec::{Code, Codec, Family, PACKET_BYTES};
use crate::member::verdict::{Ending, Erasure, MountId, RootId, Ruling};
use crate::member::{
    Access, Caching, Directory, Disk, FileName, Home, Label, Link, LocalDirectory, Member,
    MemberId, Members, Naming, VolumeId, label,
};
use crate::meta::format::{
    Config, Counters, Damage, Entry, Extent, Generation, Happening, Inode, InodeId, Job, Listed,
    MemberNotes, MemberRecord, Place, RECORD_VERSION, Referenced, Spread, Task, Time, Topic, Total,
};
use crate::meta::key::{Key, Kind, Part};
use crate::meta::{self, JournalCopy, Root};
use crate::store::{
    self, Address, Compression, Donor, Layout, PackedRun, Piece, Run, Segment, SegmentId, Store,
};

const VOLUME: VolumeId = VolumeId([2, 3]);
const MEMBER: MemberId = MemberId(4);
const TOKEN: u64 = 1000;
const EPOCH: u32 = 6;
pub const FILE: InodeId = InodeId(256);
pub const ADDRESS: Address = Address {
    segment: SegmentId((2 << 32) + 1),
    run: Run {
        page: 5,
        bytes: 12480,
    },
    offset: 12416,
};

/// The rows of the first table after a heading, without its header.
pub fn table<const COLUMNS: usize>(heading: &str) -> Vec<[&'static str; COLUMNS]> {
    let page = include_str!("../../docs/format.md");
    let (_, section) = page.split_once(&format!("# {heading}\n")).unwrap();
    let lines = section.lines().skip_while(|line| !line.starts_with('|'));
    let rows = lines.map_while(|line| line.strip_prefix('|')?.strip_suffix('|'));
    let cells = |row: &'static str| Vec::from_iter(row.split('|').map(str::trim));
    rows.skip(2)
        .map(|row| cells(row).try_into().unwrap())
        .collect()
}

pub fn bytes(cell: &str) -> Vec<u8> {
    let digits = cell.replace(['`', ' '], "");
    let byte = |start| u8::from_str_radix(&digits[start..start + 2], 16).unwrap();
    (0..digits.len()).step_by(2).map(byte).collect()
}

fn numbers(cell: &str) -> Vec<u64> {
    let number = |word: &str| u64::from_str_radix(word.trim_start_matches("0x"), 16).unwrap();
    cell.trim_matches('`')
        .split_whitespace()
        .map(number)
        .collect()
}

pub fn encoded(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    record::encode_into(value, &mut bytes);
    bytes
}

fn label() -> Label {
    Label {
        format: 1,
        ..Label::new(VOLUME, MEMBER, TOKEN, EPOCH)
    }
}

fn layout() -> Layout {
    let code = Code::from_parts(Family::Cauchy, 3, 1, 1, &[1, 1, 1]).unwrap();
    Layout::new(&code, PAGE as u64).unwrap()
}

fn segment() -> Segment {
    Segment {
        owed: 1 << 3,
        pages: 2,
        end_page: 7,
        dead_bytes: 300,
        trimmed: true,
        ..Segment::new(
            ADDRESS.segment,
            layout(),
            [7, 8, 4, 9].map(MemberId).into(),
            0,
        )
    }
}

fn ending() -> Ending {
    Ending {
        last: RootId {
            epoch: EPOCH,
            commit: 40,
            random: 9,
        },
        journal: 7,
        records: 2,
        is_closed: true,
        unheard: vec![MEMBER],
    }
}

fn ruling() -> Ruling {
    Ruling::of_newcomer(Erasure::of_empty_directory(true).unwrap())
}

fn labelled_disk() -> (TempDir, Arc<dyn Disk>) {
    let folder = TempDir::new().unwrap();
    let directory = LocalDirectory(folder.path().into());
    let disk = directory.open(Access::Write).unwrap();
    label().write(&*disk, ruling()).unwrap();
    (folder, disk)
}

/// The pages of a table of sealed records.
fn sealed<const ROWS: usize>(heading: &str) -> [Vec<u8>; ROWS] {
    let rows = <[_; ROWS]>::try_from(table(heading)).unwrap();
    rows.map(|[_, sealed]| {
        let mut page = bytes(sealed);
        page.resize(PAGE, 0);
        page
    })
}

#[test]
fn the_root_parses_as_the_page_says() {
    let id = |epoch, commit, random| RootId {
        epoch,
        commit,
        random,
    };
    let mut root = Root::genesis(VOLUME);
    (root.id, root.settled) = (id(7, 41, 11), id(EPOCH, 39, 9));
    (
        root.journal,
        root.length,
        root.table.slot,
        root.table.checksum,
    ) = (7, 8192, 2, 5);
    root.holders = vec![MemberId(1)];
    root.held = [(MemberId(1), 40), (MEMBER, 30)].into();
    (root.endings, root.absentees) = (vec![ending()], [MEMBER].into());
    let [page] = sealed("A wrapped root");
    assert_eq!(Root::parse(&page, None), Some(root));
}

#[test]
fn the_journal_record_is_replayed_as_the_page_says() {
    let [second] = sealed("A wrapped journal record");
    let first = record::seal_bytes(b"twillJNL", &[7, 0, 0]);
    let (_folder, disk) = labelled_disk();
    disk.create(FileName::Journal).unwrap();
    let pages = Buffer::copy_of(&[&first[..], &second].concat());
    (disk.write(FileName::Journal, 0, &pages, Caching::Cached)).unwrap();
    let changes = vec![
        (
            Key::of(Kind::Counters).0.to_vec().into(),
            Some(vec![1, 1, 2, 3].into()),
        ),
        (Key::of(Kind::Orphan).number(FILE.0).0.to_vec().into(), None),
    ];
    let journal = JournalCopy::read(&*disk, None).unwrap();
    assert_eq!(meta::replay(7, &[&journal]), (2, changes));
}

#[test]
fn the_label_seals_and_parses_as_the_page_says() {
    let [old, new, named] = sealed("A wrapped label");
    assert_eq!(Label::parse(&old).unwrap(), label());
    let claimed = Label {
        claim: Some(MountId {
            epoch: EPOCH,
            random: 9,
        }),
        ..label().promising(EPOCH)
    };
    assert_eq!(Label::parse(&new).unwrap(), claimed);
    let home = Some(Home {
        filesystem: Some(7),
        inode: Some(12),
        birth: Some((3, 4)),
        path: 5,
    });
    let naming = Naming {
        rename_count: 1,
        name: "tank".parse().unwrap(),
        fork: 8,
    };
    let whole = Label {
        home,
        naming,
        ..claimed
    };
    assert_eq!(record::seal(&label::MAGIC, &whole)[..], named);
}

#[test]
fn keys_and_values_are_as_the_page_says() {
    let config = Config {
        layout: layout(),
        members: vec![MemberRecord {
            id: MEMBER,
            token: TOKEN,
            path: b"/d".into(),
            leaving: false,
        }],
        next_member: 10,
        last_scrub: Some((1_700_000_000, 2)),
        former_members: Vec::new(),
        notes: Vec::new(),
        earlier_layout: None,
        compression: Compression::Off,
    };
    let time = |seconds, nanoseconds| Time {
        seconds,
        nanoseconds,
    };
    let directory = Inode {
        mode: 0o40755,
        uid: 1000,
        gid: 100,
        links: 2,
        accessed: time(-2, 5),
        modified: time(1_700_000_000, 0),
        ..Inode::default()
    };
    let listed = Listed {
        inode: FILE,
        kind: (libc::S_IFREG >> 12) as u8,
        name: b"a".into(),
    };
    let entry = Entry {
        inode: FILE,
        cookie: 3,
    };
    let extent = Extent {
        length: 64,
        place: Place::Stored(ADDRESS),
        born: Generation(0),
    };
    let donated = Segment {
        salt: 9,
        donors: vec![Donor {
            shard: 2,
            member: MemberId(1),
        }],
        ..segment()
    };
    let packed = Segment {
        is_encrypted: true,
        compression: Compression::Zstd(3),
        saved_bytes: 250_000,
        packed: vec![PackedRun {
            page: 5,
            content_bytes: 262_208,
            lengths: vec![12_144, 0, 64],
        }],
        ..segment()
    };
    let buffered = Extent {
        place: Place::Buffered { position: 2 },
        ..extent
    };
    let referenced = Referenced {
        run_bytes: ADDRESS.run.bytes,
        length: extent.length,
        born: extent.born,
    };
    let damage = Damage {
        run_bytes: ADDRESS.run.bytes,
        ranges: vec![1..2, 3..4],
    };
    let counters = Counters {
        next_inode: 1,
        next_cookie: 2,
        inodes: 3,
        has_totals: false,
    };
    let total = Total {
        spread: Spread::of(&donated),
        segments: 1,
        pages: 2,
        dead_bytes: 300,
        saved_bytes: 0,
    };
    let reshape = Job {
        task: Task::Reshape,
        next: SegmentId(5),
        end: SegmentId(6),
        repaired_blocks: 7,
        accepts_loss: false,
        done_bytes: 0,
        is_paused: false,
        least_m: 0,
        recompresses: false,
    };
    let evacuation = Job {
        task: Task::Evacuate {
            member: MemberId(3),
            successor: Some(MEMBER),
        },
        accepts_loss: true,
        done_bytes: 8,
        ..reshape
    };
    let noted = Config {
        notes: vec![MemberNotes {
            member: MEMBER,
            read_errors: 1,
            write_errors: 2,
            checksum_errors: 3,
            device: Some("/v".into()),
            serial: None,
        }],
        earlier_layout: Some(layout()),
        ..config.clone()
    };
    let undoing = Job {
        is_paused: true,
        least_m: 2,
        ..reshape
    };
    let loss = Happening {
        serial: 1001,
        unix_seconds: 1_700_000_000,
        topic: Topic::Loss,
        message: "a".into(),
    };
    let of_root = |part| Key::of_inode(InodeId::ROOT, part);
    let records = [
        (Key::of(Kind::Config), encoded(&config)),
        (
            Key::of_segment(Kind::Segment, ADDRESS.segment),
            encoded(&segment()),
        ),
        (of_root(Part::Attributes), encoded(&directory)),
        (
            of_root(Part::Listing).number(entry.cookie),
            encoded(&listed),
        ),
        (of_root(Part::Name).bytes(&listed.name), encoded(&entry)),
        (
            Key::of_inode(FILE, Part::Extent).number(70_000),
            encoded(&extent),
        ),
        (
            Key::of_inode(FILE, Part::Extent).number(70_000),
            encoded(&buffered),
        ),
        (Key::reference(ADDRESS, FILE, 70_000), encoded(&referenced)),
        (
            Key::of_segment(Kind::Damage, ADDRESS.segment).number(5),
            encoded(&damage),
        ),
        (Key::of(Kind::Counters), encoded(&counters)),
        (Key::of(Kind::Job).number(1), encoded(&reshape)),
        (Key::of(Kind::Job).number(1), encoded(&evacuation)),
        (
            Key::of_segment(Kind::Segment, ADDRESS.segment),
            encoded(&donated),
        ),
        (
            Key::of(Kind::Ending).number(EPOCH.into()),
            encoded(&ending()),
        ),
        (
            Key::of(Kind::Total).number(record::checksum(&encoded(&total.spread))),
            encoded(&total),
        ),
        (Key::of(Kind::Config), encoded(&noted)),
        (Key::of(Kind::Job).number(1), encoded(&undoing)),
        (Key::of(Kind::HistoryLength), encoded(&1002u64)),
        (Key::of(Kind::History).number(1), encoded(&loss)),
        (
            Key::of_segment(Kind::Segment, ADDRESS.segment),
            encoded(&packed),
        ),
    ];
    assert_eq!(encoded(&[Task::Scrub, Task::Compact]), [0, 1]);
    let rows = table("Keys and values");
    assert_eq!(rows.len(), records.len());
    for ([what, page_key, page_value], (key, record)) in rows.into_iter().zip(records) {
        assert_eq!(bytes(page_key), key.0[..], "{what}");
        // The records of version 1 end before the fields that came later.
        let (mut on_page, value) = (bytes(page_value), [vec![RECORD_VERSION], record].concat());
        on_page.resize(on_page.len().max(value.len()), 0);
        assert_eq!(on_page, value, "{what}");
    }
}

/// Reads the extent through a store whose one member has only this block and checksum.
fn read_block(salt: u64, block: &[u8], checksum: &[u8]) -> Result<Vec<u8>, store::Error> {
    const BLOCK_OFFSET: usize = 24580;
    let mut shard = Buffer::zeroed(BLOCK_OFFSET.next_multiple_of(PAGE));
    let frame = [block, checksum].concat();
    shard[BLOCK_OFFSET..][..frame.len()].copy_from_slice(&frame);

    let (folder, disk) = labelled_disk();
    let file = ADDRESS.segment.file();
    disk.create(file).unwrap();
    disk.write(file, 0, &shard, Caching::Cached).unwrap();

    let (host, members) = (Arc::new(Host::simulated(0)), Arc::new(Members::default()));
    let member = Member::new(MEMBER, TOKEN, folder.path().into());
    let (presence, counts) = (disk.check().unwrap(), Arc::clone(&member.counts));
    let link = Link::new(disk, label(), presence, counts, &host);
    link.rule(ruling());
    member.attach(link);
    members.insert(member);
    let mut out = vec![0; block.len()];
    Store::new(VOLUME, EPOCH, members, host).read(vec![Piece {
        segment: Arc::new(Segment { salt, ..segment() }),
        address: ADDRESS,
        out: &mut out,
    }])?;
    Ok(out)
}

#[test]
fn the_store_accepts_the_checksum_on_the_page_and_no_other() {
    for [salt, _, _, checksum] in table("A block") {
        let (salt, block, mut checksum) =
            (numbers(salt)[0], Vec::from_iter(0..64), bytes(checksum));
        assert_eq!(read_block(salt, &block, &checksum), Ok(block.clone()));
        checksum[0] ^= 1;
        assert_eq!(read_block(salt, &block, &checksum), Err(store::Error::Lost));
    }
}

/// The store never shows its salt, so this follows the page's formulas.
#[test]
fn the_salt_and_the_crc_on_the_page_lead_to_its_checksum() {
    let mix = |v: u64| {
        let v = v.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let v = (v ^ (v >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let v = (v ^ (v >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        v ^ (v >> 31)
    };
    let place = [
        VOLUME.0[0],
        VOLUME.0[1],
        ADDRESS.segment.0,
        ADDRESS.run.page.into(),
    ];
    let (crc, shard, block) = (crc_fast::crc32_iscsi(&Vec::from_iter(0..64)), 2, 1);
    for [start, page_salt, page_crc, page_checksum] in table("A block") {
        let salt = (place.into_iter()).fold(numbers(start)[0], |salt, v| mix(salt ^ v));
        let checksum = crc ^ mix(salt ^ ((shard << 32) | block)) as u32;
        assert_eq!(numbers(page_salt), [salt]);
        assert_eq!(numbers(page_crc), [u64::from(crc)]);
        assert_eq!(bytes(page_checksum), checksum.to_le_bytes());
    }
}

#[test]
fn each_code_has_the_number_and_the_parity_on_the_page() {
    const K: usize = 3;
    let packet = |number: u64| (number as u16).to_le_bytes().repeat(PACKET_BYTES / 2);
    let mut families = Vec::new();
    for [number, name, w, coefficients, p, q, r] in table("A cell of each code") {
        let expected: Vec<Vec<u8>> = [p, q, r]
            .into_iter()
            .filter(|cell| !cell.is_empty())
            .map(|cell| numbers(cell).into_iter().flat_map(packet).collect())
            .collect();
        let (family, w) = (name.to_lowercase().parse().unwrap(), w.parse().unwrap());
        let code = Code::from_parts(family, K, expected.len(), w, &bytes(coefficients)).unwrap();
        let stored = encoded(&Layout::new(&code, PAGE as u64).unwrap());
        assert_eq!(stored[0].to_string(), number, "{name}");

        let data: Vec<_> = (0..K * w).flat_map(|bit| packet(1 << bit)).collect();
        let data: Vec<_> = data.chunks(code.cell_bytes()).collect();
        let mut parity = vec![vec![0; code.cell_bytes()]; code.m()];
        let mut outputs: Vec<_> = parity.iter_mut().map(Vec::as_mut_slice).collect();
        Codec::new(code)
            .unwrap()
            .encode(&data, &mut outputs)
            .unwrap();
        assert_eq!(parity, expected, "{name}");
        families.push(family);
    }
    assert_eq!(families, Family::ALL);
}
