//! Applies a stream. Until its last byte has been checked, the files stay as they were.

use std::io::Read;

use serde::{Deserialize, Serialize};

use super::Result;
use super::names::check_name;
use super::stream::{Flaw, Frame, Reader, token};
use crate::fs::snapshots::{Import, Renewed, Resumption, explain};
use crate::fs::{Errno, Filesystem};
use crate::meta::FIRST_COOKIE;
use crate::meta::format::{Generation, InodeId, Transfer};
use crate::text;
use crate::volume::Error;

/// A transfer that is running, or whose stream has ended too soon.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unfinished {
    pub name: String,
    pub since: Option<String>,
    pub token: String,
}

enum Setback {
    /// What has been applied is worth keeping.
    Passing(Error),
    /// The transfer has to begin again.
    Final(String),
}

/// No sender writes such a stream for these files.
fn misfit(step: &str) -> Setback {
    Setback::Final(format!(
        "the stream does not fit this volume ({step}); if twillfs made it, send the snapshot whole to a new volume"
    ))
}

impl From<Flaw> for Setback {
    fn from(flaw: Flaw) -> Self {
        Self::Passing(Error::other(flaw.to_string()))
    }
}

fn setback(errno: Errno, step: impl FnOnce() -> String) -> Setback {
    match errno.0 {
        libc::ENOSPC | libc::EIO | libc::EROFS => Setback::Passing(explain(errno)),
        libc::EBUSY => Setback::Final(
            "a file on this volume is deleted and still open; close it, and send again".into(),
        ),
        _ => misfit(&format!("{}: {errno}", step())),
    }
}

fn claim(fs: &Filesystem) -> Result<Import<'_>> {
    if !fs.volume.space.is_writable() {
        return Err(explain(Errno(libc::EROFS)));
    }
    fs.import().ok_or_else(|| {
        Error::other("another `receive` is running on this volume; wait for it, or end it")
    })
}

pub fn unfinished(fs: &Filesystem) -> Result<Option<Unfinished>> {
    let unfinished = fs.unfinished_transfer().map_err(explain)?;
    Ok(unfinished.map(|(transfer, from)| Unfinished {
        token: token(&transfer, from),
        since: transfer.base.map(|it| it.0),
        name: transfer.name,
    }))
}

/// Gives up the unfinished transfer, and returns its name.
pub fn abort(fs: &Filesystem) -> Result<Option<String>> {
    let (import, unfinished) = (claim(fs)?, unfinished(fs)?);
    import.undo()?;
    fs.volume
        .committer
        .sync()
        .map(|()| unfinished.map(|it| it.name))
}

