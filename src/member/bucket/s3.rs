//! The S3 API, through `object_store`.

use std::ops::Range;
use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{GetOptions, ObjectStore, PutMode, RetryConfig};
use tokio::runtime::Runtime;

use super::address::Address;
use super::credentials::Credentials;
use super::exchange::{Exchange, causes, watched};
use super::objects::{Fault, Listing, Objects, Putting};

const MOST_THREADS: usize = 4;
/// Servers close idle connections after about 20 s, and a request that meets that is made in vain.
const IDLE_CONNECTION: Duration = Duration::from_secs(15);

pub struct S3 {
    store: AmazonS3,
    unsigned: AmazonS3,
    runtime: &'static Runtime,
    /// Empty, or with a slash at its end.
    prefix: String,
}

/// Started on first use, which in a daemon is after the fork.
fn runtime() -> Result<&'static Runtime, String> {
    static RUNTIME: OnceLock<Result<Runtime, String>> = OnceLock::new();
    let start = || {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let builder = builder.worker_threads(cores.min(MOST_THREADS));
        let started = builder.thread_name("network").enable_all().build();
        started.map_err(|error| format!("cannot start a thread: {error}"))
    };
    RUNTIME.get_or_init(start).as_ref().map_err(Clone::clone)
}

fn http_client(address: &Address, credentials: &Credentials) -> Result<reqwest::Client, String> {
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("twillfs/", env!("CARGO_PKG_VERSION")))
        .redirect(reqwest::redirect::Policy::none())
        .retry(reqwest::retry::never())
        .pool_idle_timeout(IDLE_CONNECTION)
        .http1_only();
    let server = address.server.as_ref();
    if server.is_some_and(|it| it.is_loopback()) {
        builder = builder.no_proxy();
    }
    if server.is_some_and(|it| it.scheme == "http") {
        // The machine need have no certificates then.
        builder = builder.tls_certs_only([]);
    } else if let Some(file) = &credentials.authorities {
        let bytes = std::fs::read(file).map_err(|error| error.to_string());
        let parse = |it: Vec<u8>| reqwest::Certificate::from_pem_bundle(&it).ok();
        let found = bytes.and_then(|it| {
            (parse(it).filter(|it| !it.is_empty())).ok_or("it has no certificate".into())
        });
        let failed = |error| format!("cannot use AWS_CA_BUNDLE, {}: {error}", file.display());
        builder = builder.tls_certs_merge(found.map_err(failed)?);
    }
    builder.build().map_err(|error| {
        let cause = causes(&error).last().map(ToString::to_string);
        format!(
            "cannot set up TLS: {}; install ca-certificates",
            cause.unwrap_or_default()
        )
    })
}

fn fault_of(error: object_store::Error) -> Fault {
    let ours = causes(&error).find_map(|it| it.downcast_ref::<Fault>());
    match (ours, &error) {
        (Some(fault), _) => fault.clone(),
        (None, object_store::Error::InvalidPath { .. }) => Fault::Refused(
            "the prefix has objects that are not ours; a member needs an empty one".into(),
        ),
        (None, _) => Fault::Passing("the server's answer makes no sense as S3".into()),
    }
}

impl S3 {
    /// Makes no request. The keys are always given, or `object_store` would ask the cloud's
    /// metadata address for some.
    pub fn new(address: &Address, credentials: &Credentials) -> Result<Self, String> {
        let once = RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        };
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(&address.bucket)
            .with_access_key_id(&credentials.key_id)
            .with_secret_access_key(&credentials.secret)
            .with_region(credentials.region.as_deref().unwrap_or("us-east-1"))
            .with_http_connector(Exchange(http_client(address, credentials)?))
            .with_retry(once);
        if let Some(token) = &credentials.token {
            builder = builder.with_token(token);
        }
        if let Some(server) = &address.server {
            builder = builder.with_endpoint(format!("{}://{}", server.scheme, server.authority));
        }
        let build = |builder: AmazonS3Builder| builder.build().map_err(|error| error.to_string());
        Ok(Self {
            unsigned: build(builder.clone().with_unsigned_payload(true))?,
            store: build(builder)?,
            runtime: runtime()?,
            prefix: match &address.prefix[..] {
                "" => String::new(),
                prefix => format!("{prefix}/"),
            },
        })
    }

    fn path(&self, name: &str) -> object_store::Result<Path> {
        Ok(Path::parse(format!("{}{name}", self.prefix))?)
    }

    fn run<T>(
        &self,
        stall: Duration,
        call: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Fault> {
        (self.runtime.block_on(watched(call, stall))?).map_err(fault_of)
    }
}

impl Objects for S3 {
    fn get(&self, name: &str, range: Option<Range<u64>>, stall: Duration) -> Result<Bytes, Fault> {
        self.run(stall, async {
            let options = GetOptions::new().with_range(range);
            let found = self.store.get_opts(&self.path(name)?, options).await?;
            found.bytes().await
        })
    }

    fn put(&self, name: &str, bytes: Bytes, how: Putting, stall: Duration) -> Result<(), Fault> {
        let (store, mode) = match how {
            Putting::Always => (&self.store, PutMode::Overwrite),
            Putting::IfAbsent => (&self.store, PutMode::Create),
            Putting::UnsignedIfAbsent => (&self.unsigned, PutMode::Create),
        };
        self.run(stall, async {
            let path = self.path(name)?;
            (store.put_opts(&path, bytes.into(), mode.into()).await).map(drop)
        })
    }

    fn list(
        &self,
        folder: &str,
        after: Option<&str>,
        page: Option<&str>,
        stall: Duration,
    ) -> Result<Listing, Fault> {
        let folder = Some(format!("{}{folder}", self.prefix)).filter(|it| !it.is_empty());
        let options = PaginatedListOptions {
            offset: after.map(|it| format!("{}{it}", self.prefix)),
            page_token: page.map(Into::into),
            ..PaginatedListOptions::default()
        };
        let listed = self.run(stall, self.store.list_paginated(folder.as_deref(), options))?;
        // What stands for the folder itself has no name after the prefix.
        let names = listed.result.objects.iter().filter_map(|it| {
            Some((
                it.location.as_ref().strip_prefix(&self.prefix)?.into(),
                it.size,
            ))
        });
        Ok(Listing {
            names: names.collect(),
            next_page: listed.page_token.filter(|it| !it.is_empty()),
        })
    }

    fn delete(&self, names: &[String], stall: Duration) -> Result<(), Fault> {
        let paths = stream::iter(Vec::from_iter(names.iter().map(|it| self.path(it))));
        let deleted = self.store.delete_stream(paths.boxed());
        self.run(stall, deleted.try_for_each(async |_| Ok(())))
    }
}
