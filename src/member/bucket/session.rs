//! One opening of a member: what its parts share, and the puts of its data objects.

use std::sync::Arc;
use std::time::Duration;

use super::client::Client;
use super::format::{Folder, Header, ObjectId};
use super::gather::Gathering;
use super::lease::Lease;
use super::load::Contents;
use super::state::{Ending, State};
use super::tenancy::{Tenancy, Terms};
use crate::base::Pool;
use crate::base::sync::{Condvar, Instant, Mutex, MutexGuard};
use crate::member::Backing;

pub const MOST_UPLOADS: usize = 4;
const DEFAULT_SIZE_BYTES: u64 = 1 << 40;

pub type Result<T> = std::result::Result<T, Ending>;

/// One opening of a member. `log` is taken before `state`.
pub struct Session {
    pub name: String,
    pub client: Client,
    pub tenancy: Arc<Tenancy>,
    pub backing: Backing,
    pub size_bytes: u64,
    /// For requests that run side by side.
    pub fetchers: Arc<Pool>,
    pub gathering: Gathering,
    uploaders: Arc<Pool>,
    /// Never held during a request.
    pub state: Mutex<State>,
    uploaded: Condvar,
    /// Held from the making of a record until the server has it.
    pub log: Mutex<Log>,
}

pub struct Log {
    /// Of the last record.
    pub header: Option<Header>,
    /// That record is ours, and we have not given the member up.
    pub is_ours: bool,
    pub tail_bytes: usize,
    /// Someone has deleted a record since the base.
    pub needs_base: bool,
    /// When the end of the log was last looked at, and the records that have been added since.
    pub looked_at: Instant,
    pub unseen_records: u64,
    /// From before the last request that showed the member to be ours.
    pub lease: Lease,
    /// From after our claim, when those of all earlier tenants had begun.
    pub first_lease: Lease,
}

pub fn size_by(terms: &Terms, last: Option<&Header>) -> u64 {
    let size = terms.size_bytes.or(last.map(|it| it.size_bytes));
    size.unwrap_or(DEFAULT_SIZE_BYTES).min(1 << 60)
}

impl Session {
    pub fn new(
        (name, backing): (String, Backing),
        (client, tenancy, fetchers): (Client, Arc<Tenancy>, Arc<Pool>),
        terms: &Terms,
        (folder, contents): (Option<Folder>, Contents),
    ) -> Arc<Self> {
        let (sizes, lease) = (tenancy.sizes, Lease::begin(&client.host));
        Arc::new(Self {
            name,
            client,
            tenancy,
            backing,
            size_bytes: size_by(terms, contents.header.as_ref()),
            fetchers,
            gathering: Gathering::default(),
            uploaders: Pool::new("upload", MOST_UPLOADS),
            log: Mutex::new(Log {
                header: contents.header.clone(),
                is_ours: false,
                needs_base: false,
                tail_bytes: contents.tail_bytes,
                looked_at: Instant::now(),
                unseen_records: 0,
                lease,
                first_lease: lease,
            }),
            state: Mutex::new(State::new(folder, contents, sizes)),
            uploaded: Condvar::default(),
        })
    }

    /// After a failure nobody knows what the server has, so there is no writing on.
    pub fn end(&self, ending: Ending) -> Ending {
        let mut state = self.state.lock();
        let is_news = matches!(
            (&state.ending, &ending),
            (
                None | Some(Ending::Released),
                Ending::Gone(_) | Ending::Superseded(_)
            )
        );
        if is_news {
            log::warn!("{}: {}", self.name, ending.error());
        }
        if is_news || state.ending.is_none() {
            state.ending = Some(ending.clone());
        }
        drop(state);
        self.uploaded.notify_all();
        ending
    }

    pub fn await_uploads(&self, waits: impl Fn(&State) -> bool) -> Result<MutexGuard<'_, State>> {
        let mut state = self.state.lock();
        let waits = |state: &mut State| state.ending.is_none() && waits(state);
        while waits(&mut state) {
            (self.uploaded).wait_while_for(&mut state, waits, Duration::from_secs(1));
        }
        state.ending.clone().map_or(Ok(state), Err)
    }

    pub fn start_uploads(self: &Arc<Self>, mut state: MutexGuard<'_, State>) {
        let (unsent, folder) = (std::mem::take(&mut state.unsent), state.folder);
        drop(state);
        for (id, folder) in unsent.into_iter().zip(folder.into_iter().cycle()) {
            let session = Arc::clone(self);
            (self.uploaders).submit(Box::new(move || session.upload(folder, id)));
        }
    }

    fn upload(&self, folder: Folder, id: ObjectId) {
        let state = self.state.lock();
        let bytes = state.uploading.get(&id).filter(|_| state.ending.is_none());
        let Some(bytes) = bytes.cloned() else {
            return;
        };
        drop(state);
        match self.client.put_own(&folder.object(id), &bytes) {
            Ok(()) => drop(self.state.lock().uploading.remove(&id)),
            Err(fault) => drop(self.end(fault.into())),
        }
        self.uploaded.notify_all();
    }
}
