//! The URL of a member, and its one spelling.

use std::fmt;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

const FORMS: &str =
    "write s3://BUCKET/PREFIX, or s3+https://HOST:PORT/BUCKET/PREFIX for another server";
const LONGEST_PREFIX_BYTES: usize = 800;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    /// `None` for Amazon's.
    pub(super) server: Option<Server>,
    pub(super) bucket: String,
    /// With no slash at either end. It may be empty.
    pub(super) prefix: String,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Server {
    pub scheme: &'static str,
    /// The host, and the port unless it is the usual one.
    pub authority: String,
}

/// Whether it is meant as one, however badly. No directory is ever written with `://`.
pub fn is_url(word: &Path) -> bool {
    let word = word.as_os_str().as_bytes();
    let is_of_scheme = |byte: &u8| byte.is_ascii_alphanumeric() || b"+-".contains(byte);
    let (scheme, rest) = word.split_at(word.iter().take_while(|it| is_of_scheme(it)).count());
    let is_ours = scheme.eq_ignore_ascii_case(b"s3") || scheme.starts_with(b"s3+");
    !scheme.is_empty() && (rest.starts_with(b"://") || (is_ours && rest.starts_with(b":/")))
}

impl Server {
    fn parse(scheme: &'static str, authority: &str) -> Result<Self, String> {
        let authority = authority.to_ascii_lowercase();
        let (host, port) = match authority.rsplit_once(':') {
            Some((host, port)) if !port.ends_with(']') => (host, Some(port)),
            _ => (&authority[..], None),
        };
        let is_of_name = |it: char| it.is_ascii_alphanumeric() || ".-_".contains(it);
        let bracketed = host.strip_prefix('[').and_then(|it| it.strip_suffix(']'));
        let is_name = !host.is_empty() && host.chars().all(is_of_name);
        if !is_name && bracketed.is_none_or(|it| it.parse::<std::net::Ipv6Addr>().is_err()) {
            return Err("its host is not a name or an address".into());
        }
        let authority = match (scheme, port.map(str::parse::<u16>)) {
            (_, None) | ("http", Some(Ok(80))) | ("https", Some(Ok(443))) => host.into(),
            (_, Some(Ok(port @ 1..))) => format!("{host}:{port}"),
            _ => return Err("its port is not a number from 1 to 65535".into()),
        };
        reqwest::Url::parse(&format!("{scheme}://{authority}/"))
            .map_err(|_| "its host is not a name or an address")?;
        Ok(Self { scheme, authority })
    }

    pub fn is_loopback(&self) -> bool {
        let host = match self.authority.split_once(']') {
            Some((bracketed, _)) => &bracketed[1..],
            None => self.authority.split(':').next().unwrap_or_default(),
        };
        host == "localhost" || host.parse().is_ok_and(|it: IpAddr| it.is_loopback())
    }
}

impl Address {
    /// The error never repeats the word, which may have a secret in it.
    pub fn parse(word: &Path) -> Result<Self, String> {
        let text = word.to_str().ok_or("a URL is not valid UTF-8")?;
        if text.contains(['@', '?', '#']) {
            return Err("a URL has `@`, `?` or `#` in it, and so perhaps a secret. Credentials never go in the URL: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a file under [credentials] in the config file".into());
        }
        Self::parse_text(text).map_err(|problem| format!("a URL is malformed: {problem}; {FORMS}"))
    }

    fn parse_text(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.split_once("://").ok_or("it lacks `://`")?;
        let mut parts = rest.trim_end_matches('/').split('/');
        let mut server = |scheme| Server::parse(scheme, parts.next().unwrap_or_default());
        let server = match &scheme.to_ascii_lowercase()[..] {
            "s3" => None,
            "s3+http" => Some(server("http")?),
            "s3+https" => Some(server("https")?),
            _ => return Err("it starts with none of s3://, s3+http:// and s3+https://".into()),
        };
        let bucket = parts.next().filter(|it| !it.is_empty());
        let bucket = bucket.ok_or("it names no bucket")?;
        let is_of_bucket = |it: char| it.is_ascii_alphanumeric() || ".-_".contains(it);
        if !bucket.chars().all(is_of_bucket) || bucket.starts_with('.') || bucket.len() > 255 {
            return Err("a bucket's name has only letters, digits, `.`, `-` and `_`".into());
        }
        let parts = Vec::from_iter(parts);
        let is_awkward = |it: char| it.is_control() || r":*\%".contains(it);
        if (parts.iter()).any(|it| matches!(*it, "" | "." | "..") || it.contains(is_awkward)) {
            return Err(r"a prefix may have no `//`, `.` or `..`, and none of : * \ %".into());
        }
        let prefix = parts.join("/");
        if prefix.len() > LONGEST_PREFIX_BYTES {
            return Err(format!("a prefix may have {LONGEST_PREFIX_BYTES} bytes"));
        }
        Ok(Self {
            server,
            bucket: bucket.into(),
            prefix,
        })
    }

    /// Members that have this in common are taken to be lost together.
    pub(super) fn site(&self) -> String {
        (self.server.as_ref()).map_or(format!("s3://{}", self.bucket), |it| it.authority.clone())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.server {
            Some(it) => write!(f, "s3+{}://{}/{}", it.scheme, it.authority, self.bucket)?,
            None => write!(f, "s3://{}", self.bucket)?,
        }
        match &self.prefix[..] {
            "" => Ok(()),
            prefix => write!(f, "/{prefix}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spelling(text: &str) -> Result<String, String> {
        assert!(is_url(text.as_ref()), "{text}");
        Address::parse(text.as_ref()).map(|it| it.to_string())
    }

    #[test]
    fn a_member_has_one_spelling() {
        for (typed, spelt) in [
            ("S3://b/é x/", "s3://b/é x"),
            ("s3://b/", "s3://b"),
            (
                "s3+HTTPS://Example.TEST:443/b/p",
                "s3+https://example.test/b/p",
            ),
            ("s3+http://[::1]:0900/b", "s3+http://[::1]:900/b"),
        ] {
            assert_eq!(spelling(typed).as_deref(), Ok(spelt));
        }
        assert!(
            !["s3", "/a/s3://b", "s3:b", "./s3://b", "a:/b"]
                .iter()
                .any(|it| is_url(it.as_ref()))
        );
    }

    #[test]
    fn a_bad_url_is_refused_by_its_cause_and_not_repeated() {
        for (typed, cause) in [
            ("s3://key:hush@b/p", "secret"),
            ("s3+http://h/b?X-Amz-Signature=hush", "secret"),
            ("s3://key:hush/b", "bucket's name"),
            ("s3+http://key:hush/b", "port"),
            ("s3+http://h:0/hush", "port"),
            ("s3+http://1.2.3.4.5/hush", "host"),
            ("s3+http://hush", "no bucket"),
            ("s3://", "no bucket"),
            ("s3:/hush", "://"),
            ("https://h/hush", "starts with"),
            ("s3://b/../hush", "prefix"),
            ("s3://b//hush", "prefix"),
        ] {
            let problem = spelling(typed).unwrap_err();
            assert!(
                problem.contains(cause) && !problem.contains("hush"),
                "{typed}: {problem}"
            );
        }
    }
}
