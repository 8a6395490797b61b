//! Adds records to a member's log: claiming it, syncing, giving it up and emptying it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::client::Client;
use super::format::{Folder, Header, MARKER, ObjectId, Record, Tenant};
use super::gather::Gathering;
use super::load::{Contents, read_marker};
use super::objects::{Fault, Putting};
use super::state::{Ending, State};
use super::tenancy::{Life, Tenancy, Terms};
use crate::base::Pool;
use crate::base::sync::{Condvar, Instant, Mutex, MutexGuard};
use crate::member::Backing;

/// A large base is written more rarely, but a mount has to read all records after it.
const MOST_TAIL_RECORDS: u64 = 2048;
const OBJECTS_PER_TAIL_RECORD: u64 = 128;
/// A busy writer looks at the end of its log this often, for a takeover that cannot get a word in.
pub const RECORDS_PER_LOOK: u64 = 16;
const MOST_UPLOADS: usize = 4;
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
    tail_bytes: usize,
    /// Someone has deleted a record since the base.
    pub needs_base: bool,
    /// When the end of the log was last looked at, and the records that have been added since.
    pub looked_at: Instant,
    pub unseen_records: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Nothing is put unless something has changed.
    Changes,
    /// Lists everything, and gives the member up.
    Last,
}

/// The record with which we would follow `last` as its new tenant.
pub fn claim_after(
    (folder, last): (Folder, Option<&Header>),
    tenancy: &Tenancy,
    size_bytes: u64,
    token: u64,
) -> Record {
    let number = last.map_or(0, |it| it.number + 1);
    let mut fences = last.map_or(Vec::new(), |it| it.fences.clone());
    let tenant = last.and_then(|it| it.tenant.as_ref());
    fences.extend(tenant.and_then(|it| (tenancy.life_of(it) != Life::Ended).then_some(number)));
    let header = Header {
        folder,
        number,
        previous: last.map(|it| it.number),
        base: last.map_or(0, |it| it.base),
        session: number,
        token,
        tenant: Some(tenancy.us.clone()),
        size_bytes,
        fences,
    };
    Record {
        header,
        changes: Vec::new(),
        inline: None,
    }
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
        let sizes = tenancy.sizes;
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

    /// The record in the way may also be a late one of our own earlier opening.
    fn give_way(&self, tenant: Option<&Tenant>) -> Ending {
        let who = tenant.map_or("another daemon".into(), Tenant::to_string);
        let cause = format!("{who} has taken it over");
        if tenant.is_some_and(|it| *it != self.tenancy.us) {
            self.tenancy.note_claim(&self.name, Some(&cause));
        }
        Ending::Superseded(cause)
    }

    /// The state, once the member is ours and has room for another write.
    pub fn for_changing(&self) -> Result<MutexGuard<'_, State>> {
        if self.state.lock().open.is_none() {
            let mut log = self.log.lock();
            self.claim(&mut log).map_err(|it| self.end(it))?;
        }
        self.await_uploads(|state| state.uploading.len() > MOST_UPLOADS)
    }

    fn await_uploads(&self, waits: impl Fn(&State) -> bool) -> Result<MutexGuard<'_, State>> {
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

    /// Put off until the first change, so that a mount which is refused leaves nothing behind.
    /// If anyone has written since the log was read, it fails.
    fn claim(&self, log: &mut Log) -> Result<()> {
        let (ending, folder) = {
            let state = self.state.lock();
            (state.ending.clone(), state.folder)
        };
        if ending.is_some() || log.is_ours {
            return ending.map_or(Ok(()), Err);
        }
        let folder = folder.map_or_else(|| self.found(), Ok)?;
        let (last, token) = (log.header.as_ref(), self.client.host.random());
        let mut record = claim_after((folder, last), &self.tenancy, self.size_bytes, token);
        self.put_record(&mut record)?;
        self.take_up(log, record)
    }

    /// Goes on from a claim that the server has taken.
    pub fn take_up(&self, log: &mut Log, claim: Record) -> Result<()> {
        let (folder, session) = (claim.header.folder, claim.header.session);
        // The objects may have been copied to this server since `create` tried it.
        self.require_conditions(&folder.record(session), &claim.encode())?;
        (log.header, log.is_ours) = (Some(claim.header), true);
        self.tenancy.note_claim(&self.name, None);
        // The number may have been free only because others have gone on and deleted that record.
        self.look_closely(log)?;
        let mut state = self.state.lock();
        state.folder = Some(folder);
        state.open = Some(ObjectId { session, number: 0 });
        Ok(())
    }

    /// Makes an empty prefix a member's.
    fn found(&self) -> Result<Folder> {
        let folder = Folder(self.client.host.random());
        self.mark(folder)?;
        if let Err(ending) = self.require_conditions(MARKER, &folder.to_marker()) {
            let _ = self.client.delete(&[MARKER.into()]);
            return Err(ending);
        }
        let vanished = self.tenancy.vanished.lock().clone();
        for folder in vanished {
            (self.client).delete(&self.client.list(&folder.path(), None)?)?;
        }
        Ok(folder)
    }

    fn mark(&self, folder: Folder) -> Result<()> {
        let marker = folder.to_marker();
        match self.client.put_new(MARKER, &marker)? {
            None => Ok(()),
            Some(torn) if torn.len() < marker.len() => {
                Ok(self.client.put(MARKER, &marker, Putting::Always)?)
            }
            Some(_) => Err(Ending::Gone(
                "it has just been made a member by another command, or under another URL".into(),
            )),
        }
    }

    /// Puts an object that exists once more.
    fn require_conditions(&self, name: &str, bytes: &Bytes) -> Result<()> {
        match self.client.put(name, bytes, Putting::IfAbsent) {
            Err(Fault::Exists) => Ok(()),
            Err(fault) => Err(fault.into()),
            Ok(()) => Err(Ending::Gone(
                "the server ignores conditional puts (If-None-Match), so two daemons could overwrite each other; use a server that honours them".into(),
            )),
        }
    }

    fn put_record(&self, record: &mut Record) -> Result<()> {
        (self.client.put_record(record)?).map_err(|tenant| self.give_way(tenant.as_ref()))
    }

    /// Confirms that the log is there, and if it is ours, that it ends with our last record.
    pub fn look(&self, log: &mut Log) -> Result<()> {
        (log.looked_at, log.unseen_records) = (Instant::now(), 0);
        let Some(last) = &log.header else {
            return Ok(());
        };
        let folder = last.folder;
        // From the base on if that is near, so that a log which has lost its start is noticed too.
        let before = last
            .base
            .max(last.number.saturating_sub(MOST_TAIL_RECORDS / 4));
        let after = before.checked_sub(1).map(|it| folder.record(it));
        let names = self.client.list(&folder.log(), after.as_deref())?;
        let numbers = Vec::from_iter(names.iter().filter_map(|it| folder.parse_record(it)));
        let is_overtaken = numbers.iter().any(|&it| it > last.number);
        if log.is_ours && (is_overtaken || names.contains(&folder.knock(last.session))) {
            let theirs = self.client.get(&folder.record(last.number + 1), None).ok();
            let tenant = theirs
                .and_then(|it| Record::decode(it).ok())
                .and_then(|it| it.header.tenant);
            return Err(self.give_way(tenant.as_ref()));
        }
        if is_overtaken || (before..=last.number).all(|it| numbers.contains(&it)) {
            return Ok(());
        }
        let is_marked = read_marker(&self.client)? == Some(folder);
        // All that the missing records said is in memory.
        log.needs_base = log.is_ours && is_marked && numbers.contains(&last.number);
        if !is_marked {
            self.tenancy.vanished.lock().insert(folder);
        }
        (log.needs_base.then_some(()))
            .ok_or_else(|| Ending::Gone("its objects have been deleted".into()))
    }

    /// The same, and puts the marker back if it has gone.
    pub fn look_closely(&self, log: &mut Log) -> Result<()> {
        self.look(log)?;
        let Some(folder) = log
            .header
            .as_ref()
            .filter(|_| log.is_ours)
            .map(|it| it.folder)
        else {
            return Ok(());
        };
        match read_marker(&self.client)? {
            Some(found) if found == folder => return Ok(()),
            Some(_) => {
                return Err(Ending::Gone(
                    "its prefix has been given to another member".into(),
                ));
            }
            None => self.mark(folder)?,
        }
        self.state.lock().suspects_loss = true;
        Ok(())
    }

    /// Makes all changes so far durable.
    pub fn append(self: &Arc<Self>, log: &mut Log, kind: Kind) -> Result<()> {
        self.try_to_append(log, kind).map_err(|it| self.end(it))
    }

    fn try_to_append(self: &Arc<Self>, log: &mut Log, kind: Kind) -> Result<()> {
        let mut state = self.await_uploads(|_| false)?;
        let is_due =
            log.is_ours && (kind == Kind::Last || log.needs_base || !state.changes.is_empty());
        let Some(last) = log.header.clone().filter(|_| is_due) else {
            return Ok(());
        };
        let most_records = (state.index.objects.len() as u64 / OBJECTS_PER_TAIL_RECORD)
            .clamp(self.tenancy.sizes.tail_records, MOST_TAIL_RECORDS);
        let is_base = kind == Kind::Last
            || log.needs_base
            || last.number - last.base >= most_records
            || log.tail_bytes >= self.tenancy.sizes.tail_bytes;
        let batch = state.take_batch(is_base).ok_or(Ending::Released)?;
        self.start_uploads(state);
        let is_awaited = |state: &State| state.uploading.range(..batch.next_object).count() > 0;
        drop(self.await_uploads(is_awaited)?);

        let (folder, number) = (last.folder, last.number + 1);
        let inline_bytes = batch.inline.as_ref().map_or(0, |it| it.1.len());
        let mut record = Record {
            header: Header {
                number,
                previous: Some(last.number),
                base: if is_base { number } else { last.base },
                tenant: last.tenant.clone().filter(|_| kind != Kind::Last),
                ..last.clone()
            },
            changes: batch.changes,
            inline: batch.inline,
        };
        self.put_record(&mut record)?;
        log.tail_bytes = (log.tail_bytes + inline_bytes) * usize::from(!is_base);
        (log.unseen_records, log.needs_base) = (log.unseen_records + 1, false);
        let outdated = (last.base..record.header.base).filter(|it| !last.fences.contains(it));
        let garbage = &mut self.state.lock().garbage;
        garbage.extend(batch.dead.into_iter().map(|id| folder.object(id)));
        garbage.extend(outdated.map(|it| folder.record(it)));
        log.header = Some(record.header);
        Ok(())
    }

    /// Lets the next daemon in without a takeover.
    pub fn give_up(self: &Arc<Self>) {
        let mut log = self.log.lock();
        if log.is_ours && self.append(&mut log, Kind::Last).is_ok() {
            // What stays is deleted by the next writer.
            let garbage = std::mem::take(&mut self.state.lock().garbage);
            let _ = self.client.delete(&garbage);
        }
        log.is_ours = false;
        self.end(Ending::Released);
    }

    /// Deletes every object of a member that has only a label left. That goes last, so that a
    /// `destroy` which fails can be repeated.
    pub fn dissolve(self: &Arc<Self>) -> Result<()> {
        let mut log = self.log.lock();
        self.append(&mut log, Kind::Last)?;
        self.delete_everything(&mut log).map_err(|it| self.end(it))
    }

    fn delete_everything(&self, log: &mut Log) -> Result<()> {
        let Some(last) = log.header.clone() else {
            return Ok(());
        };
        let (folder, tip) = (last.folder, last.folder.record(last.number));
        let mut names = self.client.list(&folder.path(), None)?;
        self.look(log)?;
        let state = self.state.lock();
        let needed = Vec::from_iter(state.index.objects.keys().map(|&id| folder.object(id)));
        drop(state);
        names.retain(|name| *name != tip && !needed.contains(name));
        for names in [names, [needed, vec![tip, MARKER.into()]].concat()] {
            self.client.delete(&names)?;
        }
        (log.header, log.is_ours, log.tail_bytes) = (None, false, 0);
        *self.state.lock() = State::new(None, Contents::default(), self.tenancy.sizes);
        Ok(())
    }
}
