//! Reads a member's log. Nothing here writes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::client::Client;
use super::format::{Flaw, Folder, Header, MARKER, ObjectId, Record};
use super::index::Index;
use super::objects::Fault;
use super::tenancy::Tenancy;
use crate::base::Pool;

/// A writer may delete records while they are being read.
const TRIES: usize = 4;
/// Far more than a writer leaves.
const MOST_RECORDS: u64 = 1 << 16;
const RECORDS_AT_ONCE: usize = 64;

/// The end of a log.
pub struct Tip {
    pub last: Record,
    /// The objects beside it that nothing needs.
    pub litter: Vec<String>,
}

#[derive(Default)]
pub struct Contents {
    pub index: Index,
    pub inline: BTreeMap<ObjectId, Bytes>,
    /// Of the last record.
    pub header: Option<Header>,
    /// Of the records after the base.
    pub tail_bytes: usize,
    pub litter: Vec<String>,
}

fn damaged(name: &str) -> Fault {
    Fault::Refused(format!(
        "its object {name} is damaged or missing; delete all under the prefix, and `replace` the member"
    ))
}

pub fn read_marker(client: &Client) -> Result<Option<Folder>, Fault> {
    match client.get(MARKER, None) {
        Err(Fault::Absent) => Ok(None),
        Ok(torn) if torn.is_empty() => Ok(None),
        found => Folder::from_marker(&found?)
            .map(Some)
            .map_err(Fault::Refused),
    }
}

/// The one that the marker names, or if that has been deleted, the first that has objects.
pub fn find_folder(client: &Client, tenancy: &Tenancy) -> Result<Option<Folder>, Fault> {
    let mut folder = read_marker(client)?;
    if folder.is_none() {
        client.visit("", None, |name, _| {
            folder = Folder::holding(name);
            false
        })?;
        folder.take_if(|it| tenancy.vanished.lock().contains(it));
    }
    Ok(folder)
}

/// `None` if it is torn.
fn read_record(client: &Client, folder: Folder, number: u64) -> Result<Option<Record>, Fault> {
    let name = folder.record(number);
    match Record::decode(client.get(&name, None)?) {
        Ok(it) if (it.header.folder, it.header.number) == (folder, number) => Ok(Some(it)),
        Err(Flaw::Torn) => Ok(None),
        _ => Err(damaged(&name)),
    }
}

/// Repeats a reading that has missed a record.
fn steadily<T>(folder: Folder, read: impl Fn() -> Result<T, Fault>) -> Result<T, Fault> {
    let mut outcomes = (0..TRIES).map(|_| read());
    let outcome = outcomes.find(|it| !matches!(it, Err(Fault::Absent)));
    outcome.unwrap_or_else(|| Err(damaged(&format!("in {}", folder.log()))))
}

fn try_tip(client: &Client, folder: Folder) -> Result<Option<Tip>, Fault> {
    let mut litter = client.list(&folder.log(), None)?;
    let numbers = BTreeSet::from_iter(litter.iter().filter_map(|it| folder.parse_record(it)));
    let mut whole =
        (numbers.iter().rev()).filter_map(|&it| read_record(client, folder, it).transpose());
    let Some(last) = whole.next().transpose()? else {
        return Ok(None);
    };
    let fences = BTreeSet::from_iter(&last.header.fences);
    litter.retain(|name| match folder.parse_record(name) {
        Some(number) => number < last.header.base && !fences.contains(&number),
        None => name.starts_with(&(folder.log() + "knock-")),
    });
    Ok(Some(Tip { last, litter }))
}

/// `None` if it has no record.
pub fn read_tip(client: &Client, folder: Folder) -> Result<Option<Tip>, Fault> {
    steadily(folder, || try_tip(client, folder))
}

/// Reads up to `tip`, or if that has been overtaken and cleared away, up to the present one.
pub fn read_contents(client: &Client, pool: &Arc<Pool>, tip: Tip) -> Result<Contents, Fault> {
    let (folder, known) = (tip.last.header.folder, std::cell::Cell::new(Some(tip)));
    steadily(folder, || match known.take() {
        Some(tip) => replay(client, pool, tip),
        None => replay(client, pool, try_tip(client, folder)?.ok_or(Fault::Absent)?),
    })
}

fn replay(client: &Client, pool: &Arc<Pool>, tip: Tip) -> Result<Contents, Fault> {
    let Header {
        folder,
        base,
        number,
        ..
    } = tip.last.header;
    if number - base > MOST_RECORDS {
        return Err(damaged(&folder.record(number)));
    }
    let mut contents = Contents {
        litter: tip.litter,
        ..Contents::default()
    };
    for numbers in Vec::from_iter(base..number).chunks(RECORDS_AT_ONCE) {
        let start = |&number: &u64| {
            let client = client.clone();
            pool.compute(move || read_record(&client, folder, number))
        };
        for record in Vec::from_iter(numbers.iter().map(start)) {
            record.wait()?.map_or(Ok(()), |it| contents.add(it))?;
        }
    }
    contents.add(tip.last)?;
    Ok(contents)
}

impl Contents {
    fn add(&mut self, record: Record) -> Result<(), Fault> {
        let Header {
            folder,
            number,
            previous,
            base,
            ..
        } = record.header;
        // A record that was whole once, and has been cut short since, must not pass for torn.
        if !self
            .header
            .as_ref()
            .map_or(number == base, |it| Some(it.number) == previous)
        {
            return Err(damaged(&folder.record(previous.unwrap_or(base))));
        }
        if number > base {
            self.tail_bytes += record.inline.as_ref().map_or(0, |it| it.1.len());
        }
        self.inline.extend(record.inline);
        (record.changes.into_iter()).for_each(|change| self.index.apply(change));
        for dead in self.index.take_dead() {
            self.inline.remove(&dead);
        }
        self.header = Some(record.header);
        Ok(())
    }
}
