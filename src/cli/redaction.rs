//! Keeps a secret that was typed in the wrong place out of the error that repeats it.

use std::path::Path;

use crate::member::bucket::is_url;

const VARIABLES: [&str; 2] = ["SECRET_ACCESS_KEY", "SESSION_TOKEN"];

/// What follows the start of `text` and may be a secret, as a range of bytes.
fn secret_after(text: &str) -> Option<(usize, usize)> {
    let word_end =
        |from| (text[from..].find(char::is_whitespace)).map_or(text.len(), |it| from + it);
    let is_named =
        |name: &&str| (text.get(..name.len())).is_some_and(|it| it.eq_ignore_ascii_case(name));
    if let Some(name) = VARIABLES.into_iter().find(is_named) {
        let value = text[name.len()..].trim_start().strip_prefix('=')?;
        let start = text.len() - value.trim_start().len();
        return Some((start, word_end(start)));
    }
    is_url(Path::new(text)).then_some(())?;
    let start = text.len() - text.split_once(':')?.1.trim_start_matches('/').len();
    let url = &text[start..word_end(start)];
    let end = start + url.len();
    match (url.rfind('@'), url.find(['?', '#'])) {
        (Some(at), None) => Some((start, start + at)),
        // Either sign may be a part of the secret.
        (Some(_), Some(_)) => Some((start, end)),
        (None, suffix) => Some((start + suffix? + 1, end)),
    }
}

pub fn hide_secrets(mut message: &str) -> String {
    let mut shown = String::new();
    while let Some(first) = message.chars().next() {
        let starts_word = !shown.ends_with(|it: char| it.is_ascii_alphanumeric());
        let secret = starts_word.then(|| secret_after(message)).flatten();
        let secret = secret.filter(|(start, end)| start < end);
        let (start, end) = secret.unwrap_or((first.len_utf8(), first.len_utf8()));
        shown += &message[..start];
        shown += secret.map_or("", |_| "***");
        message = &message[end..];
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_may_be_a_secret_is_hidden() {
        for (message, shown) in [
            (
                "é d1,s3://key:hu/s@h@tank/a: bad",
                "é d1,s3://***@tank/a: bad",
            ),
            ("s3://key:123/hush@tank", "s3://***@tank"),
            ("s3+http:/key:hush@host", "s3+http:/***@host"),
            ("https://host/a?token=hush b", "https://host/a?*** b"),
            ("s3://tank/a#hush", "s3://tank/a#***"),
            ("s3://key:hush@tank/a?token=hush", "s3://***"),
            ("s3://tank/a?token=hu@sh", "s3://***"),
            (
                "aws_secret_access_key = \"hush\" b",
                "aws_secret_access_key = *** b",
            ),
            ("AWS_SESSION_TOKEN=hush", "AWS_SESSION_TOKEN=***"),
        ] {
            assert_eq!(hide_secrets(message), shown);
        }
        let plain = "/mnt/@b:s3+http://host:80/tank @tank AWS_SECRET_ACCESS_KEY is not set s3://";
        assert_eq!(hide_secrets(plain), plain);
    }
}
