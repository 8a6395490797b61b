//! Writes a snapshot as a stream, whole or as its difference from an older one.

use std::io::Write;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::names::find;
use super::stream::{Failure, Frame, LARGEST_DATA_BYTES, Writer, parse_token};
use super::twins::Twins;
use crate::base::Buffer;
use crate::fs::snapshots::{Action, Comparison, Description, Edit, Resumption, Subject, explain};
use crate::fs::{Errno, Filesystem};
use crate::meta::format::{Inode, InodeId, Transfer};
use crate::text;
use crate::volume::{Error, Refusal};

type Outcome = Result<(), Failure>;

/// What to send.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Parcel {
    pub name: String,
    pub since: Option<String>,
    pub token: Option<String>,
}

struct Sender<'a, W> {
    fs: &'a Filesystem,
    comparison: &'a Comparison<'a>,
    stream: Writer<W>,
    twins: Twins,
    buffer: Buffer,
}

pub fn send(fs: &Filesystem, parcel: &Parcel, output: impl Write) -> super::Result<()> {
    let new = find(fs, &parcel.name)?;
    let old = parcel.since.as_deref().map(|it| find(fs, it)).transpose()?;
    if let Some(since) = parcel.since.as_ref().filter(|_| old >= Some(new)) {
        let message = format!(
            "{since} is not older than {}; give --since an older snapshot",
            parcel.name
        );
        return Err(Error::new(Refusal::Usage, message));
    }
    let comparison = &fs.compare((old, Some(new))).map_err(explain)?;
    let transfer = fs.with_timeline(|timeline| {
        let (snapshot, base) = (timeline.get(new)?, old.and_then(|old| timeline.get(old)));
        Some(Transfer {
            name: snapshot.name.clone(),
            identity: snapshot.identity,
            created_unix_seconds: snapshot.created_unix_seconds,
            next_inode: snapshot.next_inode,
            base: base.map(|it| (it.name.clone(), it.identity)),
        })
    });
    let transfer = transfer.ok_or_else(|| explain(Errno(libc::ESTALE)))?;
    let from = parcel
        .token
        .as_ref()
        .map_or(Some(Resumption::default()), |it| parse_token(&transfer, it));
    let from = from.ok_or_else(|| {
        let message = "the token is not for this transfer; give the NAME and --since of the one that was cut short, or leave --resume out";
        Error::new(Refusal::Usage, message)
    })?;
    let mut sender = Sender {
        fs,
        comparison,
        stream: Writer::new(output).map_err(Failure::from)?,
        twins: Twins::new(),
        buffer: Buffer::dirty(LARGEST_DATA_BYTES),
    };
    Ok(sender.send_all(transfer, from)?)
}

fn describe(inode: &Inode, is_new: bool) -> Description {
    Description {
        is_new,
        mode: inode.mode,
        uid: inode.uid,
        gid: inode.gid,
        device: inode.device,
        size: inode.size,
        accessed: inode.accessed,
        modified: inode.modified,
        changed: inode.changed,
        target: Bytes::new(),
    }
}

