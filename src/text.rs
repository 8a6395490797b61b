//! Making names safe to show. Anyone who can name a file chooses what its path holds.

use std::fmt::{Display, Write};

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
