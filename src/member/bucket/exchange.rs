//! One HTTP request and its answer, under `object_store`.
//!
//! It gives up on a request when nothing moves, however long a slow line may take, and it names each
//! failure by its cause. What a server says is never passed on, since it may quote the credentials.

use std::error::Error;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use parking_lot::Mutex;
use reqwest::header::{DATE, HeaderMap};
use reqwest::{Method, Response, StatusCode};

use super::objects::Fault;
use crate::base::Buffer;

/// Each one that the connection takes counts as progress.
const PIECE_BYTES: usize = 256 << 10;
const LARGEST_ANSWER_BYTES: usize = 1 << 30;
/// Those of a stream. Smaller ones may stay in the cache, and would use the slab up.
const SLAB_ANSWERS: Range<usize> = 512 << 10..16 << 20;
/// S3 refuses a signature from further off.
const MOST_SKEW_MINUTES: u64 = 15;

#[derive(Clone, Debug)]
pub struct Exchange(pub reqwest::Client);

tokio::task_local! {
    /// When a byte of this task's request last moved.
    static MOVED_AT: Arc<Mutex<Instant>>;
}

/// Runs a call of `object_store` until it ends or stalls.
pub async fn watched<T>(call: impl Future<Output = T>, stall: Duration) -> Result<T, Fault> {
    let moved_at = Arc::new(Mutex::new(Instant::now()));
    let mut call = std::pin::pin!(MOVED_AT.scope(Arc::clone(&moved_at), call));
    loop {
        let left = stall.saturating_sub(moved_at.lock().elapsed());
        match tokio::time::timeout(left, &mut call).await {
            Ok(outcome) => return Ok(outcome),
            Err(_) if moved_at.lock().elapsed() < stall => {}
            Err(_) => return Err(Fault::Stalled),
        }
    }
}

pub fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&it| it.source())
}

fn fault_of_transport(error: reqwest::Error) -> Fault {
    let cause = causes(&error).last().map(ToString::to_string);
    let cause = cause.unwrap_or_default();
    match error.is_connect() {
        true if cause.contains("certificate") => Fault::Refused(format!(
            "the server's certificate is not accepted ({cause:.200}); check the host's name, or name your own authority's file in AWS_CA_BUNDLE"
        )),
        true if cause.contains("corrupt message") => Fault::Refused(
            "the server does not speak TLS; write s3+http:// if you mean that".into(),
        ),
        true if cause.contains("os error") || cause.contains("lookup") => {
            Fault::Unreachable(format!("cannot reach the server: {cause:.200}"))
        }
        _ => Fault::Passing(format!("the connection has failed: {cause:.200}")),
    }
}

fn skew_minutes(headers: &HeaderMap) -> Option<u64> {
    let date = headers.get(DATE)?.to_str().ok()?;
    let theirs = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(date);
    Some((theirs.ok()?.as_second()).abs_diff(jiff::Timestamp::now().as_second()) / 60)
}

fn is_plain_word(word: &&str) -> bool {
    word.len() <= 40
        && word
            .chars()
            .all(|it| it.is_ascii_alphanumeric() || it == '-')
}

fn fault_of_answer(status: StatusCode, headers: &HeaderMap, body: &[u8]) -> Fault {
    let body = String::from_utf8_lossy(&body[..body.len().min(1 << 16)]);
    let element = |name: &str| {
        let text = body.split_once(&format!("<{name}>"))?.1.split_once('<')?.0;
        Some(text).filter(is_plain_word)
    };
    let code = element("Code").unwrap_or_default();
    let said = format!("{} {code}", status.as_u16());
    let said = said.trim_end();
    let region = headers
        .get("x-amz-bucket-region")
        .and_then(|it| it.to_str().ok());
    let region = element("Region").or(region.filter(is_plain_word));
    let skew = skew_minutes(headers).filter(|&it| it >= MOST_SKEW_MINUTES);
    let refused = |cause: &str| Fault::Refused(format!("{cause} ({said})"));
    match (status.as_u16(), code) {
        (_, "NoSuchBucket") => {
            refused("the bucket does not exist; make it first, or check its name")
        }
        (404, "NoSuchKey") | (416, _) => Fault::Absent,
        (304 | 412, _) | (409, _) => Fault::Exists,
        (_, "RequestTimeTooSkewed") | (400 | 403, _)
            if code.contains("Skewed") || skew.is_some() =>
        {
            refused(
                "this machine's clock is too far from the server's; set the clock that is wrong",
            )
        }
        (301 | 307 | 400, _) if let Some(region) = region => refused(&format!(
            "the bucket is in another region; set AWS_REGION={region}"
        )),
        (300..400, _) => refused("the server redirects; name the server that has the bucket"),
        (507, _) | (_, "QuotaExceeded" | "XMinioStorageFull") => {
            refused("the server has no room; make some, and keep `bucket_size` below its quota")
        }
        (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken") => refused(
            "access is denied; check the credentials, and that they may list, get, put and delete",
        ),
        (501, _) => refused("the server lacks something that is needed, such as conditional puts"),
        // A bare 404 is what a gateway says while its server restarts.
        (200 | 408 | 429 | 500.., _)
        | (404, "")
        | (_, "RequestTimeout" | "IncompleteBody" | "BadDigest" | "XAmzContentSHA256Mismatch") => {
            Fault::Passing(format!("the server keeps failing ({said})"))
        }
        _ => refused("the server refuses the request; check that it is an S3 server"),
    }
}

