//! Opens a prefix, and decides whether whoever had it last is in the way.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;

use super::claim::claim_after;
use super::client::Client;
use super::disk::BucketDisk;
use super::format::{Folder, Header, MARKER, Record};
use super::load::{Contents, Tip, find_folder, read_contents, read_marker, read_tip};
use super::objects::{Fault, Objects, Putting};
use super::session::{Session, size_by};
use super::tenancy::{Life, Tenancy, Terms};
use crate::base::sync::{self, Instant, Mutex};
use crate::base::{Host, Pool};
use crate::member::Meter;
use crate::member::{Access, Backing, Directory, Disk, Glance};

const MOST_FETCHERS: usize = 16;
/// Whoever waits for a daemon to exit asks again at once.
const BUSY_PAUSE: Duration = Duration::from_millis(300);
/// A writer that is ahead of this many claims in a row is asked to stop.
const CLAIMS_BEFORE_KNOCKING: usize = 3;
const MOST_CLAIMS: usize = 40;
/// Between looks at a prefix that has no usable member. Requests that arrive are paid for.
const SHORTEST_REST: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(480);

pub struct BucketDirectory {
    path: PathBuf,
    backing: Backing,
    pub(super) client: Client,
    tenancy: Arc<Tenancy>,
    terms: Terms,
    expects_takeover: AtomicBool,
    has_opened: AtomicBool,
    rest: Mutex<Rest>,
}

struct Rest {
    /// Rises when another look is due.
    round: u64,
    since: Instant,
    length: Duration,
}

impl BucketDirectory {
    pub fn new(
        (path, backing): (PathBuf, Backing),
        (objects, meter): (Arc<dyn Objects>, Arc<Meter>),
        (tenancy, host): (Arc<Tenancy>, Arc<Host>),
        terms: Terms,
    ) -> Self {
        Self {
            path,
            backing,
            client: Client {
                objects,
                meter,
                host,
            },
            tenancy,
            terms,
            expects_takeover: AtomicBool::new(false),
            has_opened: AtomicBool::new(false),
            rest: Mutex::new(Rest {
                round: 0,
                since: Instant::now(),
                length: SHORTEST_REST,
            }),
        }
    }

    /// The error, if the last tenant is in the way.
    fn refusal(&self, last: &Header, access: Access) -> Option<io::Error> {
        let tenant = last.tenant.as_ref()?;
        let refuse =
            |kind, remedy| io::Error::new(kind, format!("it is in use by {tenant}; {remedy}"));
        match (self.tenancy.life_of(tenant), access) {
            (Life::Ended | Life::Rebooted, _) => None,
            (_, Access::Read) if self.terms.takeover => None,
            (Life::Running, _) => Some(refuse(
                io::ErrorKind::WouldBlock,
                "use that mount, unmount it first, or fence it with `mount -o takeover`",
            )),
            (Life::Elsewhere, Access::Write) => Some(refuse(
                io::ErrorKind::ResourceBusy,
                "unmount it there, or fence it with `mount -o takeover`, which loses what it has not committed",
            )),
            (Life::Elsewhere, Access::Read) => {
                let path = self.path.display();
                log::warn!("{path} is in use by {tenant}, so what is read may be out of date");
                None
            }
        }
    }

    /// Races the last tenant for the next record. Returns our claim, and the log that ends with it.
    fn take_over(&self, mut last: Header) -> Result<(Record, Tip), Fault> {
        let (client, folder) = (&self.client, last.folder);
        for count in 1..=MOST_CLAIMS {
            let (size_bytes, token) = (size_by(&self.terms, Some(&last)), client.host.random());
            let mut claim = claim_after((folder, Some(&last)), &self.tenancy, size_bytes, token);
            // A put that succeeds may only have taken the name of a record that has been deleted.
            let _ = client.put_record(&mut claim)?;
            let tip = read_tip(client, folder)?.ok_or(Fault::Absent)?;
            if tip.last.header == claim.header {
                return Ok((claim, tip));
            }
            // We may have been paused ourselves, and must not fence whoever has come since.
            let next = tip.last.header;
            if next.session != last.session && next.tenant != last.tenant {
                return Err(Fault::Refused(
                    "another daemon has taken it over meanwhile".into(),
                ));
            }
            last = next;
            if count >= CLAIMS_BEFORE_KNOCKING {
                client.put(&folder.knock(last.session), &Bytes::new(), Putting::Always)?;
                sync::sleep(BUSY_PAUSE);
            }
        }
        Err(Fault::Refused(
            "the daemon that has it goes on writing; stop that daemon, or try again".into(),
        ))
    }

