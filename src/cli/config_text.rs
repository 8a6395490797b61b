//! The text of a config file, however an editor saved it, and the slips that its syntax hides.

/// The number of the line that `before` leads up to.
pub fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|&&byte| byte == b'\n').count()
}

/// A legacy code page is refused: a wrong guess at an accent would name another directory.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // With no byte-order mark, UTF-16 shows by the zero half of the ASCII that TOML starts with.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => decode_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => decode_utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let line = line_after(&bytes[..error.valid_up_to()]);
            format!("line {line}: this is not UTF-8 or UTF-16; save the file as UTF-8")
        })?,
    };
    Ok(text
        .trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<String, _>>()
        .ok()
        .filter(|text| odd_byte.is_empty() && !text.contains('\0'))
        .ok_or_else(|| "this is not UTF-8 or UTF-16; save the file as UTF-8".into())
}

/// The likely cause of a syntax error in this line, where the parser's own words would not show it.
pub fn explain(line: &str) -> Option<String> {
    let line = line.trim_matches([' ', '\t']);
    if line.starts_with("```") || line.starts_with("~~~") {
        return Some(
            "this is a Markdown code fence; delete the line, and the other fence too".into(),
        );
    }
    let bare = outside_strings(line);
    if let Some(quote) = bare.chars().find(|it| "“”„‘’‚«»".contains(*it)) {
        return Some(format!(
            r#"{quote} is a curly quote; use straight ones, as in "30s""#
        ));
    }
    let is_unseen = |it: &char| {
        (it.is_whitespace() && !it.is_ascii())
            || matches!(it, '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
    };
    if let Some(unseen) = bare.chars().find(is_unseen) {
        let kind = match unseen {
            '\u{a0}' | '\u{2007}' | '\u{202f}' => "a no-break space",
            _ => "an invisible character",
        };
        let number = u32::from(unseen);
        return Some(format!(
            "it has {kind} (U+{number:04X}); type the line again, with plain spaces"
        ));
    }
    let (key, value) = bare.split_once('=')?;
    let (key, value) = (key.trim(), value.trim());
    let is_word =
        !value.is_empty() && !value.contains(['"', '[', '{']) && value.parse::<f64>().is_err();
    if is_word && !matches!(key, "members" | "options") {
        return Some(format!(
            r#"the value needs quotes: {key:.40} = "{value:.200}""#
        ));
    }
    let lacks_quotes = !value.contains('"') && value.contains(char::is_alphabetic);
    lacks_quotes.then(|| format!(r#"each item needs quotes: {key:.40} = ["one", "another"]"#))
}

/// With each string made one `"`, and with no comment.
fn outside_strings(line: &str) -> String {
    let (mut bare, mut quote) = (String::new(), None);
    for character in line.chars() {
        match (quote, character) {
            (None, '#') => break,
            (None, '"' | '\'') => {
                quote = Some(character);
                bare.push('"');
            }
            (None, _) => bare.push(character),
            // A string that a curly quote was meant to close goes on to the end of the line.
            (Some(_), '”' | '’') if !line.ends_with(['"', '\'', ']', ',']) => {
                bare.push(character)
            }
            (Some(open), _) => quote = quote.filter(|_| character != open),
        }
    }
    bare
}