async fn receive(answer: &mut Response, note_movement: impl Fn()) -> Result<Bytes, Fault> {
    let length = answer.content_length().unwrap_or(0) as usize;
    let mut whole = SLAB_ANSWERS
        .contains(&length)
        .then(|| Buffer::dirty(length));
    let (mut body, mut received) = (Vec::with_capacity(length.min(SLAB_ANSWERS.start)), 0);
    while let Some(piece) = answer.chunk().await.map_err(fault_of_transport)? {
        note_movement();
        match whole
            .as_mut()
            .and_then(|it| it.get_mut(received..received + piece.len()))
        {
            Some(place) => place.copy_from_slice(&piece),
            None => body.extend_from_slice(&piece),
        }
        received += piece.len();
        if received > LARGEST_ANSWER_BYTES {
            return Err(Fault::Refused("the server's answer never ends".into()));
        }
    }
    Ok(whole.map_or(body.into(), |it| {
        Bytes::from_owner(it).slice(..received.min(length))
    }))
}

impl Exchange {
    async fn send(&self, request: HttpRequest) -> Result<HttpResponse, Fault> {
        let moved_at = MOVED_AT.try_with(Arc::clone).ok();
        let note_movement = move || moved_at.iter().for_each(|it| *it.lock() = Instant::now());
        let (head, body) = request.into_parts();
        let mut outgoing = self.0.request(head.method.clone(), head.uri.to_string());
        // Not `is_empty`, which has it the wrong way round for a put.
        let length = body.content_length();
        if length > 0 {
            let bytes = http_body_util::BodyExt::collect(body).await;
            let bytes = bytes
                .map_err(|it| Fault::Refused(it.to_string()))?
                .to_bytes();
            let note_movement = note_movement.clone();
            let pieces = stream::iter((0..length).step_by(PIECE_BYTES)).map(move |start| {
                note_movement();
                Ok::<_, Fault>(bytes.slice(start..length.min(start + PIECE_BYTES)))
            });
            outgoing = outgoing.header("content-length", length);
            outgoing = outgoing.body(reqwest::Body::wrap_stream(pieces));
        }
        let sent = outgoing.headers(head.headers).send().await;
        let mut answer = sent.map_err(fault_of_transport)?;
        let body = receive(&mut answer, note_movement).await?;
        // A delete of many objects reports its failures with a status of success.
        let has_errors = head.method == Method::POST && body.windows(7).any(|it| it == b"<Error>");
        if !answer.status().is_success() || has_errors {
            return Err(fault_of_answer(answer.status(), answer.headers(), &body));
        }
        let mut response = HttpResponse::new(body.into());
        *response.status_mut() = answer.status();
        *response.headers_mut() = std::mem::take(answer.headers_mut());
        Ok(response)
    }
}

#[async_trait::async_trait]
impl HttpService for Exchange {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        (self.send(request).await).map_err(|fault| HttpError::new(HttpErrorKind::Unknown, fault))
    }
}

impl HttpConnector for Exchange {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fault(status: u16, body: &str, date: Option<&str>) -> Fault {
        let headers = HeaderMap::from_iter(date.map(|it| (DATE, it.parse().unwrap())));
        fault_of_answer(
            StatusCode::from_u16(status).unwrap(),
            &headers,
            body.as_bytes(),
        )
    }

    #[test]
    fn an_answer_is_named_by_its_cause_and_never_quoted() {
        let long_ago = Some("Sun, 06 Nov 1994 08:49:37 GMT");
        for (status, body, date, cause) in [
            (404, "<Code>NoSuchBucket</Code>", None, "does not exist"),
            (403, "<Code>RequestTimeTooSkewed</Code>", None, "clock"),
            (403, "<Code>AccessDenied</Code>", long_ago, "clock"),
            (
                403,
                "<Code>Wrong</Code><AWSAccessKeyId>hush</AWSAccessKeyId>",
                None,
                "denied",
            ),
            (
                400,
                "<Code>Malformed</Code><Region>eu-1</Region>",
                None,
                "AWS_REGION=eu-1",
            ),
            (400, "<Code>hush \x1b</Code>", None, "refuses"),
        ] {
            let Fault::Refused(said) = fault(status, body, date) else {
                panic!("{body}");
            };
            assert!(said.contains(cause) && !said.contains("hush"), "{said}");
        }
        assert_eq!(
            fault(404, "<Code>NoSuchKey</Code>", long_ago),
            Fault::Absent
        );
        assert!(matches!(
            fault(503, "<Code>SlowDown</Code>", None),
            Fault::Passing(_)
        ));
        assert!(matches!(
            fault(400, "<Code>RequestTimeout</Code>", None),
            Fault::Passing(_)
        ));
    }
}
