//! What this process knows of each URL: its credentials, its connections and its counts.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::address::{Address, is_url};
use super::credentials::Credentials;
use super::directory::BucketDirectory;
use super::objects::{Fault, Listing, Objects, Putting};
use super::s3::S3;
use super::tenancy::{Tenancy, Terms};
use crate::base::Host;
use crate::member::Backing;
use crate::member::Meter;

type Metered = (Arc<Server>, Arc<Meter>);

/// By the start of the URLs that they are for.
static SOURCES: Mutex<BTreeMap<PathBuf, Source>> = Mutex::new(BTreeMap::new());
static SERVERS: Mutex<BTreeMap<PathBuf, Metered>> = Mutex::new(BTreeMap::new());
static TENANCY: LazyLock<Arc<Tenancy>> = LazyLock::new(|| Arc::new(Tenancy::of_this_process()));

#[derive(Clone)]
enum Source {
    File(PathBuf),
    Given(Credentials),
}

/// Connects on first use, and again after a refusal, so that a file with new keys is read again.
struct Server {
    url: PathBuf,
    connection: Mutex<Option<Arc<S3>>>,
}

/// For every member whose URL starts so.
pub fn name_credentials_file(url: &Path, file: &Path) {
    SOURCES.lock().insert(url.into(), Source::File(file.into()));
}

/// Uses these for the URLs for which no file is named, and goes on doing so if `work` succeeds.
pub fn trying_credentials<T, E>(
    paths: &[PathBuf],
    credentials: Option<&Credentials>,
    work: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let swap = |url: &PathBuf, source: Option<Source>| {
        if let Some((server, _)) = SERVERS.lock().get(url) {
            *server.connection.lock() = None;
        }
        match source {
            Some(source) => SOURCES.lock().insert(url.clone(), source),
            None => SOURCES.lock().remove(url),
        }
    };
    let mut earlier = Vec::new();
    for url in paths
        .iter()
        .filter(|it| is_url(it) && credentials.is_some())
    {
        if !matches!(source_for(url), Some(Source::File(_))) {
            earlier.push((url, swap(url, credentials.cloned().map(Source::Given))));
        }
    }
    work().inspect_err(|_| {
        earlier
            .into_iter()
            .for_each(|(url, it)| drop(swap(url, it)))
    })
}

fn source_for(url: &Path) -> Option<Source> {
    let sources = SOURCES.lock();
    let nearest = sources.iter().rfind(|(start, _)| url.starts_with(start));
    nearest.map(|it| it.1.clone())
}

fn credentials_for(url: &Path) -> Result<Credentials, String> {
    match source_for(url) {
        Some(Source::File(file)) => Credentials::from_file(&file),
        Some(Source::Given(credentials)) => Ok(credentials),
        None => Credentials::from_environment(),
    }
}

/// Makes no request, and leaves any fault of the URL or the credentials to the first.
pub fn bucket_at(url: &Path, terms: Terms, host: Arc<Host>) -> BucketDirectory {
    let new = || {
        let server = Server {
            url: url.into(),
            connection: Mutex::default(),
        };
        (Arc::new(server), Arc::default())
    };
    let (server, meter) = SERVERS.lock().entry(url.into()).or_insert_with(new).clone();
    let site = Address::parse(url).map(|it| it.site()).unwrap_or_default();
    let place = (url.into(), Backing::of_bucket(url, site));
    BucketDirectory::new(place, (server, meter), (Arc::clone(&TENANCY), host), terms)
}

impl Server {
    fn ask<T>(&self, request: impl FnOnce(&S3) -> Result<T, Fault>) -> Result<T, Fault> {
        let connect = || S3::new(&Address::parse(&self.url)?, &credentials_for(&self.url)?);
        let mut connection = self.connection.lock();
        let s3 = match &*connection {
            Some(s3) => Arc::clone(s3),
            None => Arc::clone(connection.insert(Arc::new(connect().map_err(Fault::Refused)?))),
        };
        drop(connection);
        request(&s3).inspect_err(|fault| {
            (self.connection.lock()).take_if(|_| {
                !matches!(
                    fault,
                    Fault::Absent | Fault::Exists | Fault::Passing(_) | Fault::Stalled
                )
            });
        })
    }
}

impl Objects for Server {
    fn get(&self, name: &str, range: Option<Range<u64>>, stall: Duration) -> Result<Bytes, Fault> {
        self.ask(|s3| s3.get(name, range, stall))
    }

    fn put(&self, name: &str, bytes: Bytes, how: Putting, stall: Duration) -> Result<(), Fault> {
        self.ask(|s3| s3.put(name, bytes, how, stall))
    }

    fn list(
        &self,
        folder: &str,
        after: Option<&str>,
        page: Option<&str>,
        stall: Duration,
    ) -> Result<Listing, Fault> {
        self.ask(|s3| s3.list(folder, after, page, stall))
    }

    fn delete(&self, names: &[String], stall: Duration) -> Result<(), Fault> {
        self.ask(|s3| s3.delete(names, stall))
    }
}