    fn load(&self, access: Access) -> Result<io::Result<Arc<Session>>, Fault> {
        let (client, fetchers) = (&self.client, Pool::new("fetch", MOST_FETCHERS));
        let is_first = access == Access::Write && self.expects_takeover.swap(false, Relaxed);
        let folder = find_folder(client, &self.tenancy)?;
        let mut tip = folder.map_or(Ok(None), |it| read_tip(client, it))?;
        let mut claim = None;
        let last = tip.as_ref().map(|it| it.last.header.clone());
        if let Some((last, refusal)) =
            last.and_then(|it| Some(it.clone()).zip(self.refusal(&it, access)))
        {
            // For a member that comes back later, it is not meant for a daemon that came after us.
            let ours = self.tenancy.us.since_unix_milliseconds;
            let is_earlier =
                (last.tenant.as_ref()).is_some_and(|it| it.since_unix_milliseconds < ours);
            if self.has_opened.load(Relaxed) {
                client.meter.note_takeover();
                return Ok(Err(refusal));
            }
            if !self.terms.takeover || !(is_first || is_earlier) {
                return Ok(Err(refusal));
            }
            log::warn!("{}: taking it over", self.path.display());
            (claim, tip) = Some(self.take_over(last)?).unzip();
        }
        let contents = tip.map(|tip| read_contents(client, &fetchers, tip));
        let own = Client {
            meter: Arc::new(client.meter.for_new_opening()),
            ..client.clone()
        };
        let session = Session::new(
            (self.path.to_string_lossy().into(), self.backing),
            (own, Arc::clone(&self.tenancy), fetchers),
            &self.terms,
            (
                folder,
                contents.transpose()?.unwrap_or_else(Contents::default),
            ),
        );
        let taken = claim.map_or(Ok(()), |it| session.take_up(&mut session.log.lock(), it));
        self.has_opened
            .fetch_or(access == Access::Write && taken.is_ok(), Relaxed);
        Ok(taken.map(|()| session).map_err(Into::into))
    }
}

impl Directory for BucketDirectory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn open(&self, access: Access) -> io::Result<Arc<dyn Disk>> {
        if let Some(cause) = (self.tenancy.ousting.get()).filter(|_| access == Access::Write) {
            let message = format!("this mount writes to no bucket again: {cause}");
            return Err(io::Error::other(message));
        }
        let loaded = self.load(access);
        if matches!(loaded, Err(Fault::Unreachable(_))) {
            self.rest.lock().length = SHORTEST_REST;
        }
        let session = loaded.map_err(io::Error::other)?.inspect_err(|error| {
            if error.kind() == io::ErrorKind::WouldBlock {
                sync::sleep(BUSY_PAUSE);
            }
        })?;
        Ok(Arc::new(BucketDisk::new(session, access)))
    }

    fn try_writing(&self) -> io::Result<()> {
        let put_again = |it: Folder| self.client.require_conditions(MARKER, &it.to_marker());
        let tried = read_marker(&self.client).and_then(|it| it.map_or(Ok(()), put_again));
        tried.map_err(io::Error::other)
    }

    fn expect_takeover(&self) {
        self.expects_takeover.store(true, Relaxed);
    }

    /// Nothing can be told without a request, so it seems to change, ever more rarely.
    fn glance(&self, _: Access) -> Option<Glance> {
        let mut rest = self.rest.lock();
        let passed = rest.since.elapsed();
        if passed >= rest.length {
            // Nobody glances at a member while it is sound, so a long gap is a new loss.
            let is_new = passed > rest.length + 8 * SHORTEST_REST;
            let next = (rest.length + rest.length / 2).min(LONGEST_REST);
            rest.length = if is_new { SHORTEST_REST } else { next };
            (rest.round, rest.since) = (rest.round + 1, Instant::now());
        }
        Some(Glance {
            contents: rest.round,
            is_writable: true,
        })
    }
}
