//! Words for people. Names are made safe to show, since anyone who can name a file chooses its path.

use std::fmt::{Display, Write};
use std::path::Path;

/// Whether a character can move the cursor, start a line or reorder the text around it.
fn is_active(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// One line for a terminal or a log, with active characters spelt out as `\n` or `\u{1b}`.
pub fn plain(text: impl Display) -> String {
    let mut line = String::new();
    for character in text.to_string().chars() {
        if is_active(character) {
            line.extend(character.escape_default())
        } else {
            line.push(character)
        }
    }
    line
}

/// Equivalent JSON, with escapes for the active characters that JSON allows unescaped.
pub fn plain_json(json: &str) -> String {
    let mut escaped = String::new();
    for character in json.chars() {
        if character != '\n' && is_active(character) {
            let _ = write!(escaped, "\\u{:04x}", u32::from(character));
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// A word of a suggested command, safe to paste into a shell.
pub fn shell_word(word: impl Display) -> String {
    let word = word.to_string();
    let is_bare = |character: char| character.is_alphanumeric() || "/._-:+,@".contains(character);
    if !word.is_empty() && word.chars().all(is_bare) {
        return word;
    }
    if !word.contains(is_active) {
        return format!("'{}'", word.replace('\'', r"'\''"));
    }
    let mut quoted = String::from("$'");
    for byte in word.bytes() {
        if is_bare(byte.into()) && byte.is_ascii() {
            quoted.push(byte.into());
        } else {
            let _ = write!(quoted, "\\{byte:03o}");
        }
    }
    quoted + "'"
}

/// `1 file` or `2 files`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A list that stays readable however long it is.
pub fn some_of<T: Display>(items: impl IntoIterator<Item = T>, separator: &str) -> String {
    const MOST_SHOWN: usize = 16;
    let mut items = items.into_iter();
    let mut shown = Vec::from_iter(items.by_ref().take(MOST_SHOWN).map(|it| it.to_string()));
    shown.extend(
        Some(items.count())
            .filter(|&more| more > 0)
            .map(|more| format!("and {more} more")),
    );
    shown.join(separator)
}

/// Paths as the SOURCE of a suggested command.
pub fn source<T: AsRef<Path>>(paths: impl IntoIterator<Item = T>) -> String {
    let paths = Vec::from_iter(
        paths
            .into_iter()
            .map(|it| it.as_ref().display().to_string()),
    );
    match paths.iter().any(|path| path.contains(':')) {
        true => Vec::from_iter(paths.iter().map(shell_word)).join(" "),
        false => shell_word(paths.join(":")),
    }
}

/// `512 B` or `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = bytes.max(1).ilog2() / 10;
    let (unit_bytes, unit) = (1u64 << (10 * power), UNITS[power as usize]);
    if bytes.is_multiple_of(unit_bytes) {
        format!("{} {unit}", bytes / unit_bytes)
    } else {
        format!("{:.1} {unit}", bytes as f64 / unit_bytes as f64)
    }
}

/// The name that a variant has in JSON, so that people and programs read the same words.
pub fn name(variant: impl serde::Serialize) -> String {
    serde_json::to_string(&variant)
        .unwrap_or_default()
        .trim_matches('"')
        .to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    const AWKWARD: &str = "é\u{1b}[2J\n'\\\u{9b}\u{202e}$(id)";

    #[test]
    fn active_characters_are_spelt_out_and_accents_are_kept() {
        assert_eq!(plain(AWKWARD), r"é\u{1b}[2J\n'\\u{9b}\u{202e}$(id)");
    }

    #[test]
    fn sizes_are_shown_in_the_largest_unit() {
        assert_eq!(
            [0, 1023, 1536, 64 << 20].map(size),
            ["0 B", "1023 B", "1.5 KiB", "64 MiB"]
        );
    }

    #[test]
    fn plain_json_means_the_same() {
        let json = plain_json(&serde_json::to_string(AWKWARD).unwrap());
        assert!(!json.contains(is_active));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), AWKWARD);
    }

    #[test]
    fn a_shell_reads_back_the_word_that_was_quoted() {
        for word in ["/plain/path", "two words", "it's $HOME", "", AWKWARD] {
            let script = format!("printf %s {}", shell_word(word));
            assert!(!script.contains(is_active));
            let output = std::process::Command::new("bash")
                .args(["-c", &script])
                .output()
                .unwrap();
            assert_eq!(output.stdout, word.as_bytes());
        }
    }
}
