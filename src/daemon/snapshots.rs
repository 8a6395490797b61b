//! The calls on snapshots, and the schedule.

use std::io::{self, BufReader, BufWriter, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::base::sync::Instant;
use crate::control::chunks::Chunks;
use crate::control::protocol::{SnapshotCall, answer, send};
use crate::fuse::KernelCache;
use crate::jobs::Jobs;
use crate::meta::format::Topic;
use crate::snapshots::{self, Scheduler};
use crate::volume::Error;

/// Small frames are gathered up to this, and the data of large ones passes straight through.
const GATHERED_BYTES: usize = 128 << 10;
const SOCKET_BUFFER_BYTES: usize = 4 << 20;
const RETRY_PAUSE: Duration = Duration::from_secs(60);

pub fn serve(
    call: SnapshotCall,
    jobs: &Jobs,
    cache: &KernelCache,
    reader: &mut BufReader<&UnixStream>,
) -> io::Result<()> {
    let (stream, fs) = (*reader.get_ref(), &*jobs.fs);
    match call {
        SnapshotCall::Take(name) => answer(stream, jobs.take_snapshot(name.as_deref())),
        SnapshotCall::List => answer(stream, jobs.snapshots()),
        SnapshotCall::Forecast(names) => answer(stream, jobs.forecast_deletion(&names)),
        SnapshotCall::Delete(names) => answer(stream, jobs.delete_snapshots(&names)),
        SnapshotCall::Diff(old, new) => in_chunks(stream, |output| {
            snapshots::diff(fs, (&old, new.as_deref()), &mut |it| {
                send(&mut *output, &it)
            })
        }),
        SnapshotCall::Send(parcel) => {
            in_chunks(stream, |output| snapshots::send(fs, &parcel, output))
        }
        SnapshotCall::Unfinished => answer(stream, snapshots::unfinished(fs)),
        SnapshotCall::Abort => answer(stream, snapshots::abort(fs)),
        SnapshotCall::Receive => {
            let input = BufReader::with_capacity(GATHERED_BYTES, reader);
            let received = snapshots::receive(fs, input, &mut |it| cache.renew(it));
            let _ = jobs.refresh_unfinished();
            if let Err(error) = &received {
                log::warn!("receive: {error}");
                jobs.volume
                    .history
                    .record(Topic::Result, format!("receive has failed: {error}"));
            }
            answer(
                stream,
                received.map_err(|error| jobs.blame_snapshots(error)),
            )?;
            // What is left of a stream that was refused must not be taken for calls.
            Err(io::ErrorKind::ConnectionAborted.into())
        }
    }
}

fn in_chunks(
    stream: &UnixStream,
    produce: impl FnOnce(&mut dyn Write) -> Result<(), Error>,
) -> io::Result<()> {
    // The reader sets the pace, and may be a pager or a slow network.
    stream.set_write_timeout(None)?;
    let _ = rustix::net::sockopt::set_socket_send_buffer_size(stream, SOCKET_BUFFER_BYTES);
    let mut output = BufWriter::with_capacity(GATHERED_BYTES, Chunks(stream));
    let outcome = produce(&mut output);
    output.into_inner()?.end()?;
    answer(stream, outcome)
}

/// What to call a few times a second.
pub fn keep_schedule() -> impl FnMut(&Jobs) {
    let (mut scheduler, mut failed_at) = (Scheduler::default(), None::<Instant>);
    move |jobs| {
        if jobs.is_stopping() || failed_at.is_some_and(|it| it.elapsed() < RETRY_PAUSE) {
            return;
        }
        if let Err(error) = scheduler.tick(&jobs.fs, jobs.volume.host.now()) {
            log::warn!(
                "cannot take a scheduled snapshot: {}",
                jobs.blame_snapshots(error)
            );
            failed_at = Some(Instant::now());
        }
    }
}