/// Returns the name of the new snapshot, once that is durable.
pub fn receive(
    fs: &Filesystem,
    input: impl Read,
    renew: &mut dyn FnMut(Renewed<'_>),
) -> Result<String> {
    let refuse = |flaw: Flaw| Error::other(format!("nothing has been received: {flaw}"));
    let mut stream = Reader::new(input).map_err(refuse)?;
    let (Frame::Begin(transfer, from), _) = stream.read().map_err(refuse)? else {
        return Err(refuse(Flaw::Corrupt(0)));
    };
    for name in [Some(&transfer.name), transfer.base.as_ref().map(|it| &it.0)]
        .into_iter()
        .flatten()
    {
        check_name(name).map_err(|error| Error::other(error.to_string()))?;
    }
    let mut import = claim(fs)?;
    let outcome = match fs.unfinished_transfer().map_err(explain)? {
        Some((unfinished, reached)) if unfinished == transfer && from <= reached => import.resume(),
        _ if from != Resumption::default() => {
            return Err(Error::other(format!(
                "the stream leaves out a part of {} that this volume has not got; send it without --resume, or with the token that `twillfs receive --token` prints",
                transfer.name
            )));
        }
        _ => prepare(fs, &import, &transfer).map(|()| import.begin(&transfer))?,
    };
    let outcome = outcome.map_err(|errno| setback(errno, || "at its start".into()));
    let setback = match outcome.and_then(|()| apply_all(&mut import, &mut stream)) {
        Err(Setback::Final(cause)) => {
            import.undo()?;
            return Err(Error::other(format!("nothing has been received: {cause}")));
        }
        Err(Setback::Passing(error)) => error,
        Ok(()) => match import.finish(&transfer, renew) {
            Ok(()) => return fs.volume.committer.sync().map(|()| transfer.name),
            Err(error) => error,
        },
    };
    // The token has to hold after a crash too.
    let _ = fs.volume.committer.sync();
    Err(match unfinished(fs) {
        Ok(Some(Unfinished { token, .. })) => Error::new(
            setback.refusal,
            format!(
                "{setback}. The files are as they were. To go on from there, repeat the `send` with --resume {token}. `twillfs receive --abort` frees what has arrived"
            ),
        ),
        _ => setback,
    })
}

fn apply_all(
    import: &mut Import<'_>,
    stream: &mut Reader<impl Read>,
) -> std::result::Result<(), Setback> {
    loop {
        match stream.read()? {
            (Frame::Edit(edit), data) => (import.apply(&edit, data))
                .map_err(|errno| setback(errno, || format!("at inode {}", edit.inode.0)))?,
            (Frame::Begin(..), _) => return Err(misfit("it begins twice")),
            (Frame::End, _) => break,
        }
    }
    stream.require_end()?;
    import
        .remove_nameless()
        .map_err(|errno| setback(errno, || "at its end".into()))
}

/// Holds the files still, if they are the ones that the stream starts from.
fn prepare(fs: &Filesystem, import: &Import<'_>, transfer: &Transfer) -> Result<()> {
    let base = find_base(fs, transfer)?;
    // A refusal should neither disturb the volume's users nor cost another transfer.
    require_unchanged(fs, transfer, base)?;
    import.anchor(&transfer.name)?;
    require_unchanged(fs, transfer, base).or_else(|refusal| import.undo().and(Err(refusal)))
}

fn find_base(fs: &Filesystem, transfer: &Transfer) -> Result<Option<Generation>> {
    let name = &transfer.name;
    fs.with_timeline(|timeline| {
        let with = |identity| timeline.listed(..).find(|it| it.1.identity == identity);
        let newest = timeline.listed(..).next_back().map(|it| &it.1.name);
        let refusal = match (&transfer.base, newest) {
            _ if with(transfer.identity).is_some() => format!("the volume has received {name} already"),
            _ if timeline.named(name).is_some() => {
                format!("the volume has another snapshot named {name}; delete that one first")
            }
            (Some((_, base)), _) if let Some((base, _)) = with(*base) => return Ok(Some(base)),
            // No inode of the stream may be another file in an older snapshot.
            (None, _) if timeline.listed(..).all(|it| it.1.next_inode <= InodeId::ROOT.0 + 1) => return Ok(None),
            (Some((base, _)), None) => format!(
                "the stream has only the changes since {base}, and this volume has no snapshot; send {name} without --since"
            ),
            (Some((base, _)), Some(newest)) => format!(
                "the stream has only the changes since the sender's {base}, which this volume lacks; send --since a snapshot that both have. The newest here is {newest}"
            ),
            (None, _) => "a whole snapshot needs an empty volume, and this one has snapshots; send --since one that both have, or delete them".into(),
        };
        Err(Error::other(refusal))
    })
}

fn require_unchanged(fs: &Filesystem, transfer: &Transfer, base: Option<Generation>) -> Result<()> {
    let Some(base) = base else {
        let mut is_empty = true;
        let note = |_, _: &_| {
            is_empty = false;
            false
        };
        fs.list(InodeId::ROOT, FIRST_COOKIE - 1, note)
            .map_err(explain)?;
        return is_empty.then_some(()).ok_or_else(|| {
            Error::other("a whole snapshot needs an empty volume, and this one has files; receive it on a new volume")
        });
    };
    if !fs
        .compare((Some(base), None))
        .and_then(|it| it.has_differences())
        .map_err(explain)?
    {
        return Ok(());
    }
    let base = text::shell_word(transfer.base.as_ref().map_or("", |it| &it.0));
    Err(Error::other(format!(
        "the volume has changed since {base}, which the stream builds on. `twillfs snapshot diff MOUNTPOINT {base}` shows how. If it has received a later snapshot, send --since that. To give the changes up, unmount it and run `twillfs snapshot rollback SOURCE {base}`"
    )))
}