impl<W: Write> Sender<'_, W> {
    fn send_all(&mut self, transfer: Transfer, from: Resumption) -> Outcome {
        let comparison = self.comparison;
        self.stream.write(&Frame::Begin(transfer, from), &[])?;
        if from.pass == 0 {
            comparison.each_inode(from.inode, |subject| {
                let offset = if subject.id.0 == from.inode {
                    from.offset
                } else {
                    0
                };
                self.send_contents(subject, offset)?;
                comparison.each_entry(subject, |name, [before, _]| match before {
                    Some(_) => self.emit(
                        subject.id,
                        Action::Unlink {
                            name: Bytes::copy_from_slice(name),
                        },
                    ),
                    None => Ok(()),
                })
            })?;
        }
        if from.pass <= 1 {
            // With all the old names gone, no new one can meet them or close a circle.
            comparison.each_inode(if from.pass == 1 { from.inode } else { 0 }, |subject| {
                comparison.each_entry(subject, |name, [_, after]| match after {
                    Some(child) => self.emit(
                        subject.id,
                        Action::Link {
                            name: Bytes::copy_from_slice(name),
                            child,
                        },
                    ),
                    None => Ok(()),
                })
            })?;
        }
        Ok(self.stream.write(&Frame::End, &[])?)
    }

    fn emit(&mut self, inode: InodeId, action: Action) -> Outcome {
        Ok(self
            .stream
            .write(&Frame::Edit(Edit { inode, action }), &[])?)
    }

    fn send_contents(&mut self, subject: &Subject, offset: u64) -> Outcome {
        let (Some(after), id, comparison) = (subject.after, subject.id, self.comparison) else {
            return Ok(());
        };
        let mut description = describe(&after, subject.before.is_none() && id != InodeId::ROOT);
        if description.is_new && after.kind() == libc::S_IFLNK {
            description.target = self.fs.read_link(comparison.node_after(id))?;
        }
        if subject
            .before
            .is_none_or(|before| describe(&before, false) != description)
        {
            self.emit(id, Action::Describe(description))?;
        }
        comparison.each_attribute(subject, |name, value| {
            self.emit(
                id,
                Action::Attribute {
                    name: Bytes::copy_from_slice(name),
                    value,
                },
            )
        })?;
        comparison.each_range(subject, offset, |range| self.send_range(subject, range))
    }

    fn send_range(&mut self, subject: &Subject, mut rest: Range<u64>) -> Outcome {
        // Data that has been found and not sent yet. It ends where the rest begins.
        let mut unsent = rest.start;
        let mut unsearched = rest.clone();
        while !unsearched.is_empty() {
            let (extents, reached) = self.comparison.extents(subject.id, &unsearched)?;
            unsearched.start = reached;
            for extent in extents {
                while let Some(part) = extent.clipped(&rest) {
                    if part.start > rest.start {
                        self.send_data(subject.id, unsent..rest.start)?;
                        self.send_hole(subject, rest.start..part.start)?;
                        unsent = part.start;
                    }
                    rest.start = part.end();
                    if let Some((offset, length, clone)) =
                        self.twins.find(self.comparison, &part)?
                    {
                        self.send_data(subject.id, unsent..offset)?;
                        self.emit(subject.id, clone)?;
                        (unsent, rest.start) = (offset + length, offset + length);
                    }
                }
            }
            // The search for twins of a large file must not keep the stream silent.
            let whole_frames =
                (rest.start - unsent) / LARGEST_DATA_BYTES as u64 * LARGEST_DATA_BYTES as u64;
            self.send_data(subject.id, unsent..unsent + whole_frames)?;
            unsent += whole_frames;
        }
        self.send_data(subject.id, unsent..rest.start)?;
        self.send_hole(subject, rest)
    }

    fn send_hole(&mut self, subject: &Subject, range: Range<u64>) -> Outcome {
        // The receiver has nothing beyond the old size.
        let (offset, end) = (
            range.start,
            range.end.min(subject.before.map_or(0, |it| it.size)),
        );
        match end.saturating_sub(offset) {
            0 => Ok(()),
            length => self.emit(subject.id, Action::Punch { offset, length }),
        }
    }

    fn send_data(&mut self, inode: InodeId, range: Range<u64>) -> Outcome {
        let node = self.comparison.node_after(inode);
        for offset in range.clone().step_by(LARGEST_DATA_BYTES) {
            let length = (range.end - offset).min(LARGEST_DATA_BYTES as u64) as u32;
            let data = &mut self.buffer[..length as usize];
            if self.fs.read(node, offset, data) != Ok(data.len()) {
                let path = self.comparison.paths(self.comparison.new, inode)?.pop();
                return Err(Failure::Volume(Error::other(format!(
                    "{} cannot be read in the snapshot; `twillfs status` shows what is wrong",
                    text::plain(String::from_utf8_lossy(&path.unwrap_or_default()))
                ))));
            }
            let action = Action::Write { offset, length };
            self.stream
                .write(&Frame::Edit(Edit { inode, action }), data)?;
        }
        Ok(())
    }
}
