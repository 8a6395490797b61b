//! Sizes in bytes, as people write them.

/// Parses `4096`, `128k`, `128 KiB` or `1.5G`. Every unit is a power of 1024.
pub fn parse(text: &str) -> Result<u64, String> {
    let refuse = || format!("{text:?} is not a size; write it like 4096, 128k or \"64 MiB\"");
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let shift = match unit {
        "" | "b" | "bytes" => 0,
        "k" | "ki" | "kb" | "kib" => 10,
        "m" | "mi" | "mb" | "mib" => 20,
        "g" | "gi" | "gb" | "gib" => 30,
        "t" | "ti" | "tb" | "tib" => 40,
        _ => return Err(refuse()),
    };
    let bytes = number.trim().parse::<f64>().map_err(|_| refuse())? * (1u64 << shift) as f64;
    if (1.0..u64::MAX as f64).contains(&bytes) {
        Ok(bytes as u64)
    } else {
        Err(refuse())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_gives_the_same_size() {
        for text in [
            "131072", "128k", "128K", "128 KiB", "128Ki", "128kb", " 128 k ", "0.125M",
        ] {
            assert_eq!(parse(text), Ok(128 << 10), "{text}");
        }
    }

    #[test]
    fn nonsense_is_not_a_size() {
        for text in [
            "",
            "k",
            "-1",
            "0",
            "1,5M",
            "12 parsecs",
            "nan",
            "inf",
            "99999999999T",
        ] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
