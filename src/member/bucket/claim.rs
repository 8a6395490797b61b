//! Makes a member ours, and sees that it still is.

use std::fmt::Display;

use super::format::{Folder, Header, MARKER, ObjectId, Record, Tenant};
use super::lease::Lease;
use super::load::{read_marker, read_tip};
use super::objects::Putting;
use super::session::{Log, MOST_UPLOADS, Result, Session};
use super::state::{Ending, State};
use super::tenancy::{Life, Tenancy};
use crate::base::sync::{Instant, MutexGuard};

/// So that a look is one page of a listing.
const RECORDS_LOOKED_AT: u64 = 512;
/// For who has overtaken us.
const RECORDS_ASKED: usize = 4;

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

/// In a mixed volume, the disks may be enough to go on.
fn taken_by(who: impl Display) -> String {
    format!(
        "{who} has taken it over; if this mount cannot commit, end it with `twillfs unmount --accept-loss`"
    )
}

impl Session {
    /// The state, once the member is ours and has room for another write.
    pub fn for_changing(&self) -> Result<MutexGuard<'_, State>> {
        if self.state.lock().open.is_none() {
            let mut log = self.log.lock();
            self.claim(&mut log).map_err(|it| self.end(it))?;
        }
        self.await_uploads(|state| state.uploading.len() > MOST_UPLOADS)
    }

    /// The record in the way may also be a late one of our own earlier opening.
    pub fn give_way(&self, tenant: Option<&Tenant>) -> Ending {
        match tenant.filter(|it| **it != self.tenancy.us) {
            Some(tenant) => self.be_ousted(tenant),
            None => Ending::Superseded(taken_by("another daemon")),
        }
    }

    fn be_ousted(&self, by: impl Display) -> Ending {
        self.client.meter.note_takeover();
        Ending::Superseded(self.tenancy.ousting.get_or_init(|| taken_by(by)).clone())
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
        if let Err(tenant) = self.client.put_record(&mut record)? {
            let who = tenant.map_or("another daemon".into(), |it| it.to_string());
            return Err(Ending::Superseded(taken_by(who)));
        }
        self.take_up(log, record)
    }

    /// A later opening of our own leaves no fence, so a record may only have taken a name that it
    /// had cleared away.
    fn withdraw(&self, folder: Folder, name: String) {
        let tip = read_tip(&self.client, folder).ok().flatten();
        if tip.is_some_and(|it| it.litter.contains(&name)) {
            // Failing that, the next writer does.
            let _ = self.client.delete(&[name]);
        }
    }

    /// Goes on from a claim that the server has taken.
    pub fn take_up(&self, log: &mut Log, claim: Record) -> Result<()> {
        let (folder, session) = (claim.header.folder, claim.header.session);
        // The objects may have been copied to this server since `create` tried it.
        (self.client).require_conditions(&folder.record(session), &claim.encode())?;
        log.first_lease = Lease::begin(&self.client.host);
        (log.header, log.is_ours) = (Some(claim.header), true);
        // The number may have been free only because others have gone on and deleted that record.
        self.look_closely(log)?;
        self.tenancy.vanished.lock().remove(&folder);
        let mut state = self.state.lock();
        state.folder = Some(folder);
        state.open = Some(ObjectId { session, number: 0 });
        Ok(())
    }

    /// Makes an empty prefix a member's.
    fn found(&self) -> Result<Folder> {
        let folder = Folder(self.client.host.random());
        self.mark(folder)?;
        if let Err(fault) = self.client.require_conditions(MARKER, &folder.to_marker()) {
            let _ = self.client.delete(&[MARKER.into()]);
            return Err(fault.into());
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

    /// Confirms that the log is there, and if it is ours, that it ends with our last record.
    pub fn look(&self, log: &mut Log) -> Result<()> {
        self.look_back_to(log, log.header.as_ref().map_or(0, |it| it.number))
    }

    /// The same, and that the record `witness` is there too.
    pub fn look_back_to(&self, log: &mut Log, witness: u64) -> Result<()> {
        (log.looked_at, log.unseen_records) = (Instant::now(), 0);
        let renewal = Lease::begin(&self.client.host);
        self.check_records(log, witness)?;
        log.lease = renewal;
        Ok(())
    }

    fn check_records(&self, log: &mut Log, witness: u64) -> Result<()> {
        let Some(last) = &log.header else {
            return Ok(());
        };
        let folder = last.folder;
        // From the base on if that is near, so that a log which has lost its start is noticed too.
        let near = last.number.saturating_sub(RECORDS_LOOKED_AT);
        let before = last.base.max(near).min(witness);
        let after = before.checked_sub(1).map(|it| folder.record(it));
        let names = self.client.list(&folder.log(), after.as_deref())?;
        let numbers = Vec::from_iter(names.iter().filter_map(|it| folder.parse_record(it)));
        let is_overtaken = numbers.iter().any(|&it| it > last.number);
        if log.is_ours && is_overtaken {
            // The first may be torn.
            let later = numbers
                .iter()
                .filter(|&&it| it > last.number)
                .take(RECORDS_ASKED);
            let mut later = later.filter_map(|&it| self.client.get(&folder.record(it), None).ok());
            let theirs = later.find_map(|it| Record::decode(it).ok());
            let tenant = theirs.and_then(|it| it.header.tenant);
            if tenant.as_ref() == Some(&self.tenancy.us) {
                self.withdraw(folder, folder.record(last.number));
            }
            return Err(self.give_way(tenant.as_ref()));
        }
        if log.is_ours && names.contains(&folder.knock(last.session)) {
            return Err(self.be_ousted("another daemon"));
        }
        if is_overtaken || (before..=last.number).all(|it| numbers.contains(&it)) {
            return Ok(());
        }
        let marked = read_marker(&self.client)?;
        // With no marker, the last record may be one that was put after the prefix was emptied.
        let is_mendable = log.is_ours
            && numbers.contains(&last.number)
            && numbers.contains(&witness)
            && match marked {
                Some(found) => found == folder,
                None => numbers.contains(&before) || self.has_its_oldest_object(folder)?,
            };
        if !is_mendable {
            if marked != Some(folder) {
                self.tenancy.vanished.lock().insert(folder);
            }
            return Err(Ending::Gone("its objects have been deleted".into()));
        }
        // All that the missing records said is in memory.
        log.needs_base = true;
        marked.map_or_else(|| self.mark_again(folder), |_| Ok(()))
    }

    fn has_its_oldest_object(&self, folder: Folder) -> Result<bool> {
        let state = self.state.lock();
        let oldest =
            (state.index.objects.keys().copied()).find(|&id| state.in_memory(id).is_none());
        drop(state);
        let found = oldest.map(|id| self.get(folder, id, 0..1)).transpose()?;
        Ok(found.flatten().is_some())
    }

    /// Whoever has deleted the marker may have deleted more.
    fn mark_again(&self, folder: Folder) -> Result<()> {
        self.mark(folder)?;
        self.state.lock().suspects_loss = true;
        Ok(())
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
            Some(found) if found == folder => Ok(()),
            Some(_) => Err(Ending::Gone(
                "its prefix has been given to another member".into(),
            )),
            None => self.mark_again(folder),
        }
    }
}
