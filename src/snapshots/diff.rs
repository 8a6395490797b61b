//! The paths that differ between two snapshots.

use std::io;

use serde::{Deserialize, Serialize};

use super::Result;
use super::names::find;
use super::stream::Failure;
use crate::fs::snapshots::{Comparison, Subject, explain};
use crate::fs::{self, Filesystem};
use crate::meta::format::{Generation, Inode, InodeId};
use crate::volume::{Error, Refusal};

/// The names of a file that has more are reported as removed and added.
const MOST_PAIRED_NAMES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Removed,
    Renamed,
    Added,
    Changed,
}

/// Paths are from the volume's root.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Difference {
    pub path: String,
    pub change: Change,
    /// Of a rename.
    pub from: Option<String>,
}

type Name = (InodeId, Vec<u8>);

struct Differ<'a> {
    comparison: &'a Comparison<'a>,
    report: &'a mut dyn FnMut(Difference) -> io::Result<()>,
}

/// In no order. With no `new`, it compares with the live files.
pub fn diff(
    fs: &Filesystem,
    (old, new): (&str, Option<&str>),
    report: &mut dyn FnMut(Difference) -> io::Result<()>,
) -> Result<()> {
    let span = (
        Some(find(fs, old)?),
        new.map(|new| find(fs, new)).transpose()?,
    );
    if let Some(new) = new.filter(|_| span.0 > span.1) {
        let message = format!("{old} is newer than {new}; give the older snapshot first");
        return Err(Error::new(Refusal::Usage, message));
    }
    let comparison = &fs.compare(span).map_err(explain)?;
    let mut differ = Differ { comparison, report };
    let outcome = comparison.each_inode(0, |subject| {
        differ.report_contents(subject)?;
        comparison.each_entry(subject, |name, inodes| {
            differ.report_entry((subject.id, name.into()), inodes)
        })
    });
    Ok(outcome?)
}

impl Differ<'_> {
    fn tell(
        &mut self,
        change: Change,
        path: Option<String>,
        from: Option<String>,
    ) -> std::result::Result<(), Failure> {
        // A live file may have gone meanwhile.
        Ok(path.map_or(Ok(()), |path| {
            (self.report)(Difference { path, change, from })
        })?)
    }

    fn path(
        &self,
        as_of: Option<Generation>,
        (directory, name): &Name,
    ) -> fs::Result<Option<String>> {
        let path = match *directory {
            InodeId::ROOT => Some(name.clone()),
            _ => (self.comparison.paths(as_of, *directory)?.pop())
                .map(|it| [&it[..], b"/", name].concat()),
        };
        Ok(path.map(|it| String::from_utf8_lossy(&it).into()))
    }

    fn report_contents(&mut self, subject: &Subject) -> std::result::Result<(), Failure> {
        let (Some(before), Some(after), comparison) =
            (subject.before, subject.after, self.comparison)
        else {
            return Ok(());
        };
        // A directory's time follows its entries, which are reported themselves.
        let seen = |it: Inode| {
            (
                it.mode,
                it.uid,
                it.gid,
                it.size,
                (!it.is_directory()).then_some(it.modified),
            )
        };
        if seen(before) == seen(after) && !comparison.has_other_contents(subject)? {
            return Ok(());
        }
        let mut paths = comparison.paths(comparison.new, subject.id)?;
        paths.extend((subject.id == InodeId::ROOT).then(|| ".".into()));
        let spelt = |path: &Vec<u8>| Some(String::from_utf8_lossy(path).into());
        paths
            .iter()
            .try_for_each(|path| self.tell(Change::Changed, spelt(path), None))
    }

    /// Each name that the inode has lost, with one that it has gained.
    fn renames(&self, id: InodeId) -> fs::Result<Vec<(Name, Name)>> {
        let names = |as_of| self.comparison.names(as_of, id, MOST_PAIRED_NAMES + 1);
        let (before, after) = (names(self.comparison.old)?, names(self.comparison.new)?);
        if before.len().max(after.len()) > MOST_PAIRED_NAMES {
            return Ok(Vec::new());
        }
        let lost = before.iter().filter(|it| !after.contains(it)).cloned();
        Ok(lost
            .zip(after.iter().filter(|it| !before.contains(it)).cloned())
            .collect())
    }

    fn report_entry(
        &mut self,
        name: Name,
        inodes: [Option<InodeId>; 2],
    ) -> std::result::Result<(), Failure> {
        let (old, new) = (self.comparison.old, self.comparison.new);
        let [mut removed, mut added] = inodes;
        if let Some(id) = removed
            && let Some((_, to)) = self.renames(id)?.into_iter().find(|it| it.0 == name)
        {
            self.tell(
                Change::Renamed,
                self.path(new, &to)?,
                self.path(old, &name)?,
            )?;
            removed = None;
        }
        if let Some(id) = added
            && self.renames(id)?.iter().any(|it| it.1 == name)
        {
            added = None;
        }
        let is_file = |as_of, id| {
            fs::Result::Ok(
                self.comparison
                    .inode(as_of, id)?
                    .is_some_and(|it| it.is_file()),
            )
        };
        // Editors save by putting a new file in the place of the old.
        if let (Some(removed), Some(added)) = (removed, added)
            && is_file(old, removed)?
            && is_file(new, added)?
        {
            return self.tell(Change::Changed, self.path(new, &name)?, None);
        }
        for (change, as_of, id) in [(Change::Removed, old, removed), (Change::Added, new, added)] {
            if id.is_some() {
                self.tell(change, self.path(as_of, &name)?, None)?;
            }
        }
        Ok(())
    }
}
